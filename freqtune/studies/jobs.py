"""The number of workers that a study may be asked to use."""

import reprlib
from numbers import Integral
from typing import Any

from freqtune import limits
from freqtune.errors import InputError


def require_jobs(jobs: Any) -> None:
    """None leaves the choice to joblib's configuration."""
    whole = isinstance(jobs, Integral) and not isinstance(jobs, bool)
    if jobs is not None and not (whole and (jobs == -1 or 1 <= jobs <= limits.JOBS)):
        raise InputError(
            f"jobs must be from 1 to {limits.JOBS}, or -1 for all cores; got {reprlib.repr(jobs)}."
        )
