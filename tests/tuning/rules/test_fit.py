import numpy as np
import pytest

import freqtune as ft


def test_tends_to_chens_formula_as_the_band_shrinks():
    plant = ft.load_plant("isp_reactor")
    chen = ft.tune_centralized_pi(plant, lambda_=[0.17, 0.6]).controller
    fitted = ft.tune_fit(plant, lambda_=[0.17, 0.6], band=1e-3).controller
    assert fitted.kp == pytest.approx(chen.kp, rel=1e-4)
    assert fitted.ki == pytest.approx(chen.ki, rel=1e-4)


def test_finds_the_exact_controller_where_there_is_one():
    gain = np.array([[2, 1], [-1, 3]])
    pid = ft.tune_fit(ft.Plant.from_tables(gain, 5), lambda_=[1, 2], form="pid").controller
    assert pid.ki == pytest.approx(np.linalg.inv(gain) / [1, 2])
    assert pid.kp == pytest.approx(5 * pid.ki)
    assert not pid.kd.any()


def test_comes_nearer_to_the_target_than_chens_formula():
    plant, omega = ft.load_plant("wood_berry"), np.linspace(1e-3, 3, 3000)
    s = 1j * omega[:, None]
    wanted = (np.exp(-np.array([3, 7]) * s) / (6 * s + 1))[:, :, None] * np.eye(2)

    def error(design):
        loop = plant.response(omega) @ design.controller.response(omega)
        return np.linalg.norm((np.linalg.solve(np.eye(2) + loop, loop) - wanted) / s[:, None])

    assert error(ft.tune_fit(plant, lambda_=6)) < error(ft.tune_centralized_pi(plant, lambda_=6))


@pytest.mark.parametrize(
    ("structure", "mask"),
    [("diagonal", [[1, 0], [0, 1]]), ([[True, False], [True, True]], [[1, 0], [1, 1]])],
)
def test_keeps_to_its_structure(structure, mask):
    design = ft.tune_fit(ft.load_plant("wood_berry"), structure=structure, form="pid")
    assert design.report.stable
    for gains in (design.controller.kp, design.controller.ki, design.controller.kd):
        assert (gains != 0).tolist() == mask


def test_twin_inputs_share_the_work():
    pid = ft.tune_fit(ft.Plant.from_tables([[2, 2]], 5), lambda_=1).controller
    assert pid.ki.ravel() == pytest.approx([0.25, 0.25], rel=1e-3)


def test_measured_data_gives_the_models_design():
    plant, omega = ft.load_plant("wood_berry"), np.geomspace(1e-3, 5, 300)
    from_data = ft.tune_fit(ft.Plant.from_response(omega, plant.response(omega)), lambda_=6)
    gains = ft.tune_fit(plant, lambda_=6).controller.kp
    assert np.linalg.norm(from_data.controller.kp - gains) < 0.01 * np.linalg.norm(gains)


@pytest.mark.parametrize(
    "settings",
    [
        {"structure": [[1, 0], [1, 0]]},
        {"structure": [1, 0]},
        {"structure": "upper"},
        {"structure": "full", "pairing": [1, 0]},
        {"band": 0},
        {"band": 1e308},
        {"form": "pid", "tf": 1e308},
    ],
)
def test_refuses_bad_settings(settings):
    with pytest.raises(ft.InputError):
        ft.tune_fit(ft.load_plant("wood_berry"), **settings)
