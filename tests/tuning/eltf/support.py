"""What the ELTF tests share."""

import numpy as np

import freqtune as ft
from scripts.eltf_judge import judge


def checked(plant, ell=0.7, alpha=70, *, truth=None, **options):
    """A design that the brute-force judge has found stable and within its lines."""
    design = ft.tune_eltf(plant, ft.LinearMargin(ell, alpha), **options)
    verdict = judge(truth or plant, design.controller, ell, alpha)
    assert verdict.unstable_poles == 0
    assert verdict.excess.max() <= 1e-3
    assert all(line.met for line in design.specifications)
    assert design.history[-1].controller == design.controller
    return design


def is_fast(design):
    return all(step.stage == "LP" for step in design.history)


def assert_same_gains(found, expected, tolerance):
    for term in ("kp", "ki", "kd"):
        wanted = getattr(expected, term)
        np.testing.assert_allclose(getattr(found, term), wanted, atol=tolerance * abs(wanted).max())
