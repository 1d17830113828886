import numpy as np
import pytest

import freqtune as ft

TABLE = {
    "wood_berry": ([0.375, -0.075], [8.29, 23.6]),
    "vinante_luyben": ([-1.07, 1.97], [7.1, 2.58]),
    "wardle_wood": ([27.4, -13.2], [41.4, 52.9]),
    "ogunnaike_ray": ([1.517, -0.296, 2.65], [16.3, 17.9, 6.57]),
    "tyreus": ([-11.26, -3.52, -0.182], [7.09, 14.5, 15.1]),
}


@pytest.mark.filterwarnings("ignore:The RGA speaks")
@pytest.mark.parametrize("name", TABLE)
def test_gives_the_known_gains_at_two_decibels_for_each_loop(name):
    plant = ft.load_plant(name)
    pid, count = ft.tune_blt(plant).controller, plant.shape[0]
    assert np.diag(pid.kp) == pytest.approx(TABLE[name][0], rel=7e-3)
    assert np.diag(pid.kp) / np.diag(pid.ki) == pytest.approx(TABLE[name][1], rel=4e-3)
    omega = np.geomspace(1e-3, 10, 20000)
    w = np.linalg.det(np.eye(count) + plant.response(omega) @ pid.response(omega)) - 1
    assert 20 * np.log10(np.abs(w / (1 + w)).max()) == pytest.approx(2 * count, abs=2e-3)


def test_starts_from_the_ultimate_point():
    # Ku = 8 and Pu = 2 pi/sqrt(3); the product Kc Ti does not depend on F.
    pid = ft.tune_blt(ft.Plant.parse("1/(s+1)^3")).controller
    assert pid.kp.item() ** 2 / pid.ki.item() == pytest.approx(8 * 2 * np.pi / 3**0.5 / 2.64)


def test_needs_an_ultimate_gain():
    with pytest.raises(ft.UnboundedError, match="180 degrees"):
        ft.tune_blt(ft.Plant.parse("1/((s+1)(2s+1))"))
