"""The depropanizer under PI: one line for all loops first, then a line of its own for one loop.

    python scripts/sweep_depropanizer.py [FOLDER]

The tables and the plots go to FOLDER, by default build/sweeps. An interrupted run resumes.
"""

import sys
from functools import partial
from pathlib import Path

import numpy as np

import freqtune as ft

CONDITION = "gain_margin >= 3 and phase_margin >= 60"


def main(folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    plant = ft.load_plant("depropanizer")
    scenario = ft.Scenario(
        horizon=8000,
        setpoints=[ft.Step(loop, time=2000 * loop) for loop in range(3)],
        loads=[ft.Step(loop, time=6000, size=0.1) for loop in range(3)],
    )
    ells, alphas = np.linspace(0.5, 0.85, 15).round(3), np.linspace(45, 90, 10)
    sweep = partial(ft.sweep, plant, ell=ells, alpha=alphas, form="pi", scenario=scenario, jobs=-1)

    common = sweep(out=folder / "depropanizer.csv")
    first = common.best_index("iae", where=CONDITION)
    print(common, end="\n\n")

    line = ft.LinearMargin(ells[first[0]], alphas[first[1]])
    alone = sweep(loops="y1", others=line, out=folder / "depropanizer_y1.csv")
    second = alone.best_index("iae", where=CONDITION)
    print(alone, f"The least IAE where {CONDITION}:", alone.designs[second], sep="\n\n")

    paper = ft.tune_eltf(plant, ft.LinearMargin([0.84, 0.66, 0.75], [70, 68, 67]), form="pi")
    print(
        f"\nThe IAE is {common['iae'][first]:.4g} with one line for all loops, and "
        f"{alone['iae'][second]:.4g} with the first loop's chosen again. "
        f"The paper's choice of lines gives {ft.simulate(plant, paper, scenario).iae.sum():.4g}."
    )

    ft.plot.contour(common, where=CONDITION, star=first).savefig(folder / "depropanizer_maps.png")
    ft.plot.pareto(common).savefig(folder / "depropanizer_pareto.png")
    own = ["iae", "iae_y1", "total_variation", "phase_margin_y1"]
    ft.plot.contour(alone, own, where=CONDITION, star=second).savefig(
        folder / "depropanizer_y1.png"
    )
    print(f"The tables and the plots are in {folder}.")


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "build/sweeps"))
