"""Checked multivariable PI/PID tuning for process plants with time delays."""

import importlib
from typing import Any

from freqtune.analysis.report import Report, verify
from freqtune.errors import (
    FreqtuneError,
    FreqtuneWarning,
    InfeasibleError,
    InputError,
    SolverError,
    UnboundedError,
    UnstableLoopError,
)
from freqtune.io.plants import load_plant
from freqtune.model.controllers import PID, SmithPredictor
from freqtune.model.plant import Plant
from freqtune.tuning.design import Design

__version__ = "0.1.0"

__all__ = [
    "PID",
    "Design",
    "FreqtuneError",
    "FreqtuneWarning",
    "InfeasibleError",
    "InputError",
    "Plant",
    "Report",
    "SmithPredictor",
    "SolverError",
    "UnboundedError",
    "UnstableLoopError",
    "load_plant",
    "verify",
]

_LAZY = {
    "simulation.scenario": "Scenario Step",
    "simulation.simulate": "simulate",
    "analysis.cross_check": "cross_check",
    "analysis.mu": "mu",
    "model.interaction": "interaction",
    "tuning.rules.centralized_pi": "tune_centralized_pi",
    "tuning.rules.direct_synthesis": "tune_ds tune_imc",
    "tuning.rules.etf": "tune_etf",
    "tuning.rules.smith": "tune_smith",
    "tuning.rules.blt": "tune_blt",
    "tuning.rules.moment": "tune_moment",
    "tuning.rules.fit": "tune_fit",
    "tuning.linear_margin": "LinearMargin",
    "tuning.eltf.tune": "tune_eltf",
    "tuning.optimise.tune": "tune",
    "tuning.optimise.objectives": "IntegralGain IAE ISE ITAE",
    "tuning.optimise.specifications": "MaxSensitivity MaxComplementary MaxControlGain MinDiskMargin RobustPerformance MaxTotalVariation MaxPeakInput GainBounds StaticDecoupling",
    "studies.compare": "compare",
    "studies.case": "run_case",
    "studies.sweep": "sweep",
    "studies.mismatch": "mismatch",
    "io.controller_file": "save_controller load_controller",
    "present.report_page": "write_report",
}


def __getattr__(name: str) -> Any:
    if name in ("plot", "export"):
        return importlib.import_module(f"freqtune.{name}")
    for module, names in _LAZY.items():
        if name in names.split():
            return getattr(importlib.import_module(f"freqtune.{module}"), name)
    raise AttributeError(f"module 'freqtune' has no attribute {name!r}")
