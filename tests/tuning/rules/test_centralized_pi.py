import numpy as np
import pytest

import freqtune as ft
from tests.reference import entry


def dense_gamma(design):
    omega = np.geomspace(1e-4, 100, 20000)
    loop = design.plant.response(omega) @ design.controller.response(omega)
    closed = np.linalg.solve(np.eye(2) + loop, loop)
    return 1 / np.linalg.norm(closed, 2, axis=(1, 2)).max()


@pytest.mark.parametrize("name", ["isp_reactor", "hvac"])
def test_gives_chens_gains(name):
    paper = entry("Chen", name)
    design = ft.tune_centralized_pi(ft.load_plant(name), lambda_=paper["settings"]["lambda"])
    assert design.controller.ki == pytest.approx(np.array(paper["ki"]), abs=5e-5)
    for gain in ("kp", "ki"):
        expected = np.array(paper["recomputed"][gain])
        assert getattr(design.controller, gain) == pytest.approx(expected, rel=1e-6)


def test_second_order_element_has_its_closed_form():
    # Gain 3/4 and residence time 1 + 2/4.
    pid = ft.tune_centralized_pi(ft.Plant.parse("3 exp(-s)/(s^2+2s+4)"), lambda_=2).controller
    assert pid.ki.item() == pytest.approx(4 / 9)
    assert pid.kp.item() == pytest.approx(4 / 3 * (-5 / 18 + 1.5 / 3))


@pytest.mark.parametrize("gamma", [0.8, 0.86, 0.95])
def test_finds_the_lambda_for_a_gamma(gamma):
    design = ft.tune_centralized_pi(ft.load_plant("isp_reactor"), gamma=gamma)
    assert dense_gamma(design) == pytest.approx(gamma, rel=1e-4)
    assert dense_gamma(design) >= gamma * (1 - 1e-6)
    assert design.specifications[0].binding


def test_gamma_of_one_is_within_reach():
    design = ft.tune_centralized_pi(ft.load_plant("wood_berry"), gamma=1)
    assert dense_gamma(design) == pytest.approx(1, abs=1e-5)


def test_says_when_gamma_limits_nothing():
    design = ft.tune_centralized_pi(ft.Plant.parse("2/(5s+1)"), gamma=0.8)
    assert not design.specifications[0].binding
    assert "Every lambda" in design.notes[0]


def test_wide_plant_is_decoupled_at_steady_state():
    plant = ft.Plant.from_tables([[1, 0.5, 0.3], [0.2, 1, -0.4]], 5, [[1, 2, 0], [1, 1, 1]])
    design = ft.tune_centralized_pi(plant, lambda_=3)
    assert plant.static_gain @ design.controller.ki == pytest.approx(np.diag([1 / 5, 1 / 4]))


@pytest.mark.parametrize(
    ("settings", "message"),
    [({"gamma": 1.04}, "above 1"), ({"gamma": 0.8, "lambda_": 1}, "only one")],
)
def test_refuses_impossible_settings(settings, message):
    with pytest.raises(ft.InputError, match=message):
        ft.tune_centralized_pi(ft.load_plant("hvac"), **settings)
