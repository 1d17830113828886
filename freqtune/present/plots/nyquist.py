"""The Nyquist curve of each equivalent loop."""

import reprlib
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from freqtune.analysis.margins import LoopMargins
from freqtune.analysis.report import Report
from freqtune.errors import InputError
from freqtune.model.arrays import ComplexArray
from freqtune.present.plots.canvas import GUIDE_COLOUR, LIMIT_COLOUR, label, panels
from freqtune.tuning.design import Design
from freqtune.tuning.linear_margin import LinearMargin

_CURVE_COLOUR = "#1f5fa8"


def nyquist(
    design: Design | Report, ax: Any = None, *, margin: LinearMargin | None = None
) -> Figure:
    """Each loop with the others closed, with its margin line, -1 and the unit circle.

    `ax` holds one axes for each loop. A design brings its own `margin`, if it had one.
    """
    if not isinstance(design, Design | Report):
        raise InputError(
            f"Give a Design, or the Report from ft.verify(plant, controller); "
            f"got {reprlib.repr(design)}."
        )
    report = design.report if isinstance(design, Design) else design
    if margin is None and isinstance(design, Design) and "ell" in design.settings:
        margin = LinearMargin(design.settings["ell"], design.settings["alpha"])
    plant, loop = report.plant, report._loop
    lines = None if margin is None else margin._limit(plant)
    curves = loop.sample(lambda r: r.equivalent_loops, loop.plot_frequencies(turns=40))
    figure, axes = panels(ax, plant.shape[0], size=(4.3, 4.4))
    for j, (one, name) in enumerate(zip(axes, plant.outputs, strict=True)):
        _draw_guides(one)
        if lines is not None:
            _draw_line(one, lines.ell[j], lines.alpha[j])
        _draw_curve(one, curves[:, j])
        margins = report.loops[j] if report.stable else None
        if margins is not None and np.isfinite(margins.crossover):
            point = loop.at(np.array([margins.crossover])).equivalent_loops[0, j]
            where = f"crossover {margins.crossover:.3g} rad/{label(plant.time_unit)}"
            one.plot(point.real, point.imag, "o", color=_CURVE_COLOUR, ms=5, label=where)
        one.set_title(f"Loop {label(name)}\n{_summary(report, margins)}", fontsize=10)
        _zoom(one, margins)
        one.set(xlabel="Real part", ylabel="Imaginary part")
        one.legend(loc="upper left", fontsize=7.5, framealpha=0.85)
    return figure


def _draw_guides(ax: Axes) -> None:
    circle = np.exp(1j * np.linspace(0, 2 * np.pi, 200))
    ax.axhline(0, color=GUIDE_COLOUR, lw=0.6)
    ax.axvline(0, color=GUIDE_COLOUR, lw=0.6)
    ax.plot(circle.real, circle.imag, ":", color=GUIDE_COLOUR, lw=1, label="unit circle")
    ax.plot(-1, 0, "+", color=LIMIT_COLOUR, ms=11, mew=2, label="critical point")


def _draw_line(ax: Axes, ell: float, alpha: float) -> None:
    along = 100 * np.exp(1j * np.radians(alpha))
    corners = ell - 1 + np.array([-along, along, along + 1j * along, 1j * along - along])
    ax.fill(corners.real, corners.imag, color=LIMIT_COLOUR, alpha=0.06, lw=0)
    text = f"margin line, ℓ = {ell:.3g}, α = {alpha:.3g}°"
    ax.plot(corners[:2].real, corners[:2].imag, "--", color=LIMIT_COLOUR, lw=1.2, label=text)


def _draw_curve(ax: Axes, curve: ComplexArray) -> None:
    # Far points are left out, so that a pole on the axis draws no line across the plot.
    curve = np.where(np.abs(curve) < 1e3, curve, np.nan)
    ax.plot(curve.real, curve.imag, color=_CURVE_COLOUR, lw=1.4, label="equivalent loop")
    inside = np.flatnonzero(np.abs(curve[:-1]) < 0.75)
    if inside.size and inside[0]:
        tail, head = curve[inside[0]], curve[inside[0] + 1]
        arrow = {"arrowstyle": "-|>", "color": _CURVE_COLOUR, "shrinkA": 0, "shrinkB": 0}
        ax.annotate("", (head.real, head.imag), (tail.real, tail.imag), arrowprops=arrow)


def _summary(report: Report, margins: LoopMargins | None) -> str:
    if margins is None:
        return "stability undecided" if report.stable is None else "the closed loop is UNSTABLE"
    return (
        f"GM {margins.gain_margin:.3g}, PM {margins.phase_margin:.3g}°, "
        f"modulus {margins.modulus_margin:.3g}"
    )


def _zoom(ax: Axes, margins: LoopMargins | None) -> None:
    """Show the unit circle, and the crossing left of -1 if there is one nearby."""
    size = 1.3 if margins is not None else 2.5
    if margins is not None and margins.lower_gain_margin > 0.2:
        size = max(size, 1.15 / margins.lower_gain_margin - 0.25)
    ax.set(xlim=(-size - 0.25, size - 0.15), ylim=(-size - 0.1, size), aspect="equal")
