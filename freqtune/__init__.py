"""Checked multivariable PI/PID tuning for process plants with time delays."""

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
