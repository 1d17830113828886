"""MATLAB's .mat files: plain arrays through SciPy, and objects or version 7.3 through mat-io."""

import io
import math
import struct
import warnings
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from freqtune import limits
from freqtune.errors import InputError
from freqtune.io.readers.arrays import plant_from_arrays
from freqtune.io.readers.matlab_objects import CLASSES, fields_of, plant_from_object
from freqtune.io.readers.reading import Reading, listed, option
from freqtune.model.plant import Plant

_HEADER = 128
_COMPRESSED = 15
_PIECE = 1 << 14


def read_mat(content: bytes, path: Path, reading: Reading) -> Plant:
    """The plant in the one model object or struct of a file, or in its plain variables."""
    variables = _variables(content, path)
    objects = [n for n, v in variables.items() if getattr(v, "classname", None) in CLASSES]
    name = reading.variable
    if name is None:
        candidates = objects or [name for name in variables if len(variables) == 1]
        if len(candidates) > 1:
            raise InputError(
                f"It holds the models {listed(objects)}. Pick one with "
                f"{option('variable', objects[0])}."
            )
        if not candidates or not fields_of(variables[candidates[0]]):
            return plant_from_arrays(variables, reading)
        name = candidates[0]
    if name not in variables:
        raise InputError(
            f"There is no variable {name!r}. Set variable (--variable) to one of "
            f"{listed(variables)}."
        )
    value = variables[name]
    if len(variables) > 1:
        reading.remark(f"Variables not used: {listed(n for n in variables if n != name)}.")
    if name in objects:
        return plant_from_object(value, name, reading)
    if hasattr(value, "classname") or not fields_of(value):
        raise InputError(
            f"{name!r} is a {getattr(value, 'classname', 'plain array')}, but a struct or one of "
            f"{', '.join(CLASSES)} is needed. Convert it in MATLAB, as with tf({name})."
        )
    return plant_from_arrays(fields_of(value), reading)


def _variables(content: bytes, path: Path) -> Mapping[str, Any]:
    mark = content[124:_HEADER]
    is_hdf5 = mark in (b"\x00\x02IM", b"\x02\x00MI")
    is_version_5 = mark in (b"\x00\x01IM", b"\x01\x00MI")
    if not (is_hdf5 or is_version_5):
        raise InputError("This is no MAT-file of version 5 to 7.3. Save it again with save -v7.")
    has_objects = is_version_5 and bool(content[116:124].strip(b"\x00 "))
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            if is_version_5:
                _require_small_version_5(content)
            if is_hdf5 or has_objects:
                variables = _through_mat_io(path, is_hdf5)
            else:
                variables = _through_scipy(content)
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"This is not a readable MAT-file ({error}). Save it again.") from None
    return {name: value for name, value in variables.items() if not name.startswith("__")}


def _through_scipy(content: bytes) -> Mapping[str, Any]:
    from scipy.io import loadmat, whosmat

    # A cell array is allocated as its header claims, before its content is read.
    for name, shape, kind in whosmat(io.BytesIO(content)):
        if kind in ("cell", "struct"):
            limits.require_at_most(math.prod(shape), limits.FILE_BYTES // 8, f"cells in {name!r}")
    return loadmat(io.BytesIO(content))


def _through_mat_io(path: Path, is_hdf5: bool) -> Mapping[str, Any]:
    try:
        import h5py  # type: ignore[import-untyped, unused-ignore]
        import matio
    except ImportError:
        raise InputError(
            "Reading MATLAB objects or a version 7.3 file needs mat-io. Install it with: pip "
            "install mat-io (the extra freqtune[matlab]), or save plain arrays with save -v7."
        ) from None
    if is_hdf5:
        sizes: list[int] = []
        with h5py.File(path, "r") as file:
            file.visititems(lambda _, item: sizes.append(getattr(item, "nbytes", 0)))
        limits.require_at_most(sum(sizes), limits.FILE_BYTES, "bytes after unpacking")
    return matio.load_from_mat(str(path))


def _require_small_version_5(content: bytes) -> None:
    """Unpack each compressed variable piece by piece, keeping nothing, to learn its size."""
    order = "<" if content[126:_HEADER] == b"IM" else ">"
    data, position, total = memoryview(content), _HEADER, 0
    while position + 8 <= len(content):
        kind, size = struct.unpack_from(f"{order}II", content, position)
        position += 8 + size
        if kind == _COMPRESSED:
            unpacker, packed = zlib.decompressobj(), data[position - size : position]
            for start in range(0, len(packed), _PIECE):
                total += len(unpacker.decompress(packed[start : start + _PIECE]))
                limits.require_at_most(total, limits.FILE_BYTES, "bytes after unpacking")
