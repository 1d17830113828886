import numpy as np
import pytest

import freqtune as ft
from freqtune.tuning.rules.moment import moment_pid
from tests.reference import entry


def test_gives_taiwos_start():
    printed = entry("Taiwo", "depropanizer", "IMC start")["published"]
    plant = ft.load_plant("depropanizer")
    pid = ft.tune_moment(plant, lambda_=1000).controller
    assert 1000 * pid.kp == pytest.approx(np.array(printed["V0_inv"]), rel=1e-6)
    assert 1000 * pid.ki == pytest.approx(np.array(printed["G0_inv"]), rel=5e-6)
    assert moment_pid(plant, "0/1", 1000) == pid


def test_0_2_equals_the_solution_of_the_moment_equations():
    plant = ft.load_plant("wood_berry")
    g0, g1, g2 = plant.dynamics.moments(3)
    t = np.linalg.solve(np.block([[g1, g0], [g2, g1]]), -np.vstack([0 * g0, g0]))
    inverse = np.linalg.inv(g0 @ t[:2])
    pid = moment_pid(plant, "0/2", 1)
    assert pid.ki == pytest.approx(t[:2] @ inverse)
    assert pid.kp == pytest.approx(t[2:] @ inverse)
    assert pid.kd == pytest.approx(inverse)
    assert (pid.tf > 0).all()


def test_1_2_inverts_a_plant_of_that_order_exactly():
    plant = ft.Plant.parse("2 (3s+1)/((10s+1)(s+1))")
    omega = np.geomspace(0.01, 100, 9)
    pid = ft.tune_moment(plant, lambda_=4, order="1/2").controller
    assert (plant.response(omega) * pid.response(omega)).ravel() == pytest.approx(1 / (4j * omega))


def test_1_2_says_when_its_inverse_is_unstable():
    design = ft.tune_moment(ft.Plant.parse("exp(-s)/(5s+1)"), order="1/2")
    assert "no stable inverse" in design.notes[0]


def test_an_exact_first_order_plant_gets_no_derivative():
    assert not moment_pid(ft.Plant.parse("0.7/(3.3s+1)"), "1/2", 1).kd.any()


@pytest.mark.parametrize("name", ["ding_luyben", "alatiqi"])
def test_warns_of_the_unstable_starts(name):
    with pytest.warns(ft.FreqtuneWarning, match="UNSTABLE"):
        ft.tune_moment(ft.load_plant(name), lambda_=10)


def test_form_and_order_must_agree():
    plant = ft.load_plant("wood_berry")
    assert ft.tune_moment(plant, form="pid").settings["order"] == "0/2"
    with pytest.raises(ft.InputError, match="does not give"):
        ft.tune_moment(plant, form="pi", order="0/2")
