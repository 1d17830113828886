"""The ELTF method from the plain settings of a command line or a case file."""

from typing import Any

from freqtune.model.plant import Plant
from freqtune.tuning.design import Design
from freqtune.tuning.eltf.grid import grid_from_setting
from freqtune.tuning.eltf.tune import tune_eltf
from freqtune.tuning.linear_margin import LinearMargin, margin_from_settings
from freqtune.tuning.plain import start_from


def eltf_from_settings(
    plant: Plant,
    *,
    ell: Any = None,
    alpha: Any = None,
    gain_margin: Any = None,
    phase_margin: Any = None,
    modulus_margin: Any = None,
    form: Any = "pid",
    decoupling: str = "all",
    as_published: bool = False,
    solver: str = "highs",
    start: Any = None,
    omega: Any = None,
    tf: Any = None,
    max_crossover: Any = None,
    max_gain: Any = None,
) -> Design:
    """`omega` may be a table of low, high and points, and `start` a table of gains."""
    margin = margin_from_settings(ell, alpha, gain_margin, phase_margin, modulus_margin)
    return tune_eltf(
        plant,
        margin or LinearMargin(),
        form=form,
        omega=grid_from_setting(omega),
        as_published=as_published,
        solver=solver,
        decoupling=decoupling,
        start=start_from(start),
        tf=tf,
        max_crossover=max_crossover,
        max_gain=max_gain,
    )
