"""The classical margins that a linear margin guarantees."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from freqtune.present.plots.canvas import LIMIT_COLOUR, panels
from freqtune.tuning.linear_margin import LinearMargin

_LEVELS = {
    "gain_margin": ("Gain margin at least", [1.5, 2, 2.5, 3, 4, 6, 10]),
    "phase_margin": ("Phase margin at least (degrees)", [10, 20, 30, 40, 50, 60, 70, 80]),
    "modulus_margin": ("Modulus margin at least", [0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9]),
}


def margin_bounds(margin: LinearMargin | None = None, ax: Any = None) -> Figure:
    """Contours of the three guaranteed margins over ell and alpha, with `margin` marked."""
    ell, alpha = np.meshgrid(np.linspace(0.3, 0.95, 80), np.linspace(30, 90, 61))
    everywhere = LinearMargin(ell.ravel(), alpha.ravel())
    figure, axes = panels(ax, 3)
    for one, (name, (title, levels)) in zip(axes, _LEVELS.items(), strict=True):
        values = getattr(everywhere, name).reshape(ell.shape)
        one.clabel(one.contour(ell, alpha, values, levels, colors="C0"), fmt="%g", fontsize=8)
        one.set(title=title, xlabel="ℓ", ylabel="α (degrees)")
        if margin is not None:
            one.plot(margin.ell, margin.alpha, "o", color=LIMIT_COLOUR)
    return figure
