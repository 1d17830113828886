"""Every tuner by its name, driven by the plain settings of a command line or a case file."""

import importlib
import inspect
from collections.abc import Callable, Mapping
from typing import Any

from freqtune.errors import InputError
from freqtune.model.arrays import require_choice
from freqtune.model.plant import Plant
from freqtune.tuning.design import Design

_TUNERS = {
    "optimise": "optimise.settings:tune_from_settings",
    "eltf": "eltf.settings:eltf_from_settings",
    "robust-iae": "optimise.settings:robust_iae_from_settings",
    "centralized-pi": "rules.centralized_pi:tune_centralized_pi",
    "ds": "rules.direct_synthesis:tune_ds",
    "imc": "rules.direct_synthesis:tune_imc",
    "etf": "rules.etf:tune_etf",
    "smith": "rules.smith:tune_smith",
    "blt": "rules.blt:tune_blt",
    "moment": "rules.moment:tune_moment",
    "fit": "rules.fit:tune_fit",
}
METHODS = tuple(_TUNERS)


def tuner(method: str) -> Callable[..., Design]:
    """The function behind a method's name."""
    require_choice(method, METHODS, "The method")
    module, name = _TUNERS[method].split(":")
    return getattr(importlib.import_module(f"freqtune.tuning.{module}"), name)


def setting_names(method: str) -> list[str]:
    """What a method can be told. Python's `lambda_` is `lambda` here."""
    return [name.rstrip("_") for name in list(inspect.signature(tuner(method)).parameters)[1:]]


def design_by(method: str, plant: Plant, settings: Mapping[str, Any]) -> Design:
    """Run a method. `design_by(d.method, d.plant, d.settings)` repeats the design d."""
    known = setting_names(method)
    given = {name.rstrip("_"): value for name, value in settings.items() if value is not None}
    for name in given:
        if name not in known:
            takes = f"Its settings are {', '.join(known)}." if known else "It has none."
            raise InputError(f"The method {method} has no setting {name!r}. {takes}")
    return tuner(method)(plant, **{"lambda_" if k == "lambda" else k: v for k, v in given.items()})
