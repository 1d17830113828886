"""Values as a command line or a case file gives them."""

from collections.abc import Mapping
from typing import Any

from freqtune.errors import InputError
from freqtune.model.controllers import PID


def start_from(value: Any) -> Any:
    """A table of kp, ki, kd and tf as a PID. Anything else is passed on as it is."""
    if not isinstance(value, Mapping):
        return value
    gains = {name: gain for name, gain in value.items() if (name, gain) != ("type", "pid")}
    if not {"kp", "ki"} <= set(gains) <= {"kp", "ki", "kd", "tf"}:
        raise InputError(
            f"start takes kp, ki and optionally kd and tf; got {', '.join(map(str, value))}."
        )
    return PID(**gains)
