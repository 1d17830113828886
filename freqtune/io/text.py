"""The one place where users' files are opened and decoded."""

import codecs
import difflib
import json
import os
import re
import reprlib
import stat
import tomllib
from collections.abc import Collection, Iterable
from pathlib import Path
from typing import Any

from freqtune import limits
from freqtune.errors import InputError

FilePath = str | os.PathLike[str]

# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_BINARY = re.compile("[\x00-\x08\x0e-\x1f]")
_LONG_DOTTED_KEY = re.compile(
    r"""^[ \t\[]*+(?:(?:[\w-]++|"[^"\n]*+"|'[^'\n]*+')[ \t]*+\.[ \t]*+)"""
    f"{{{limits.DOCUMENT_NESTING}}}",
    re.MULTILINE,
)


def read_bytes(path: FilePath) -> bytes:
    """The content of a regular file that is neither empty nor past the size limit."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"A file name is needed; got {reprlib.repr(path)}.")
    try:
        status = os.stat(path)
        if stat.S_ISDIR(status.st_mode):
            raise InputError(f"Cannot read {path}: it is a folder. Give a file name.")
        if not stat.S_ISREG(status.st_mode):
            raise InputError(f"Cannot read {path}: it is not a regular file. Save it as one.")
        limits.require_at_most(status.st_size, limits.FILE_BYTES, f"bytes in {path}")
        content = Path(path).read_bytes()
    except InputError:
        raise
    except FileNotFoundError:
        raise InputError(f"Cannot read {path}: there is no such file. Check the path.") from None
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot read {path}: {getattr(error, 'strerror', error)}.") from None
    if not content:
        raise InputError(f"Cannot read {path}: the file is empty.")
    return content


def read_text(path: FilePath) -> str:
    """A text file in UTF-8, UTF-16, UTF-32 or Windows-1252, with every line ending as \\n."""
    return decode(read_bytes(path), path)


def decode(content: bytes, path: FilePath) -> str:
    """The text of a file's content. `path` names it in messages."""
    try:
        text = content.decode(_wide_encoding(content) or "utf-8")
    except UnicodeDecodeError:
        if _wide_encoding(content):
            raise InputError(
                f"Cannot read {path}: it is binary, or damaged UTF-16. Save it as UTF-8 text."
            ) from None
        text = content.removeprefix(codecs.BOM_UTF8).decode("cp1252", "replace")
    text = text.lstrip("\ufeff").rstrip("\x00\x1a")
    if _BINARY.search(text):
        raise InputError(f"Cannot read {path}: it is binary, not text. Save it as UTF-8 text.")
    return re.sub("\r+\n?", "\n", text) if "\r" in text else text


def is_legacy_text(content: bytes) -> bool:
    """Whether `decode` has to assume a code page for this content."""
    return not _wide_encoding(content) and content.decode("utf-8", "replace").encode() != content


def _wide_encoding(content: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows by the zero in every other byte of its ASCII characters.
    even, odd = content[0:400:2], content[1:400:2]
    if odd.count(0) > len(odd) / 2 and even.count(0) < len(even) / 10:
        return "utf-16-le"
    if even.count(0) > len(even) / 2 and odd.count(0) < len(odd) / 10:
        return "utf-16-be"
    return None


def read_document(path: FilePath) -> dict[str, Any]:
    """The fields of a TOML or JSON file."""
    return parse_document(read_text(path), path)


def parse_document(text: str, path: FilePath) -> dict[str, Any]:
    """The fields of a TOML or JSON file's text."""
    is_json = text.lstrip().startswith("{") or Path(path).suffix.lower() == ".json"
    form = "JSON" if is_json else "TOML"
    too_deep = InputError(
        f"Cannot read {path}: it nests deeper than {limits.DOCUMENT_NESTING} levels."
    )
    if not is_json and _LONG_DOTTED_KEY.search(text):
        raise too_deep
    try:
        document = json.loads(text, object_pairs_hook=_unique) if is_json else tomllib.loads(text)
    except RecursionError:
        raise too_deep from None
    except ValueError as error:
        raise InputError(f"Cannot read {path} as {form}: {_explained(error, text)}") from None
    if not isinstance(document, dict):
        raise InputError(f"{path} must hold one JSON object, {{...}}, with named fields.")
    level: list[Any] = [document]
    for _ in range(limits.DOCUMENT_NESTING):
        groups = (item.values() if isinstance(item, dict) else item for item in level)
        level = [item for group in groups for item in group if isinstance(item, dict | list)]
    if level:
        raise too_deep
    return document


def _unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    fields: dict[str, Any] = {}
    for key, value in pairs:
        if key in fields:
            raise ValueError(f"the key {key!r} appears twice")
        fields[key] = value
    return fields


def _explained(error: ValueError, text: str) -> str:
    """A parser's complaint, with the line that it is about."""
    message = str(error).split(" (char ")[0].split("; use sys")[0]
    place = re.search(r"line (\d+),? column (\d+)", message)
    if place is None:
        lines = text.rstrip().count("\n") + 1
        return message.replace("end of document", f"line {lines}, the end of the file") + "."
    line, column = text.split("\n")[int(place[1]) - 1], int(place[2]) - 1
    if re.search("[“”„‘’]", line):
        message += ". Use straight quotes (\"), not a word processor's curly ones"
    elif "\u00a0" in line:
        message += ". Replace the no-break space in this line with an ordinary one"
    elif "\\" in line:
        message += ". Double each backslash, or in TOML put the text in 'single quotes'"
    start = max(column - 50, 0)
    shown = "".join(c if c.isprintable() else " " for c in line[start : column + 30])
    return f"{message}.\n  {shown}\n  {' ' * (column - start)}^"


def suggestion(word: str, choices: Iterable[str]) -> str:
    """The sentence " Did you mean ...?" if one of the choices is close, or else nothing."""
    close = difflib.get_close_matches(word[:100].lower(), list(choices), n=1)
    return f" Did you mean {close[0]!r}?" if close else ""


def require_known_keys(keys: Iterable[object], known: Collection[str], where: str) -> None:
    """Refuse a key that would otherwise be ignored, since it is most likely mistyped."""
    for key in keys:
        if key not in known:
            raise InputError(
                f"Unknown key {reprlib.repr(key)} in {where}.{suggestion(str(key), known)} "
                f"The keys are: {', '.join(known)}."
            )
