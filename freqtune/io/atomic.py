"""Writing files so that a failure leaves the old content, never half of the new."""

import os
import secrets
import shutil
from pathlib import Path

from freqtune.errors import InputError


def require_writable(path: str | os.PathLike[str]) -> Path:
    """Refuse a path that cannot be written, before any long work is done for it."""
    target = Path(os.path.realpath(path))
    if os.path.isdir(target):
        raise InputError(f"Cannot write {path}: it is a folder. Give a file name.")
    if not os.path.isdir(target.parent):
        raise InputError(f"Cannot write {path}: its folder does not exist. Create it first.")
    if os.path.exists(target) and not os.path.isfile(target):
        raise InputError(f"Cannot write {path}: it is not a regular file.")
    if not os.access(target.parent, os.W_OK):
        raise InputError(f"Cannot write {path}: no permission. Choose another folder.")
    return target


def write_atomically(path: str | os.PathLike[str], content: str | bytes) -> None:
    """Write text (as UTF-8) or bytes beside the target, then rename over it."""
    target = require_writable(path)
    scratch = target.with_name(f".freqtune-{secrets.token_hex(6)}.tmp")
    try:
        with scratch.open("xb") as file:
            file.write(content.encode("utf-8", "replace") if isinstance(content, str) else content)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, scratch)
        scratch.replace(target)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror or error}.") from None
    finally:
        scratch.unlink(missing_ok=True)
