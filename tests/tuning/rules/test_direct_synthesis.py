import numpy as np
import pytest

import freqtune as ft
from tests.reference import entry


def gains(design):
    return [getattr(design.controller, name).item() for name in ("kp", "ki", "kd")]


@pytest.mark.parametrize(
    "name", ["wood_berry", "vinante_luyben", "wardle_wood", "hvac", "ogunnaike_ray"]
)
@pytest.mark.parametrize(("column", "tuner"), [("DS", "tune_ds"), ("IMC", "tune_imc")])
def test_gives_the_recomputed_gains_of_memon(name, column, tuner):
    paper = entry("Memon", name, column)
    design = getattr(ft, tuner)(ft.load_plant(name), lambda_=paper["settings"]["tau_c"])
    for gain in ("kp", "ki", "kd"):
        expected = np.array(paper["recomputed"][gain])
        assert getattr(design.controller, gain) == pytest.approx(expected, rel=1e-6)


def test_second_order_element_gets_a_filtered_pid():
    plant = ft.Plant.parse("2 exp(-s)/((4s+1)(s+1))")
    design = ft.tune_ds(plant, lambda_=1.5)
    assert gains(design) == pytest.approx([1, 0.2, 0.8])
    assert design.controller.tf.item() == pytest.approx(0.8 / 20)
    assert ft.tune_ds(plant, lambda_=1.5, tf=0).controller.tf.item() == 0
    assert gains(ft.tune_ds(plant, lambda_=1.5, form="pi")) == pytest.approx([1, 0.2, 0])


def test_imc_factors_out_an_inverse_response_where_ds_fits():
    plant = ft.Plant.parse("2 (1-3s) exp(-s)/((2s+1)(5s+1))")
    imc, ds = ft.tune_imc(plant, lambda_=6), ft.tune_ds(plant, lambda_=6)
    assert gains(imc) == pytest.approx(np.array([7, 1, 10]) / (2 * (6 + 1 + 3)))
    assert "factored out" in imc.notes[0]
    assert "was fitted" in ds.notes[0]


def test_imc_factors_out_complex_zeros():
    plant = ft.Plant.parse("(s^2 - s + 1)/((2s+1)(5s+1)) * 1/(0.001s+1)")
    assert ft.tune_imc(plant, lambda_=9).controller.ki.item() == pytest.approx(0.1, rel=1e-3)


def test_integrating_element_gets_the_textbook_pid():
    # Chien and Fruehauf: Kc = (2 lambda + T + L)/(k (lambda + L)^2), Ti = 2 lambda + T + L.
    design = ft.tune_imc(ft.Plant.parse("0.2 exp(-s)/(s(3s+1))"), lambda_=4)
    assert gains(design) == pytest.approx([12 / 5, 1 / 5, 27 / 5])
    assert design.report.stable


@pytest.mark.parametrize("kind", ["function", "data"])
def test_a_fit_recovers_a_hidden_model_and_gives_its_error(kind):
    def g(s):
        return -2 * np.exp(-s) / ((4 * s + 1) * (s + 1))

    omega = np.geomspace(1e-3, 10, 150)
    plant = (
        ft.Plant.from_function(g)
        if kind == "function"
        else ft.Plant.from_response(omega, g(1j * omega))
    )
    design = ft.tune_ds(plant, lambda_=1.5)
    assert gains(design) == pytest.approx([-1, -0.2, -0.8], rel=2e-3)
    assert "RMS error of 0.0 %" in design.notes[0]


def test_noise_is_not_taken_for_a_second_lag():
    omega = np.geomspace(1e-3, 5, 200)
    noise = np.random.default_rng(1).normal(0, 0.02, (2, 200))
    data = ft.Plant.parse("2 exp(-s)/(9s+1)").response(omega)[:, 0, 0] * (
        1 + noise[0] + 1j * noise[1]
    )
    design = ft.tune_imc(ft.Plant.from_response(omega, data), lambda_=4)
    assert gains(design) == pytest.approx([0.9, 0.1, 0], rel=0.03)


def test_a_poor_fit_is_a_warning():
    with pytest.warns(ft.FreqtuneWarning, match="poor fit"):
        ft.tune_ds(ft.Plant.parse("(3s+1) exp(-s)/(s+1)"))


def test_double_integrator_is_refused():
    with pytest.raises(ft.InputError, match="single integrator"):
        ft.tune_imc(ft.Plant.parse("1/s^2"))


def test_a_first_order_fit_is_near_the_half_rule():
    """Skogestad's rule gives half of the second lag to the first, and half to the delay."""
    model = ft.tune_smith(ft.Plant.parse("exp(-2s)/((40s+1)(12s+1))")).controller
    assert (model.lag.item(), model.delay.item()) == pytest.approx((46, 8), rel=0.35)
    assert model.lag.item() == pytest.approx(46, rel=0.1)
