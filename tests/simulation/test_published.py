"""The papers' scenarios, against printed figures and independently recomputed ones."""

import numpy as np
import pytest
from pytest import approx

import freqtune as ft
from tests.reference import entry, pid_of


def scenario_of(plant, step_times, horizon, load_time=None, load=0, setpoint_filter=0, **_):
    loads = [ft.Step(k, load_time, load) for k in range(plant.shape[1]) if load]
    setpoints = [ft.Step(k, time) for k, time in enumerate(step_times)]
    return ft.Scenario(horizon, setpoints=setpoints, loads=loads, setpoint_filter=setpoint_filter)


def each_iae(plant, controller, horizon, **options):
    scenarios = ft.Scenario.each_setpoint(plant, horizon, **options)
    return [ft.simulate(plant, controller, one).iae.sum() for one in scenarios]


# The reactor's total variation is from Euler steps of 5e-4 and 2.5e-4, extrapolated to zero.
@pytest.mark.parametrize(
    ("name", "moved"), [("isp_reactor", [1.5612, 1.5543]), ("depropanizer", [7.59, 0.981, 15.67])]
)
def test_garrido(name, moved):
    case, plant = entry("Garrido", name), ft.load_plant(name)
    exact, printed = case["recomputed"], case["published"]
    pid = pid_of(exact, np.abs(np.array(exact["kd"]) / exact["kp"]) / 20)
    run = ft.simulate(plant, pid, scenario_of(plant, **case["scenario"]))
    assert run.iae == approx(exact["iae"], rel=1e-3)
    assert run.iae == approx(printed["iae"], rel=2e-3)
    assert run.total_variation == approx(moved, rel=1e-3)
    assert run.total_variation_after_start == approx(printed["total_variation"], rel=1e-2)


@pytest.mark.parametrize("name", ["proposed", "ERGA", "RGA", "RNGA"])
def test_chen(name):
    case, plant = entry("Chen", "isp_reactor", name), ft.load_plant("isp_reactor")
    scenario, exact = scenario_of(plant, **case["scenario"]), case["recomputed"]
    for suffix, one in (("", plant), ("_plus40", plant.perturbed(gain=1.4, delay=1.4))):
        run = ft.simulate(one, pid_of(case), scenario)
        assert run.iae.sum() == approx(exact[f"iae{suffix}"], rel=1e-3)
        assert run.itae_restarted.sum() == approx(exact[f"itae{suffix}"], rel=1e-3)


@pytest.mark.parametrize(
    ("name", "iae"),
    [
        ("wood_berry", 43.95),
        ("vinante_luyben", 10.88),
        ("wardle_wood", 214.0),
        ("ogunnaike_ray", 464.6),
        ("hvac", 415.5),
    ],
)
def test_memon(name, iae):
    case = entry("Memon", name, "ETF")
    found = each_iae(ft.load_plant(name), pid_of(case), case["scenario"]["horizon"])
    assert sum(found) == approx(iae, rel=1e-3)


def test_aldhandi_with_the_dead_time_compensator():
    model = [32.3003, 8.1844], [3.5368, 1.3932], [0.1547, 0.3094]
    smith = ft.SmithPredictor(pid_of(entry("Aldhandi", "isp_reactor")), *model)
    plant = ft.load_plant("isp_reactor")
    for factor, iae in ((1, 3.520), (1.1, 4.429), (0.9, 2.900)):
        changed = plant.perturbed(gain=factor, lag=factor, delay=factor)
        assert sum(each_iae(changed, smith, 15)) == approx(iae, rel=1e-3)


@pytest.mark.parametrize("name", ["depropanizer", "ding_luyben", "alatiqi"])
def test_taiwo(name):
    case, plant = entry("Taiwo", name, "published final"), ft.load_plant(name)
    loads = [ft.Step(k, 2000, 0.1) for k in range(3) if name == "depropanizer"]
    found = each_iae(plant, pid_of(case), case["scenario"]["horizon"], loads=loads)
    assert found == approx(case["recomputed"]["iae"], rel=1e-3)


def test_taiwo_disturbances():
    case, plant = entry("Taiwo", "ding_luyben", "published final"), ft.load_plant("ding_luyben")
    scenarios = [ft.Scenario(100, disturbances=[ft.Step(name)]) for name in ("Z1", "Z2")]
    found = [ft.simulate(plant, pid_of(case), one).iae.sum() for one in scenarios]
    assert found == approx(case["recomputed"]["iae_unit_disturbance_T100"], rel=1e-3)
