"""What a section of the report is made of. The template escapes every text in them."""

import base64
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

from freqtune.errors import FreqtuneError
from freqtune.tables import Table

_WIDEST = 6
_DOTS_PER_INCH = 110
_PIXELS_PER_INCH = 88
_MOST_VECTOR_PANELS = 12


@dataclass(frozen=True)
class Picture:
    """A figure inside the page itself."""

    address: str
    caption: str
    width: int


@dataclass(frozen=True)
class Row:
    """Small tables side by side."""

    tables: Sequence[Table]


@dataclass(frozen=True)
class Folded:
    """Something too long to show until it is asked for."""

    summary: str
    blocks: Sequence["Block"]


@dataclass(frozen=True)
class Code:
    """Lines to be copied."""

    lines: Sequence[str]


@dataclass(frozen=True)
class Downloads:
    """Files inside the page, as addresses by file name."""

    files: dict[str, str]


Block = str | Table | Picture | Row | Folded | Code | Downloads


def data_address(kind: str, content: str | bytes) -> str:
    """An address that holds the content itself."""
    raw = content.encode("utf-8", "replace") if isinstance(content, str) else content
    return f"data:{kind};base64,{base64.b64encode(raw).decode()}"


def picture(draw: Callable[[], Any], caption: str) -> Block:
    """The figure that `draw` makes, or the reason why there is none."""
    import matplotlib

    from freqtune.present.plots.canvas import image_bytes

    # Outlined letters need no fonts on the reader's side, and a salt makes the file repeatable.
    style: Any = {"svg.fonttype": "path", "svg.hashsalt": "freqtune", "savefig.bbox": "tight"}
    with matplotlib.rc_context(style), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        try:
            figure = draw()
        except FreqtuneError as error:
            return f"There is no plot here. {error}"
        width = round(figure.get_figwidth() * _PIXELS_PER_INCH)
        if len(figure.axes) <= _MOST_VECTOR_PANELS:
            return Picture(
                data_address("image/svg+xml", image_bytes(figure, "svg")), caption, width
            )
        dots = min(_DOTS_PER_INCH, int(2400 / figure.get_figwidth()))
        return Picture(data_address("image/png", image_bytes(figure, "png", dots)), caption, width)


def narrowed(table: Table) -> list[Table]:
    """A matrix in pieces that fit the width of a sheet of paper."""

    def piece(row: Sequence[Any], first: int) -> list[Any]:
        return [row[0], *row[first : first + _WIDEST]]

    return [
        replace(
            table,
            title=table.title + ", continued" * (first > 1),
            header=piece(table.header, first),
            rows=[piece(row, first) for row in table.rows],
        )
        for first in range(1, len(table.header), _WIDEST)
    ]


def folded_if_long(table: Table, most_rows: int = 16) -> Block:
    """The table itself, or a fold that opens on it."""
    if len(table.rows) <= most_rows:
        return table
    return Folded(f"{table.title} ({len(table.rows)} rows)", [replace(table, title="")])
