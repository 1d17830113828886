"""The promise of tune_eltf: stable, within its lines, and with no integral gain given away."""

import subprocess
import sys
from pathlib import Path

import control
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import freqtune as ft
from scripts.eltf_judge import best_by_slsqp, integral_gains, judge, mean_integral_gain
from scripts.random_plants import coupled_plant
from tests.analysis import oracle
from tests.reference import BENCHMARKS
from tests.tuning.eltf.support import assert_same_gains, checked, is_fast

parse, tables, function = ft.Plant.parse, ft.Plant.from_tables, ft.Plant.from_function
COUPLED = [[1, 0.5], [0.4, 1]]
AWKWARD = {
    "resonant": parse("exp(-s)/((0.01s^2+0.0002s+1)(5s+1))"),
    "antiresonant": parse("(s^2+0.02s+1)exp(-0.2s)/((0.25s^2+0.02s+1)(3s+1))"),
    "resonant matrix": parse(
        [
            ["exp(-s)/(s^2+0.1s+1)", "0.5exp(-2s)/(4s+1)"],
            ["0.3(s^2+0.01s+4)exp(-s)/(s+1)^3", "2exp(-0.5s)/(0.1s^2+0.01s+1)"],
        ]
    ),
    "inverse response": parse("(1-3s)/((s+1)(2s+1))"),
    "all-pass": parse("(1-s)/(s+1)"),
    "pure delay": parse("2exp(-3s)"),
    "lead-lag": parse("(3s+1)exp(-s)/(s+1)"),
    "pure delays": tables([[1, 0.5], [-0.4, 1]], 0, [[1, 2.3], [0.7, 1.5]]),
    "delay-dominant": parse("exp(-100s)/(0.1s+1)"),
    "lag-dominant": tables(COUPLED, [[1000, 800], [500, 2000]], [[0.01, 0.03], [0.02, 0.01]]),
    "unequal delays": tables(COUPLED, [[5, 8], [5, 2]], [[100, 0.1], [0.1, 0.05]]),
    "triangular": tables([[1, 5, 2], [0, 1, 3], [0, 0, 2]], 5, [[1, 2, 3], [0, 1, 1], [0, 0, 4]]),
    "ill-conditioned": tables([[87.8, -86.4], [108.2, -109.6]], 75, 1),
    "high order": parse("1/(s+1)^20"),
    "recycle": parse("(1-0.8exp(-5s))exp(-s)/(3s+1)"),
    "diffusion": function(lambda s: np.exp(-np.sqrt(s))),
    "delay as a function": function(lambda s: np.exp(-s)),
    "python-control": ft.Plant.from_control(control.tf([1], [1, 3, 3, 1]), delay=0.5),
}


@pytest.mark.parametrize("seed", range(12))
def test_the_judge_counts_poles_as_pade_eigenvalues_do(seed):
    elements, pid = oracle.random_lags(np.random.default_rng(seed), 2)
    pid = ft.PID(2 * pid.kp, 2 * pid.ki)
    poles = oracle.closed_loop_poles(oracle.lag_system(*elements), pid)
    assert judge(tables(*elements), pid).unstable_poles == oracle.unstable_count(poles)


def test_the_judge_finds_how_far_a_line_is_passed():
    # 0.5 exp(-s)/s starts on the vertical through -0.5.
    verdict = judge(parse("exp(-s)"), ft.PID(0, 0.5), 0.7, 90)
    assert verdict.excess == pytest.approx([0.2], abs=1e-6)
    assert not verdict.good


@pytest.mark.parametrize("name", [*BENCHMARKS, *AWKWARD])
def test_pi_and_pid_keep_the_promise_and_pid_is_stronger(name):
    plant = AWKWARD.get(name) or ft.load_plant(name)
    pi, pid = (checked(plant, form=form) for form in ("pi", "pid"))
    assert not pi.controller.kd.any()
    assert mean_integral_gain(plant, pid.controller) > mean_integral_gain(plant, pi.controller)
    assert all(any(line.binding for line in design.specifications) for design in (pi, pid))
    assert is_fast(pid) or name not in ("isp_reactor", "depropanizer", "wood_berry")


def test_a_column_that_is_starved_by_the_others_gets_its_gain_back():
    plant = coupled_plant(3, 37)
    pi, pid = (mean_integral_gain(plant, checked(plant, form=f).controller) for f in ("pi", "pid"))
    assert pid > pi


