"""The short cuts of the joint search on many loops, against the full computation."""

import numpy as np
import pytest

import freqtune as ft
from freqtune.tuning.eltf import fallback
from freqtune.tuning.eltf.large import LargeProblem
from freqtune.tuning.eltf.tune import task_for
from freqtune.tuning.search.grid import working_grid
from freqtune.tuning.search.problem import Problem
from scripts.eltf_judge import judge, mean_integral_gain
from scripts.random_plants import coupled_plant
from tests.tuning.eltf.support import checked, is_fast

PLANT = coupled_plant(3, 1)


def problems(decoupling):
    task = task_for(PLANT, ft.LinearMargin(), "pid", decoupling, None, 0.5, None)
    omega, tf = working_grid(PLANT.dynamics), np.array([0.1, 0.2, 0.3])
    return [fallback._problem(kind, task, omega, tf) for kind in (LargeProblem, Problem)]


@pytest.mark.parametrize("decoupling", ["all", "integral"])
def test_the_short_gradients_equal_the_full_ones(decoupling):
    short, full = problems(decoupling)
    x = np.random.default_rng(0).uniform(0.02, 0.1, len(full.space.term))
    rows = np.flatnonzero(np.isfinite(full.trial(x).excess))[::7]
    expected = full.trial(x).jacobian(rows)
    np.testing.assert_allclose(short.trial(x).jacobian(rows), expected, 1e-6, 1e-9)


def test_following_the_phase_stops_where_stability_ends():
    short, _ = problems("all")
    trials = [short.trial(np.full(9, gain)) for gain in np.geomspace(0.02, 5, 16)]
    stable = [judge(PLANT, trial.pid).unstable_poles == 0 for trial in trials]
    assert [trial.admissible() for trial in trials] == stable
    assert stable[0]
    assert not stable[-1]


def test_the_short_cuts_reach_the_same_design(monkeypatch):
    plant = ft.load_plant("alatiqi")
    full = mean_integral_gain(plant, ft.tune_eltf(plant, form="pi").controller)
    monkeypatch.setattr(fallback, "MANY_LOOPS", 2)
    design = checked(plant, form="pi")
    assert not is_fast(design)
    assert mean_integral_gain(plant, design.controller) == pytest.approx(full, 0.02)
