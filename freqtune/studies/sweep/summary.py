"""How a sweep prints: every cell of a small one, and the ranges and front of a large one."""

from collections import Counter
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from freqtune.tables import Section, Table, cell_text

if TYPE_CHECKING:
    from freqtune.studies.sweep.result import Sweep

_MOST_ROWS = 24
_FRONT_ROWS = 8
_MOST_REASONS = 3
_HEADINGS = {
    "integral_gain": "integral gain",
    "gain_margin": "GM",
    "phase_margin": "PM",
    "modulus_margin": "MM",
    "crossover": "crossover",
    "iae": "IAE",
    "total_variation": "TV",
}


def cell_count(count: int) -> str:
    """A number of cells in words."""
    return f"{count:,} cell{'s' * (count != 1)}"


def summary(grid: "Sweep") -> list[Section]:
    """The sections of a sweep."""
    plan, plant = grid._plan, grid.plant
    title = f"{grid.method} sweep of {plant.name or 'the plant'}, time in {plant.time_unit}"
    rows = []
    for axis in plan.axes:
        values, loops = axis.values, ", ".join(plant.outputs[j] for j in axis.loops or ())
        span = f"{len(values)} values from {values.min():g} to {values.max():g}"
        text = cell_text(values) if len(values) <= 5 else span
        rows.append([axis.name, f"{text}, for {loops}" if loops else text])
    for name, held in plan.held.items():
        rows += [[f"{name} of {output}", cell_text(value)] for output, value in held.items()]
    rows += [[name, _short(value)] for name, value in plan.description()["settings"].items()]
    sections: list[Section] = [Table(title, [], rows), _counts(grid)]
    if plan.size <= _MOST_ROWS:
        sections.append(cell_table(grid, "Cells", list(np.ndindex(grid.shape))))
    elif grid.stable.any():
        front = grid.pareto()
        shown = np.unique(np.linspace(0, len(front) - 1, min(len(front), _FRONT_ROWS)).round())
        which = "The" if len(shown) == len(front) else f"{len(shown)} of the {len(front)}"
        title = f"{which} cells on the Pareto front of {grid._performance} and modulus_margin"
        sections += [_ranges(grid), cell_table(grid, title, [front[int(k)] for k in shown])]
    if plant.shape != (1, 1):
        sections.append(
            "GM, PM (degrees) and MM, the gain, phase and modulus margins, are the weakest loop's. "
            "The integral gain is the geometric mean of the diagonal of G(0) Ki."
        )
    return sections + _failures(grid)


def cell_table(grid: "Sweep", title: str, places: Sequence[tuple[int, ...]]) -> Table:
    """The main figures of some cells."""
    figures = {name: heading for name, heading in _HEADINGS.items() if name in grid.names}
    figures |= {name: name for name in grid._plan.extra_figures}
    rows = [
        [*(grid[name][place] for name in (*grid.axes, *figures)), _status(grid, place)]
        for place in places
    ]
    return Table(title, [*grid.axes, *figures.values(), ""], rows)


def _status(grid: "Sweep", place: tuple[int, ...]) -> str:
    if not grid.stable[place]:
        return "UNSTABLE" if grid.ok[place] else "failed"
    return "" if grid.converged[place] else "not converged"


def _counts(grid: "Sweep") -> str:
    exceptions = {
        "failed": ~grid.ok,
        "gave a loop that is UNSTABLE or cannot be judged": grid.ok & ~grid.stable,
        "did not converge": grid.stable & ~grid.converged,
    }
    parts = [f"{cells.sum():,} {what}" for what, cells in exceptions.items() if cells.any()]
    whole = f"Stable designs: {grid.stable.sum():,} of {cell_count(grid.ok.size)}"
    return "; ".join([whole, *parts]) + "."


def _ranges(grid: "Sweep") -> Table:
    rows = []
    for name in grid._plan.figures:
        values = grid[name]
        if not np.isnan(values).all():
            ends = [np.unravel_index(at(values), grid.shape) for at in (np.nanargmin, np.nanargmax)]
            places = [tuple(map(int, end)) for end in ends]
            rows.append(
                [grid._title(name), *(v for p in places for v in (values[p], grid._place(p)))]
            )
    return Table("Range of each figure", ["", "lowest", "at", "highest", "at"], rows)


def _failures(grid: "Sweep") -> list[str]:
    reasons, found = grid.reasons, []
    counts = Counter(reason for reason in reasons.flat if reason)
    for reason, count in counts.most_common(_MOST_REASONS):
        place = grid._place(tuple(np.argwhere(reasons == reason)[0].tolist()))
        found.append(f"Failed at {place}{f' and in {count - 1:,} more' * (count > 1)}: {reason}")
    rest = len(counts) - _MOST_REASONS
    return found + [f"The records give {rest:,} more reason{'s' * (rest > 1)}."] * (rest > 0)


def _short(value: object) -> str:
    text = cell_text(value)
    return text if len(text) <= 70 else f"{text[:67]}..."
