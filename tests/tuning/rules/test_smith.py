import numpy as np
import pytest

import freqtune as ft
from tests.reference import entry


def assert_matches(design, settings, rel):
    assert np.diag(design.controller.kp) == pytest.approx(settings["kc"], rel=rel)
    for name, values in settings["dead_time_compensator"].items():
        assert np.diag(getattr(design.controller, name)) == pytest.approx(values, rel=1e-5)


@pytest.mark.parametrize("name", ["wardle_wood", "hvac"])
def test_gives_the_recomputed_design_of_aldhandi(name):
    paper = entry("Aldhandi", name, "proposed_from_formula")
    assert_matches(ft.tune_smith(ft.load_plant(name)), paper["settings"], 1e-5)


def test_the_rule_for_moderate_coupling_says_that_it_depends_on_the_time_unit():
    with pytest.warns(ft.FreqtuneWarning, match="depends on the time unit"):
        design = ft.tune_smith(ft.load_plant("isp_reactor"))
    assert_matches(design, entry("Aldhandi", "isp_reactor")["settings"], 2e-3)


def test_a_single_loop_follows_the_delayed_lag_exactly():
    plant = ft.Plant.parse("2 exp(-4s)/(5s+1)")
    omega = np.geomspace(0.01, 10, 30)
    loop = (
        plant.response(omega) @ ft.tune_smith(plant, lambda_=2).controller.response(omega)
    ).ravel()
    assert loop / (1 + loop) == pytest.approx(np.exp(-4j * omega) / (2j * omega + 1))


def test_a_failing_rule_names_a_lambda_that_works():
    plant = ft.Plant.from_tables([[1, 0.5], [0.2, 1]], [[50, 40], [30, 60]], [[10, 20], [10, 10]])
    with pytest.warns(ft.FreqtuneWarning):
        design = ft.tune_smith(plant)
    assert not design.report.stable
    (hint,) = (text for text in design.warnings if "rule fails" in text)
    assert ft.tune_smith(
        plant, lambda_=[float(x) for x in hint.split()[-3].split(",")]
    ).report.stable


def test_negative_relative_gain_is_refused():
    with pytest.raises(ft.InputError, match="positive relative gain"):
        ft.tune_smith(ft.load_plant("depropanizer"))
