"""ft.tune against the LMI iteration on Wood-Berry, its default on each benchmark, and 10 x 10.

It takes a few minutes. The exit status is 1 if a target is missed.
"""

import measure  # isort: skip

import sys
import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
from lmi_baseline import iterated_lmi
from random_plants import coupled_plant

import freqtune as ft
from freqtune.io.plants import benchmark_names

MS, MT, MQ, TF = 1.4, 1.4, 0.738, 0.3
LEAST_RATIO = 50
MOST_MEGABYTES = 2000
tune = partial(ft.tune, progress=False)


def quality(plant: ft.Plant, pid: ft.PID) -> list[object]:
    """The objective, and the most by which a peak passes its limit, in percent."""
    report = ft.verify(plant, pid)
    peaks = report.peak_sensitivity, report.peak_complementary, report.peak_control_gain
    slope = np.linalg.norm(np.linalg.inv(plant.static_gain @ pid.ki), 2)
    return [f"{slope:.4f}", f"{100 * (np.divide(peaks, (MS, MT, MQ)).max() - 1):.2f}"]


def against_lmi() -> float:
    plant, found = ft.load_plant("wood_berry"), []
    limits = [ft.MaxSensitivity(MS), ft.MaxComplementary(MT), ft.MaxControlGain(MQ)]
    design = tune(plant, limits, tf=TF)
    ours = measure.seconds(partial(tune, plant, limits, tf=TF), 9)
    with warnings.catch_warnings():
        # CVXPY remarks on the size of the problem, which is the point here.
        warnings.simplefilter("ignore", UserWarning)
        lmi = partial(iterated_lmi, plant, MS, MT, MQ, TF, np.logspace(-3, 3, 60))
        base = measure.seconds(lambda: found.extend(lmi()))
    measure.print_table(
        "Wood-Berry under peak limits, full PID, in processor time",
        ["", "time (s)", "ratio", "steps", "objective", "past a limit (%)"],
        [
            ["LMI iteration, 60 points", base, 1, found[1], *quality(plant, found[0])],
            ["ft.tune", ours, base / ours, len(design.history), *quality(plant, design.controller)],
        ],
    )
    return base / ours


def default_times(name: str) -> list[object]:
    plant = ft.load_plant(name)
    times = [measure.seconds(partial(tune, plant, form=form)) for form in ("pi", "pid")]
    return [name, " x ".join(map(str, plant.shape)), *times]


def large_plant(title: str, work: Callable[[], ft.Design]) -> list[object]:
    found = []
    took = measure.seconds(lambda: found.append(work()))
    return [title, took, measure.peak_megabytes(work), len(found[0].history)]


def main() -> int:
    measure.print_machine()
    ratio = against_lmi()
    header = ["plant", "size", "PI (s)", "PID (s)"]
    measure.print_table("With no specification", header, map(default_times, benchmark_names()))
    pi = partial(tune, coupled_plant(10, 0, 0.15), form="pi")
    peaks = [ft.MaxSensitivity(MS), ft.MaxComplementary(MT)]
    rows = [large_plant("Ms and Mt 1.4", partial(pi, peaks)), large_plant("no specification", pi)]
    measure.print_table("A 10 x 10 full PI", ["", "time (s)", "memory (MB)", "steps"], rows)
    return int(ratio < LEAST_RATIO or any(row[2] > MOST_MEGABYTES for row in rows))


if __name__ == "__main__":
    sys.exit(main())
