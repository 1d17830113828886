"""What freqtune raises and warns with."""

import sys
import warnings
from pathlib import Path

_PACKAGE = str(Path(__file__).parent)


class FreqtuneError(Exception):
    """Base of every error that freqtune raises on purpose."""


class InputError(FreqtuneError, ValueError):
    """A plant, controller, setting or file cannot be used as given."""


class InfeasibleError(FreqtuneError):
    """No stable controller was found that meets the specification."""


class UnboundedError(FreqtuneError):
    """Nothing in the plant or the specification limits the gain."""


class UnstableLoopError(FreqtuneError):
    """The result asked for exists only for a stable closed loop."""


class SolverError(FreqtuneError):
    """A numerical method broke down."""


class FreqtuneWarning(UserWarning):
    """A result was returned, but something about it needs attention."""


def warn(message: str) -> None:
    """Issue a FreqtuneWarning that points at the caller's own code."""
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, FreqtuneWarning, stacklevel=level)
