"""Plots. Each takes axes as `ax`, returns the figure and never calls show()."""

import importlib
from typing import Any

_LAZY = {
    "nyquist": "nyquist",
    "history": "history",
    "margin_bounds": "margin_bounds",
    "responses": "responses",
    "frequency": "bode singular_values",
    "robustness": "uncertainty mu",
    "comparison": "comparison",
    "sweep": "contour pareto",
    "mismatch": "envelope",
}


def __getattr__(name: str) -> Any:
    for module, names in _LAZY.items():
        if name in names.split():
            return getattr(importlib.import_module(f"freqtune.present.plots.{module}"), name)
    raise AttributeError(f"module 'freqtune.plot' has no attribute {name!r}")
