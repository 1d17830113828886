"""The top of the report: what a reader must know even if they read nothing else."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

from freqtune.analysis.report import Report
from freqtune.tuning.design import Design

# Customary least margins. A design that binds at one of them is not flagged for its rounding.
_USUAL = {"gain_margin": 2.0, "phase_margin": 30.0, "modulus_margin": 0.5}
_ROUNDING = 0.99


@dataclass(frozen=True)
class KeyFigure:
    """One headline number."""

    name: str
    value: str
    detail: str
    is_thin: bool = False


@dataclass(frozen=True)
class Verdict:
    """`tone` is "good", "caution", "bad" or "unknown"."""

    tone: str
    headline: str
    sentence: str
    figures: tuple[KeyFigure, ...]
    cautions: tuple[str, ...]

    @property
    def is_valid(self) -> bool:
        """Whether the loop is stable and within its specifications."""
        return self.tone in ("good", "caution")


def judge(report: Report, design: Design | None, remarks: Iterable[str] = ()) -> Verdict:
    """The verdict on a loop. `remarks` are further warnings, such as those of its simulations."""
    found = (*report.warnings, *(design.warnings if design else ()), *_thin(report), *remarks)
    cautions = tuple(dict.fromkeys(text for text in found if not text.startswith(report.verdict)))
    if report.stable is None:
        return Verdict("unknown", "Undecided", report.verdict, (), cautions)
    if not report.stable:
        sentence = f"{report.verdict} Do not use this controller."
        return Verdict("bad", "Unstable", sentence, (), cautions)
    specifications = design.specifications if design else ()
    broken = "; ".join(one.name for one in specifications if not one.met)
    figures = _key_figures(report)
    if broken:
        sentence = f"The closed loop is stable, but breaks its specification: {broken}."
        return Verdict("bad", "Specification broken", sentence, figures, cautions)
    sentence = report.verdict + " It meets every specification." * bool(specifications)
    if cautions:
        return Verdict("caution", "Stable, with cautions", sentence, figures, cautions)
    return Verdict("good", "Stable", sentence, figures, cautions)


def _weakest(report: Report, margin: str) -> tuple[float, str, bool]:
    """The least value of a margin, its loop, and whether it is below the customary level."""
    value, name = min((getattr(loop, margin), loop.name) for loop in report.loops)
    return value, name, value < _ROUNDING * _USUAL.get(margin, 0)


def _thin(report: Report) -> list[str]:
    found = []
    for margin, usual in _USUAL.items() if report.stable else ():
        value, name, is_thin = _weakest(report, margin)
        if is_thin:
            words, unit = margin.replace("_", " "), "°" * (margin == "phase_margin")
            found.append(
                f"the {words} of {name} is {value:.3g}{unit} (usual: {usual:g}{unit} or more)"
            )
    return [f"The margins are thin: {'; '.join(found)}."] if found else []


def _key_figures(report: Report) -> tuple[KeyFigure, ...]:
    units = {"gain_margin": "", "phase_margin": "°", "delay_margin": f" {report.plant.time_unit}"}
    several = report.plant.shape[0] > 1
    figures = []
    for margin, unit in units.items():
        value, name, is_thin = _weakest(report, margin)
        detail = f"lowest, in {name}" if several and math.isfinite(value) else ""
        lower = max(loop.lower_gain_margin for loop in report.loops)
        if margin == "gain_margin" and lower:
            detail = f"{detail}{'; ' * bool(detail)}down to {_number(lower)}"
        words = margin.replace("_", " ").capitalize()
        figures.append(KeyFigure(words, _number(value, unit), detail, is_thin))
    is_thin = _weakest(report, "modulus_margin")[2]
    return (
        *figures,
        KeyFigure("Peak sensitivity", _number(report.peak_sensitivity), "Ms", is_thin),
        KeyFigure("Disk margin", _number(report.disk_margin), "all loops at once" * several),
    )


def _number(value: float | None, unit: str = "") -> str:
    if value is None or math.isinf(value):
        return "∞"
    return f"{float(f'{value:.3g}'):g}{unit}"
