"""A controller in another time unit."""

from freqtune.errors import InputError
from freqtune.model.controllers import PID, Controller, SmithPredictor

_SPELLINGS = {
    1e-6: "us µs microsecond microseconds",
    1e-3: "ms millisecond milliseconds",
    1.0: "s sec secs second seconds",
    60.0: "min mins minute minutes",
    3600.0: "h hr hrs hour hours",
    86400.0: "d day days",
}
_SECONDS = {name: size for size, names in _SPELLINGS.items() for name in names.split()}


def time_factor(old: str, new: str) -> float:
    """What a time in the unit `old` is multiplied by to give it in `new`."""
    one, other = old.strip().lower(), new.strip().lower()
    if one == other:
        return 1.0
    if one not in _SECONDS or other not in _SECONDS:
        raise InputError(
            f"The time unit {old!r} cannot be converted to {new!r}. Use ms, s, min, h or d."
        )
    return _SECONDS[one] / _SECONDS[other]


def rescaled(controller: Controller, factor: float) -> Controller:
    """The same controller, with every time multiplied by `factor`."""
    old = controller
    pid = PID(old.kp, old.ki / factor, old.kd * factor, old.tf * factor)
    if isinstance(old, SmithPredictor):
        return SmithPredictor(pid, old.gain, old.lag * factor, old.delay * factor)
    return pid
