"""`ft.tune(plant)` with no specification."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import freqtune as ft
from tests.reference import BENCHMARKS
from tests.tuning.optimise import brute

AWKWARD = {
    "first order": "2/(5s+1)",
    "inverse response": "(1-2s)/(s+1)^3",
    "pure delay": "exp(-s)",
    "feedthrough": "(s+2)/(s+1)",
    "integrator": "0.2 exp(-2s)/s",
    "resonant": "exp(-0.2s)/(s^2+0.1s+1)",
    "ill-conditioned": [["87.8/(75s+1)", "-86.4/(75s+1)"], ["108.2/(75s+1)", "-109.6/(75s+1)"]],
    "right-half-plane zero": [
        ["1.5/(63s+1)", "2.5/((39s+1)(63s+1))"],
        ["2.5/((56s+1)(91s+1))", "1.6/(91s+1)"],
    ],
    "level": [["0.1exp(-s)/s", "-0.05exp(-2s)/(4s+1)"], ["exp(-3s)/(10s+1)", "2exp(-s)/(8s+1)"]],
    "wide": [["4exp(-27s)/(50s+1)", "1.8exp(-28s)/(60s+1)"]],
    "crossed": [["0", "exp(-s)/(5s+1)"], ["2exp(-2s)/(7s+1)", "0.5/(3s+1)"]],
}
LAGS, DELAYS = np.array([[16.7, 21], [10.9, 14.4]]), np.array([[1, 3], [7, 3]])
WOOD_BERRY = ft.load_plant("wood_berry")


def assert_sound(plant, design):
    report = ft.verify(plant, design.controller)
    assert design.converged
    assert brute.is_stable(plant, design.controller)
    assert report.input_disk_margins.multiloop.margin >= 0.5
    assert report.output_disk_margins.multiloop.margin >= 0.5
    assert min(loop.phase_margin for loop in report.loops) > 45
    run = ft.simulate(plant, design)
    assert run.overshoot.max() < 25
    assert np.isfinite(run.settling_time).all()


@pytest.mark.parametrize("name", BENCHMARKS)
def test_benchmarks(name):
    plant = ft.load_plant(name)
    assert_sound(plant, ft.tune(plant, progress=False))


@pytest.mark.parametrize("name", AWKWARD)
def test_awkward_plants(name):
    plant = ft.Plant.parse(AWKWARD[name])
    assert_sound(plant, ft.tune(plant, progress=False))


def test_control_action_is_moderate_where_only_that_limits_the_gain():
    plant = ft.Plant.parse("2 exp(-0.01s)/(100s+1)")
    steady = 1 / 2
    assert ft.simulate(plant, ft.tune(plant)).peak_input.item() == pytest.approx(8 * steady, 0.02)


def test_robustness_trades_speed_for_margin():
    designs = [ft.tune(WOOD_BERRY, robustness=level) for level in ("fast", 0.5, "cautious")]
    scenario = ft.Scenario(200, loads=[ft.Step(0), ft.Step(1, 100)])
    errors = [ft.simulate(WOOD_BERRY, design, scenario).iae.sum() for design in designs]
    margins = [brute.disk_margin_2x2(brute.Loop(WOOD_BERRY, d.controller).Si) for d in designs]
    assert errors == sorted(errors)
    assert margins == sorted(margins)
    assert margins[0] >= 0.5


def test_it_beats_luybens_detuning():
    steps = ft.Scenario.each_setpoint(WOOD_BERRY, 200)
    blt = ft.PID.diagonal([0.375, -0.075], [0.375 / 8.29, -0.075 / 23.6])
    ours, theirs = (
        sum(ft.simulate(WOOD_BERRY, controller, step).iae.sum() for step in steps)
        for controller in (ft.tune(WOOD_BERRY), blt)
    )
    assert ours < 0.5 * theirs


@settings(max_examples=4)
@given(st.lists(st.floats(-4, 4), min_size=5, max_size=5), st.sampled_from(["full", "diagonal"]))
def test_units_do_not_change_the_design(exponents, structure):
    time, *sizes = 10.0 ** np.array(exponents)
    outputs, inputs = np.array(sizes[:2]), np.array(sizes[2:])
    gain = outputs[:, None] * WOOD_BERRY.static_gain / inputs
    other = ft.tune(ft.Plant.from_tables(gain, LAGS * time, DELAYS * time), structure=structure)
    plain = ft.tune(WOOD_BERRY, structure=structure).controller
    for name, power in (("kp", 0), ("ki", 1), ("kd", -1)):
        restored = getattr(other.controller, name) * outputs / inputs[:, None] * time**power
        expected = getattr(plain, name)
        assert restored == pytest.approx(expected, abs=0.01 * np.abs(expected).max())


def test_an_unstable_plant_gets_milder_limits_and_a_warning():
    plant = ft.Plant.parse("exp(-0.2s)/(s-1)")
    with pytest.warns(ft.FreqtuneWarning, match="milder"):
        design = ft.tune(plant)
    assert 1 / np.abs(brute.Loop(plant, design.controller).S - 0.5).max() >= 0.5


def test_gain_bounds_alone_keep_the_default_robustness():
    design = ft.tune(WOOD_BERRY, ft.GainBounds(kp=5), objective=ft.IntegralGain(), form="pi")
    assert design.report.disk_margin >= 0.5
