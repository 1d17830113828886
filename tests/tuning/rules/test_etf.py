import numpy as np
import pytest

import freqtune as ft
from tests.reference import entry


@pytest.mark.parametrize(
    "name", ["wood_berry", "vinante_luyben", "wardle_wood", "hvac", "ogunnaike_ray"]
)
def test_gives_the_recomputed_gains_of_memon(name):
    paper = entry("Memon", name, "ETF")
    design = ft.tune_etf(ft.load_plant(name), gain_margin=paper["settings"]["gain_margin"])
    for gain in ("kp", "ki", "kd"):
        expected = np.array(paper["recomputed"][gain])
        assert getattr(design.controller, gain) == pytest.approx(expected, rel=1e-4)


def test_relative_gain_below_one_raises_the_effective_gain():
    # Equal lags make the ERGA equal to the RGA, which is 1/(1 + 0.25).
    plant = ft.Plant.from_tables([[2, -1], [1, 2]], 5, 1)
    pid = ft.tune_etf(plant, gain_margin=4).controller
    assert np.diag(pid.ki) == pytest.approx(np.pi * 0.8 / (2 * 4 * 2))


@pytest.mark.parametrize("element", ["3 exp(-2s)/(7s+1)", "exp(-s)/((4s+1)(s+1))", "2 exp(-3s)"])
def test_a_single_loop_has_exactly_the_gain_margin(element):
    design = ft.tune_etf(ft.Plant.parse(element), gain_margin=3, tf=0)
    assert design.report.loops[0].gain_margin == pytest.approx(3)


def test_element_without_bandwidth_falls_back_on_the_rga():
    plant = ft.Plant.parse([["exp(-s)/(5s+1)", "0.1 exp(-s)"], ["0.1/(s+1)", "exp(-s)/(5s+1)"]])
    with pytest.warns(ft.FreqtuneWarning, match="in place of the ERGA"):
        assert np.diag(ft.tune_etf(plant, gain_margin=5).controller.ki) == pytest.approx(np.pi / 10)


def test_refusals():
    with pytest.raises(ft.UnboundedError, match="has none"):
        ft.tune_etf(ft.Plant.parse("1/(s+1)"))
    with pytest.raises(ft.InputError, match="above 1"):
        ft.tune_etf(ft.load_plant("hvac"), gain_margin=1)
