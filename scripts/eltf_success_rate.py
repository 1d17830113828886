"""How often tune_eltf gives a valid design at ell 0.7, alpha 70, beside the published procedure.

Every design is judged by brute force. The exit status is 1 unless the default always succeeds.
"""

import argparse
import sys
import warnings
from dataclasses import dataclass

import measure  # noqa: F401  (holds NumPy to one thread)
import numpy as np
from eltf_judge import PROMISE, best_by_slsqp, judge, mean_integral_gain
from joblib import Parallel, delayed
from random_plants import coupled_plant

import freqtune as ft
from freqtune.io.plants import benchmark_names
from freqtune.tables import Table

SIZES = range(2, 7)
FORMS = "pi", "pid"
LOOSELY = 0.01


@dataclass(frozen=True)
class Trial:
    """One design. `excess` is infinite if there is none or it is unstable."""

    excess: float = np.inf
    gain: float = np.nan
    fast: bool = False
    optimum: float = np.nan


def trial(plant: ft.Plant, form: str, *, published: bool, optimise: bool = False) -> Trial:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ft.FreqtuneWarning)
        try:
            design = ft.tune_eltf(plant, form=form, as_published=published)
        except ft.FreqtuneError:
            return Trial()
    pid = design.controller
    if np.linalg.matrix_rank(pid.ki) < plant.shape[0]:
        return Trial()
    verdict = judge(plant, pid)
    if verdict.unstable_poles:
        return Trial()
    optimum = best_by_slsqp(plant, pid, form) if optimise else 0.0
    fast = all(step.stage == "LP" for step in design.history)
    return Trial(verdict.excess.max(), mean_integral_gain(plant, pid), fast, optimum or np.nan)


def trials(plant: ft.Plant, optimise: bool) -> dict[str, Trial]:
    checked = {form: trial(plant, form, published=False, optimise=optimise) for form in FORMS}
    return checked | {f"published {form}": trial(plant, form, published=True) for form in FORMS}


def success_table(groups: dict[str, list[dict[str, Trial]]]) -> Table:
    rows = []
    for name, group in groups.items():
        for form in FORMS if group else ():
            ours, theirs = ([one[key] for one in group] for key in (form, f"published {form}"))
            shares = (
                [one.excess <= PROMISE for one in ours],
                [one.fast for one in ours],
                [one.excess <= PROMISE for one in theirs],
                [one.excess <= LOOSELY for one in theirs],
                [one.excess < np.inf for one in theirs],
            )
            rows.append([name, form, len(group), *(f"{np.mean(s):.1%}" for s in shares)])
    header = ["plants", "form", "count", "default", "fast path", "published", "to 0.01", "stable"]
    return Table(f"Stable and within {PROMISE:g} of every line", header, rows)


def gain_table(results: list[dict[str, Trial]]) -> Table:
    ratios = {"PID over PI": [one["pid"].gain / one["pi"].gain for one in results]}
    for form in FORMS:
        pairs = [(one[form], one[f"published {form}"]) for one in results]
        ratios[f"{form} over SLSQP's best"] = [ours.gain / ours.optimum for ours, _ in pairs]
        ratios[f"{form} over published, where within {LOOSELY:g}"] = [
            ours.gain / theirs.gain for ours, theirs in pairs if theirs.excess <= LOOSELY
        ]
    known = {name: np.compress(np.isfinite(values), values) for name, values in ratios.items()}
    rows = [[name, len(v), v.min(), np.median(v), v.max()] for name, v in known.items() if len(v)]
    header = ["ratio", "count", "least", "median", "most"]
    return Table("The default's integral gain (geometric mean of the loops)", header, rows)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plants", type=int, default=200, help="random plants, of size 2 to 6")
    parser.add_argument("--slsqp", type=int, default=30, help="plants also optimised by SciPy")
    parser.add_argument("--no-benchmarks", action="store_true")
    parser.add_argument("--jobs", type=int, default=1)
    options = parser.parse_args()
    named = [] if options.no_benchmarks else [ft.load_plant(name) for name in benchmark_names()]
    drawn = [coupled_plant(SIZES[k % len(SIZES)], k // len(SIZES)) for k in range(options.plants)]
    results = Parallel(options.jobs)(
        delayed(trials)(plant, k < options.slsqp) for k, plant in enumerate(named + drawn)
    )
    random = results[len(named) :]
    groups = {"benchmarks": results[: len(named)]}
    groups |= {f"random {n} x {n}": random[k :: len(SIZES)] for k, n in enumerate(SIZES)}
    print(success_table(groups | {"all random": random}), gain_table(results), sep="\n\n")
    failures = [
        f"{plant.name}, {form}"
        for plant, result in zip(named + drawn, results, strict=True)
        for form in FORMS
        if not result[form].excess <= PROMISE
    ]
    for failure in failures:
        print(f"FAILED: {failure}")
    return int(bool(failures))


if __name__ == "__main__":
    sys.exit(main())
