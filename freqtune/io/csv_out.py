"""CSV text in which users' names stay text when a spreadsheet opens it."""

import csv
import io
import math
from collections.abc import Iterable

import numpy as np

_FORMULA_STARTS = ("=", "+", "-", "@")


def csv_text(rows: Iterable[Iterable[object]]) -> str:
    """Rows as CSV. Numbers keep every digit, and a missing value is an empty cell."""
    buffer = io.StringIO()
    csv.writer(buffer).writerows(map(_cell, row) for row in rows)
    return buffer.getvalue()


def _cell(value: object) -> object:
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, str):
        risky = value.lstrip().startswith(_FORMULA_STARTS) or value.startswith(("\t", "\r"))
        return f"'{value}" if risky else value
    return "" if value is None or (isinstance(value, float) and math.isnan(value)) else value
