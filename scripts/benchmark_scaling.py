"""How the cost of one checked ELTF design grows with the size of the plant and of the grid."""

import measure  # isort: skip

import statistics
from functools import partial

import numpy as np
from eltf_baseline import EXAMPLES
from random_plants import coupled_plant

import freqtune as ft

SIZES = 2, 3, 4, 6, 10, 15, 20
POINTS = 1_000, 3_000, 10_000, 30_000, 100_000
SEEDS = range(3)


def by_size(size: int) -> list[object]:
    """Cross gains shrink with the size, so that each loop meets as much interaction in all."""
    plants = [coupled_plant(size, seed, 0.3 / size**0.5) for seed in SEEDS]
    row: list[object] = [f"{size} x {size}"]
    for form in ("pi", "pid"):
        works = [partial(ft.tune_eltf, plant, form=form) for plant in plants]
        times = [1e3 * measure.seconds(work, 3 if size <= 6 else 1) for work in works]
        middle = works[times.index(statistics.median(times))]
        row += [statistics.median(times), max(times), measure.peak_megabytes(middle)]
    return row


def by_points(points: int) -> list[object]:
    row: list[object] = [points]
    for name, (margin, form, omega) in EXAMPLES.items():
        grid = np.geomspace(omega[0], omega[-1], points)
        work = partial(ft.tune_eltf, ft.load_plant(name), margin, form=form, omega=grid)
        row += [1e3 * measure.seconds(work, 7), measure.peak_megabytes(work)]
    return row


def main() -> None:
    measure.print_machine()
    ft.tune_eltf(ft.load_plant("isp_reactor"))
    kinds = "median (ms)", "slowest (ms)", "memory (MB)"
    measure.print_table(
        f"Plant size, in processor time over {len(SEEDS)} random plants",
        ["plant", *(f"{form} {kind}" for form in ("PI", "PID") for kind in kinds)],
        map(by_size, SIZES),
    )
    measure.print_table(
        "Grid size, in processor time",
        ["points", *(f"{name} ({unit})" for name in EXAMPLES for unit in ("ms", "MB"))],
        map(by_points, POINTS),
    )


if __name__ == "__main__":
    main()
