"""Plants known only as a function or as measured data."""

import numpy as np
import pytest
from pytest import approx
from scipy.special import erfc, erfcx

import freqtune as ft
from tests.reference import entry, pid_of
from tests.simulation.test_simulate import parse, step


def measured(plant, low, high, noise=0.0, **options):
    omega = np.geomspace(low, high, 400)
    values = plant.response(omega)
    scatter = noise * np.random.default_rng(0).normal(size=values.shape)
    return ft.Plant.from_response(omega, values * (1 + scatter), **options)


def test_diffusion_in_open_loop():
    run = ft.simulate(parse("exp(-sqrt(s))"), ft.PID(0, 0), ft.Scenario(20, loads=[ft.Step(0)]))
    assert run.outputs[1:, 0] == approx(erfc(0.5 / np.sqrt(run.time[1:])), abs=2e-4)


def test_a_half_integrator_in_closed_loop():
    run = ft.simulate(parse("1/(sqrt(s)+1)"), ft.PID(1, 0), step(10))
    times = np.geomspace(1e-3, 10, 20)
    assert run.at(times)[0][:, 0] == approx((1 - erfcx(2 * times**0.5)) / 2, abs=3e-4)


@pytest.mark.parametrize("horizon", [300, 1e5])
def test_measured_wood_berry_has_the_iae_of_the_model(horizon):
    plant = measured(ft.load_plant("wood_berry"), 1e-4, 20)
    pid = pid_of(entry("Memon", "wood_berry", "IMC"))
    runs = [ft.simulate(plant, pid, one) for one in ft.Scenario.each_setpoint(plant, horizon)]
    assert sum(run.iae.sum() for run in runs) == approx(48.18, rel=1e-3)
    assert "measured data" in runs[0].notes[0]


@pytest.mark.parametrize(
    ("model", "pid", "poles"),
    [("exp(-s)/s", ft.PID(0.3, 0.01), 0), ("2 exp(-0.1s)/(s-1)", ft.PID(2, 0.2), 1)],
)
def test_integrating_and_unstable_plants(model, pid, poles):
    model = parse(model)
    function = ft.Plant.from_function(lambda s: model.dynamics.evaluate(np.atleast_1d(s))[:, 0, 0])
    for plant in (function, measured(model, 1e-4, 100, unstable_poles=poles)):
        run = ft.simulate(plant, pid, ft.Scenario(500, loads=[ft.Step(0, 2)]))
        assert run.iae == approx(1 / pid.ki[0], rel=1e-3)


def test_a_narrow_band_warns():
    with pytest.warns(ft.FreqtuneWarning) as caught:
        ft.simulate(measured(parse("exp(-s)/(5s+1)"), 1e-3, 1.5), ft.PID(2, 0.4), step(100))
    assert "The IAE may be" in str(caught[0].message)


@pytest.mark.filterwarnings("ignore::freqtune.FreqtuneWarning")
def test_noise_in_the_data_is_pointed_out():
    plant = measured(parse("exp(-s)/(5s+1)"), 1e-3, 30, noise=0.05)
    assert "nois" in str(ft.simulate(plant, ft.PID(2, 0.4), step(100)))
