"""One checked ELTF design against the paper's iteration in plain CVXPY, and a 20 x 20 plant.

The exit status is 1 if the baseline misses the published gains, or a design misses its target.
"""

import measure  # isort: skip

import json
import sys
from functools import partial
from pathlib import Path

import numpy as np
from eltf_baseline import EXAMPLES, plain_cvxpy
from random_plants import coupled_plant

import freqtune as ft

CONTROLLERS = Path(__file__).resolve().parent.parent / "tests" / "data" / "controllers.json"
LEAST_RATIO = 10
MOST_MEGABYTES = 1000


def baseline_error(name: str) -> float:
    """How far the baseline's gains are from the paper's, relative to the largest of each term."""
    (paper,) = (
        entry
        for entry in json.loads(CONTROLLERS.read_text())
        if entry["paper"].startswith("Garrido")
        and (entry["plant"], entry["name"]) == (name, "proposed")
    )
    gains = plain_cvxpy(ft.load_plant(name), *EXAMPLES[name])
    printed = np.array([paper[term] for term in ("kp", "ki", "kd")][: len(gains)])
    return float(
        (np.abs(gains - printed).max(axis=(1, 2)) / np.abs(printed).max(axis=(1, 2))).max()
    )


def example_times(name: str) -> list[float]:
    """Seconds for the baseline, and for the checked design on its grid, on ours, with margins."""
    plant, (margin, form, omega) = ft.load_plant(name), EXAMPLES[name]
    tune = partial(ft.tune_eltf, plant, margin, form=form)
    return measure.side_by_side(
        [
            (partial(plain_cvxpy, plant, margin, form, omega), 2),
            (partial(tune, omega=omega), 15),
            (tune, 15),
            (lambda: tune().report.loops, 15),
        ],
        rounds=7,
    )


def large_plant(form: str, coupling: float) -> list[object]:
    plant, found = coupled_plant(20, 0, coupling), []
    took = measure.seconds(lambda: found.append(ft.tune_eltf(plant, form=form)))
    memory = measure.peak_megabytes(partial(ft.tune_eltf, plant, form=form))
    return [f"{form.upper()}, cross gains {coupling:g}", took, memory, len(found[0].history)]


def main() -> int:
    measure.print_machine()
    errors = {name: baseline_error(name) for name in EXAMPLES}
    times = {name: example_times(name) for name in EXAMPLES}
    header = ["plant", "baseline (ms)", "its gains off the printed (%)"]
    for kind in ("1000 points", "own grid", "own grid, with margins"):
        header += [f"{kind} (ms)", "ratio"]
    rows = [
        [name, 1e3 * base, 100 * errors[name], *(v for t in ours for v in (1e3 * t, base / t))]
        for name, (base, *ours) in times.items()
    ]
    measure.print_table("One checked design, in processor time", header, rows)
    large = [large_plant(form, coupling) for coupling in (0.05, 0.15) for form in ("pi", "pid")]
    measure.print_table("A 20 x 20 plant", ["", "time (s)", "memory (MB)", "steps"], large)
    slow = any(base < LEAST_RATIO * given for base, given, *_ in times.values())
    return int(slow or max(errors.values()) > 0.02 or any(row[2] > MOST_MEGABYTES for row in large))


if __name__ == "__main__":
    sys.exit(main())
