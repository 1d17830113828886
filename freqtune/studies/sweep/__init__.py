"""One design for each cell of a grid of settings."""

from freqtune.studies.sweep.result import Sweep
from freqtune.studies.sweep.run import sweep

__all__ = ["Sweep", "sweep"]