@pytest.mark.parametrize(("ell", "alpha"), [(0.05, 5), (0.05, 90), (0.98, 5), (0.98, 90)])
@pytest.mark.parametrize("form", ["pi", "pid"])
def test_extreme_lines(ell, alpha, form):
    checked(ft.load_plant("wood_berry"), ell, alpha, form=form)


def test_the_report_shows_at_least_the_guaranteed_margins():
    margin = ft.LinearMargin([0.64, 0.72], [79, 85])
    design = checked(ft.load_plant("isp_reactor"), margin.ell, margin.alpha)
    for name in ("gain_margin", "phase_margin", "modulus_margin"):
        found = np.array([getattr(loop, name) for loop in design.report.loops])
        assert (found >= 0.997 * getattr(margin, name)).all()


def test_a_pure_delay_has_the_gain_of_its_closed_form():
    # With kp all but forbidden, ki exp(-s)/s reaches furthest left at zero frequency, at -ki.
    design = checked(parse("exp(-s)"), 0.6, 90, form="pi", max_gain=1e-9)
    assert design.controller.ki.item() == pytest.approx(0.4, abs=1e-3)


@pytest.mark.parametrize(
    ("name", "form"), [("wood_berry", "pi"), ("isp_reactor", "pid"), ("ogunnaike_ray", "pi")]
)
def test_an_independent_optimiser_finds_little_more_gain(name, form):
    plant = ft.load_plant(name)
    pid = ft.tune_eltf(plant, form=form).controller
    assert mean_integral_gain(plant, pid) == pytest.approx(best_by_slsqp(plant, pid, form), 0.02)


def test_freeing_kp_and_kd_raises_the_reactors_integral_gains_by_half():
    plant = ft.load_plant("isp_reactor")
    freed, tied = (checked(plant, decoupling=d).controller for d in ("integral", "all"))
    assert (integral_gains(plant, freed) > 1.5 * integral_gains(plant, tied)).all()


@pytest.mark.parametrize("name", ["wardle_wood", "ogunnaike_ray"])
def test_freeing_kp_never_lowers_the_integral_gain(name):
    plant = ft.load_plant(name)
    freed, tied = (checked(plant, form="pi", decoupling=d).controller for d in ("integral", "all"))
    assert mean_integral_gain(plant, freed) >= 0.999 * mean_integral_gain(plant, tied)


@pytest.mark.parametrize(
    ("ell", "alpha", "options", "fast"),
    [
        (0.7, 70, {}, True),
        (0.7, 70, {"decoupling": "none", "form": "pi"}, True),
        (0.05, 90, {"form": "pi"}, False),
        (0.7, 70, {"as_published": True, "form": "pi", "omega": np.logspace(-4, 1, 400)}, True),
    ],
)
@settings(max_examples=5)
@given(powers=st.lists(st.floats(-6, 6), min_size=5, max_size=5), flip=st.booleans())
def test_units_do_not_change_the_design(ell, alpha, options, fast, powers, flip):
    gain = np.array([[12.8, -18.9], [6.6, -19.4]])
    lag, delay = np.array([[16.7, 21], [10.9, 14.4]]), np.array([[1, 3], [7, 3]])
    time, y, u = np.split(10 ** np.array(powers) * [1, 1, 1 - 2 * flip, 1 - 2 * flip, 1], [1, 3])
    margin = ft.LinearMargin(ell, alpha)
    plain = ft.tune_eltf(tables(gain, lag, delay), margin, **options)
    if "omega" in options:
        options = options | {"omega": options["omega"] / time}
    other = tables(y[:, None] * gain * u, lag * time, delay * time)
    pid, back = ft.tune_eltf(other, margin, **options).controller, u[:, None] * y
    assert is_fast(plain) == fast
    found = ft.PID(pid.kp * back, pid.ki * back * time, pid.kd * back / time)
    assert_same_gains(found, plain.controller, 1e-4)


def test_a_sample_of_the_success_rate():
    script = Path(__file__).parents[3] / "scripts" / "eltf_success_rate.py"
    options = "--plants", "5", "--slsqp", "1", "--no-benchmarks"
    run = subprocess.run([sys.executable, script, *options], capture_output=True, text=True)
    assert run.returncode == 0, run.stdout + run.stderr
    rows = [line.split()[2:5] for line in run.stdout.splitlines() if "all random" in line]
    assert rows == [["pi", "5", "100.0%"], ["pid", "5", "100.0%"]]
