"""The ISP reactor under PID: the trade-off over ell and alpha, in the ELTF paper's scenario.

    python scripts/sweep_isp.py [FOLDER]

The table and the plots go to FOLDER, by default build/sweeps. An interrupted run resumes.
"""

import sys
from pathlib import Path

import numpy as np

import freqtune as ft

CONDITION = "gain_margin >= 3.5 and phase_margin >= 60"


def main(folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    plant = ft.load_plant("isp_reactor")
    scenario = ft.Scenario(
        horizon=45,
        setpoints=[ft.Step(0, time=1), ft.Step(1, time=15)],
        loads=[ft.Step(0, time=30, size=0.5), ft.Step(1, time=30, size=0.5)],
        setpoint_filter=0.33,
    )
    grid = ft.sweep(
        plant,
        ell=np.linspace(0.5, 0.85, 15).round(3),
        alpha=np.linspace(35, 90, 12),
        form="pid",
        scenario=scenario,
        jobs=-1,
        out=folder / "isp_reactor.csv",
    )
    best = grid.best_index("iae", where=CONDITION)
    print(grid, f"The least IAE where {CONDITION}:", grid.designs[best], sep="\n\n")

    paper = ft.tune_eltf(plant, ft.LinearMargin([0.64, 0.72], [79, 85]))
    iae = ft.simulate(plant, paper, scenario).iae.sum()
    print(f"\nIts IAE is {grid['iae'][best]:.3g}. The paper's choice of lines gives {iae:.3g}.")

    ft.plot.contour(grid, where=CONDITION, star=best).savefig(folder / "isp_reactor_maps.png")
    ft.plot.pareto(grid, "iae", "modulus_margin").savefig(folder / "isp_reactor_pareto.png")
    print(f"The table and the plots are in {folder}.")


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "build/sweeps"))
