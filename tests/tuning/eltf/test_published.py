import numpy as np
import pytest

import freqtune as ft
from freqtune.tuning.eltf.published import published_grid, published_margins
from scripts.eltf_judge import judge
from tests.reference import entry, pid_of

EXAMPLES = "isp_reactor", "depropanizer"


def as_published(name, **options):
    paper = entry("Garrido", name)["settings"]
    margin = ft.LinearMargin(paper["ell"], paper["alpha"])
    with pytest.warns(ft.FreqtuneWarning, match="breaks its specification"):
        return ft.tune_eltf(
            ft.load_plant(name), margin, form=paper["form"], as_published=True, **options
        )


@pytest.mark.parametrize(("name", "passes"), [("isp_reactor", 4), ("depropanizer", 5)])
def test_the_gains_and_margins_of_the_paper(name, passes):
    paper, design = entry("Garrido", name), as_published(name)
    for term in ("kp", "ki", "kd"):
        np.testing.assert_allclose(
            getattr(design.controller, term), paper["recomputed"][term], 0.01
        )
    assert design.converged
    assert len(design.history) == passes
    margins = published_margins(design.plant, design.controller)
    for figure in ("phase_margin", "modulus_margin"):
        found = [getattr(loop, figure) for loop in margins]
        np.testing.assert_allclose(found, paper["published"][figure], 0.01)
        np.testing.assert_allclose(found, paper["recomputed"][figure], 0.002)
    found = [loop.crossover for loop in margins]
    assert name != "isp_reactor" or found == pytest.approx(paper["recomputed"]["crossover"], 0.005)
    # The tables give the gain margin at the first phase crossing.
    found = [loop.phase_crossings[0].gain_margin for loop in margins]
    np.testing.assert_allclose(found, paper["published"]["gain_margin"], 0.015)


@pytest.mark.parametrize("name", EXAMPLES)
def test_the_default_grid_is_the_papers(name):
    expected = np.logspace(*entry("Garrido", name)["settings"]["omega_log10"], 1000)
    np.testing.assert_allclose(published_grid(ft.load_plant(name).dynamics), expected)


@pytest.mark.parametrize("start", ["zero", "plant", "integral"])
def test_every_start_leads_to_the_same_gains(start):
    expected = pid_of(entry("Garrido", "isp_reactor")["recomputed"])
    design = as_published("isp_reactor", start=start)
    np.testing.assert_allclose(design.controller.kp, expected.kp, 0.01)
    np.testing.assert_allclose(design.controller.ki, expected.ki, 0.01)
    # The paper's stopping rule ends the passes while kd still swings by this much.
    np.testing.assert_allclose(design.controller.kd, expected.kd, 0.02)
    assert design.history[-1].cost < 0.01 < design.history[0].cost


@pytest.mark.parametrize("name", EXAMPLES)
def test_the_broken_lines_are_reported_as_they_are(name):
    design = as_published(name)
    ell, alpha = design.settings["ell"], design.settings["alpha"]
    excess = judge(design.plant, design.controller, ell, alpha).excess
    assert [line.met for line in design.specifications] == (excess <= 1e-3).tolist()
    broken = [line.limit - line.achieved for line in design.specifications if not line.met]
    assert broken == pytest.approx(excess[excess > 1e-3], abs=1e-4)
    assert len(broken) == 2


def test_the_report_shows_the_true_margins():
    exact = entry("Garrido", "depropanizer")["recomputed"]["exact_eltf"]
    loops = as_published("depropanizer").report.loops
    for figure, expected in exact.items():
        assert [getattr(loop, figure) for loop in loops] == pytest.approx(expected, 0.003)


def test_an_unstable_result_is_announced():
    with pytest.warns(ft.FreqtuneWarning, match="UNSTABLE"):
        assert not ft.tune_eltf(ft.Plant.parse("2exp(-3s)"), as_published=True).report.stable


def test_a_grid_that_ends_before_the_crossover_is_refused():
    plant = ft.Plant.parse("exp(-0.1s)/(10s+1)")
    with pytest.raises(ft.UnboundedError):
        ft.tune_eltf(plant, as_published=True, form="pi", omega=np.logspace(-3, -1, 100))
