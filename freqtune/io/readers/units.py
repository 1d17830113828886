"""Units as people spell them. Each reader gives None for a spelling that it does not know."""

import math
import re
from dataclasses import dataclass

SECONDS = {"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0}
_TIME_WORDS = {
    "ns": "nanoseconds?",
    "us": "[µμ]s|microseconds?",
    "ms": "msecs?|milliseconds?",
    "s": "secs?|seconds?",
    "min": "mins|minutes?",
    "h": "hrs?|hours?",
    "d": "days?",
}
# Only letter case tells millihertz from megahertz.
_HERTZ = {"mHz": 1e-3, "MHz": 1e6, "hz": 1.0, "hertz": 1.0, "cps": 1.0, "khz": 1e3, "uhz": 1e-6}


@dataclass(frozen=True)
class FrequencyUnit:
    """One of this unit is so many radians per `time`."""

    radians: float
    time: str

    def per(self, time: str) -> float:
        """The factor that gives radians per another time unit."""
        return self.radians * SECONDS[time] / SECONDS[self.time]

    def __str__(self) -> str:
        if self.radians == 1:
            return f"rad/{self.time}"
        cycles = self.radians / (2 * math.pi)
        name = next(name for name, size in _HERTZ.items() if math.isclose(size, cycles))
        return name.replace("hz", "Hz") if self.time == "s" else f"cycles/{self.time}"


def time_unit(text: str) -> str | None:
    """The short name of a time unit, such as "min" for "Minutes"."""
    word = text.strip().rstrip(".").lower()
    return next((u for u, long in _TIME_WORDS.items() if re.fullmatch(f"{u}|{long}", word)), None)


def frequency_unit(text: str) -> FrequencyUnit | None:
    """Hertz, or radians or cycles per time unit."""
    text = re.sub("[µμ]", "u", text.strip())
    hertz = _HERTZ.get(text) or _HERTZ.get(text.lower())
    if hertz:
        return FrequencyUnit(2 * math.pi * hertz, "s")
    word = {"cpm": "cycles/min", "cph": "cycles/h", "rpm": "cycles/min"}.get(text.lower(), text)
    match = re.fullmatch(
        r"(rad(?:ians?)?|cyc(?:les?)?)[\s_/·*.]*(?:per[\s_]*)?([a-z]+)(?:\^?[-−]1)?", word.lower()
    )
    time = time_unit(match[2]) if match else None
    if match is None or time is None:
        return None
    return FrequencyUnit(1.0 if match[1].startswith("rad") else 2 * math.pi, time)


def phase_unit(text: str) -> str | None:
    """Either "degrees" or "radians"."""
    word = text.strip().rstrip(".").lower()
    if re.fullmatch("°|degs?|degrees?", word):
        return "degrees"
    return "radians" if re.fullmatch("rads?|radians?", word) else None


def magnitude_unit(text: str) -> str | None:
    """Either "dB" or "ratio". A quotient of physical units, such as K/%, is a ratio."""
    word = text.strip().lower()
    if re.match("db|decibel", word):
        return "dB"
    if "db" in word or "log" in word:
        return None
    return "ratio" if re.fullmatch("ratio|abs|absolute|lin|linear|-|1|.+/.+", word) else None
