"""Text files and workbooks as rows of cells."""

import csv
import io
import re
import warnings
import zipfile
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from freqtune import limits
from freqtune.errors import InputError
from freqtune.io.readers.numbers import is_number, unambiguous
from freqtune.io.text import decode

_SEPARATORS = "\t", ";", "|", ",", " "
_COMMENT_MARKS = "#", "%", "!", "//"
_GLUED_NUMBERS = re.compile(r"(?=.*[,;\s])[-+.eE,;\s]*+\d[-+.\deE,;\s]*+")
_INVISIBLE = " \t\u00a0\u202f\u200b\ufeff"


@dataclass(frozen=True)
class Sheet:
    """The rows that hold anything, without their trailing empty cells."""

    name: str
    rows: list[list[str]]
    lines: list[int]
    """The number that an editor or a spreadsheet shows for each row."""
    separator: str = ""
    """Empty for a sheet of a workbook."""

    def cell(self, row: int, column: int) -> str:
        """The text of a cell, which may lie past the end of its row."""
        cells = self.rows[row]
        return cells[column] if column < len(cells) else ""

    def place(self, row: int, column: int | None = None) -> str:
        """Where a row or a cell is, for a message."""
        line = f"{'line' if self.separator else 'row'} {self.lines[row]} of {self.name!r}"
        return line if column is None else f"{line}, column {column + 1}"

    def is_comment(self, row: int) -> bool:
        """Whether a row is commented out. A spreadsheet's #DIV/0! is no comment."""
        first = self.rows[row][0]
        return first.startswith(_COMMENT_MARKS) and not re.fullmatch("#[A-Z/0]+[!?]|#N/A", first)


def read_sheets(content: bytes, path: Path) -> list[Sheet]:
    """The one sheet of a text file, or the visible sheets of a workbook."""
    if content.startswith(b"\xd0\xcf\x11\xe0") or path.suffix.lower() in (".ods", ".xlsb"):
        raise InputError(
            "This is an old, protected or foreign workbook. Save it as .xlsx or as CSV."
        )
    if content.startswith(b"PK\x03\x04"):
        return _workbook_sheets(content)
    return [text_sheet(decode(content, path), path.name)]


def require_small_archive(content: bytes) -> None:
    """Refuse a zip file that would unpack past the size limit. Its members cannot outgrow this."""
    try:
        members = zipfile.ZipFile(io.BytesIO(content)).infolist()
    except (zipfile.BadZipFile, ValueError, NotImplementedError) as error:
        raise InputError(f"The file is damaged ({error}). Save it again.") from None
    size = sum(member.file_size for member in members)
    limits.require_at_most(size, limits.FILE_BYTES, "bytes after unpacking")


def text_sheet(text: str, name: str) -> Sheet:
    """Rows of cells, split at the separator that yields the most numbers."""
    _require_few_cells(text.count("\n"))
    lines = text.split("\n")
    declared = re.fullmatch(r'"?sep=(.)"?[;,]*', lines[0], re.IGNORECASE)
    if declared and declared[1] in _SEPARATORS:
        separator, lines[0] = declared[1], ""
    else:
        filled = [line for line in lines if line and not line.startswith(_COMMENT_MARKS)]
        sample = [line[:2000] for line in filled[:100] + filled[100:][-100:]]
        separator = max(_SEPARATORS, key=lambda one: _number_count(sample, one))
    gaps = re.finditer("[ \t]+", text) if separator == " " else None
    count = (
        sum(1 for _ in gaps) if gaps and len(text) > limits.TABLE_CELLS else text.count(separator)
    )
    _require_few_cells(count + len(lines))
    return _sheet(name, _split(lines, separator), separator)


def _require_few_cells(count: int) -> None:
    limits.require_at_most(count, limits.TABLE_CELLS, "table cells", "Thin the data, or use .npz.")


def _split(lines: list[str], separator: str) -> Iterable[list[str]]:
    # Each line is split alone, so that a stray quote in a title cannot swallow the table.
    pending = ""
    for number, line in enumerate(lines):
        line, pending = pending + line, ""
        if separator == " " and '"' not in line:
            yield line.split()
        elif '"' not in line:
            yield line.split(separator)
        elif _wraps(line, lines[number + 1 : number + 2]):
            pending = f"{line} "
            yield []
        else:
            line = line.strip().replace("\t", " ") if separator == " " else line
            try:
                yield next(csv.reader([line], delimiter=separator, skipinitialspace=True))
            except csv.Error:
                yield [line]


def _wraps(line: str, following: list[str]) -> bool:
    """Whether a quoted heading goes on in the next line, as after a break within a cell."""
    return line.count('"') % 2 == 1 and len(line) < 10_000 and '"' in "".join(following)


def _number_count(lines: list[str], separator: str) -> int:
    count = 0
    for row in _split(lines, separator):
        cells = [cell.strip(_INVISIBLE) for cell in row]
        others = [cell for cell in cells if not is_number(cell)]
        if len(cells) > 1 and not any(map(_GLUED_NUMBERS.fullmatch, others)):
            numbers = len(cells) - len(others)
            # Split at spaces, a sentence with a number in it would pass for a row.
            in_sentence = separator == " " and numbers == 1 and len(cells) > 3
            halved = separator == "," and len(cells) == 2 and re.search(r" -?\d+$", cells[0])
            count += 0 if in_sentence or halved else numbers
    return count


def _sheet(name: str, rows: Iterable[list[str]], separator: str) -> Sheet:
    kept, lines = [], []
    for line, row in enumerate(rows, start=1):
        cells = [cell.strip(_INVISIBLE) for cell in row]
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            limits.require_at_most(len(cells), limits.TABLE_COLUMNS, "table columns")
            kept.append(cells)
            lines.append(line)
    return Sheet(name, kept, lines, separator)


def _workbook_sheets(content: bytes) -> list[Sheet]:
    require_small_archive(content)
    try:
        import openpyxl
    except ImportError:
        raise InputError(
            "Reading .xlsx needs openpyxl. Install it with: pip install openpyxl "
            "(the extra freqtune[excel]), or save the sheet as CSV."
        ) from None
    cells = 0

    def texts(rows: Iterable[tuple[object, ...]]) -> Iterable[list[str]]:
        nonlocal cells
        for row in rows:
            cells += len(row) + 1
            _require_few_cells(cells)
            yield ["" if value is None else _cell_text(value) for value in row]

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
            sheets = []
            for page in (page for page in book.worksheets if page.sheet_state == "visible"):
                page.reset_dimensions()
                sheets.append(_sheet(page.title, texts(page.iter_rows(values_only=True)), ""))
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"This is not a readable .xlsx workbook ({error}). Save it again, or as CSV."
        ) from None
    return sheets


def _cell_text(value: object) -> str:
    return unambiguous(value) if isinstance(value, float) else " ".join(str(value).split())
