"""Loops that other libraries are known to get wrong, against closed forms and published values."""

import math

import control as ct
import numpy as np
import pytest
from pytest import approx
from scipy.optimize import brentq, minimize_scalar

import freqtune as ft
from tests.reference import CONTROLLERS, pid_of

BLT = ft.PID.diagonal([0.375, -0.075], [0.375 / 8.29, -0.075 / 23.6])


def judged(plant, kp=1, ki=0, kd=0, tf=0):
    return ft.verify(ft.Plant.parse(plant), ft.PID(kp, ki, kd, tf))


def test_third_order_lag():
    (loop,) = judged("1/(s+1)^3").loops
    assert (loop.gain_margin, loop.phase_crossover) == approx((8, math.sqrt(3)), rel=1e-8)
    assert loop.phase_margin == loop.delay_margin == math.inf
    assert math.isnan(loop.crossover)


def test_the_first_of_a_delays_crossings_sets_the_margin():
    (loop,) = judged("2 exp(-s)/(5s+1)").loops
    assert (loop.gain_margin, loop.phase_crossover) == approx((4.25121, 1.68868), rel=1e-5)
    assert (loop.phase_margin, loop.crossover) == approx((100.152, 0.34641), rel=1e-5)
    assert loop.delay_margin == approx(math.radians(100.152) / 0.34641, rel=1e-5)
    for turn, crossing in enumerate(loop.phase_crossings):
        lag = crossing.frequency + math.atan(5 * crossing.frequency)
        assert lag == approx((2 * turn + 1) * math.pi)
    assert len(loop.phase_crossings) >= 10


@pytest.mark.parametrize(
    ("plant", "gains", "poles"),
    [
        ("50/(5s^3+10.25s^2+6.25s+1)", (1,), 2),
        ("7 exp(-s)/s", (1,), 2),
        ("20/(s+1)^3", (1,), 2),
        ("exp(-s)/s", (0.5, 0.5 / 8), 0),
        ("-exp(-s)/s", (0.5, 0.5 / 8), 1),
        ("2 exp(-0.2s)/(s-1)", (1,), 0),
        ("0.5 exp(-0.2s)/(s-1)", (1,), 1),
        ("-0.5 exp(-s)/s", (1,), 1),
        ("0.5 exp(-s)/s^2", (1,), 2),
        ("10 (s+1)^2/s^3", (1,), 0),
        ("0.4 (s+1)^2/s^3", (1,), 2),
        ("1/(s^2+1)", (1, 0, 1), 0),
        ("1/(s^2+1)", (1, 0, -1), 2),
        ("1/(s^2+1)", (1,), 2),
        ("8/(s+1)^3", (1,), 2),
        ("7.9999/(s+1)^3", (1,), 0),
        ("s/(s+1)", (1, 1), 1),
        ("1/(s-1)", (0,), 1),
        ("exp(-s)/(s+1)", (0.1, 0.1, 0.9), 0),
        ("exp(-s)/(s+1)", (0.1, 0.1, 1.1), math.inf),
        ("1", (-1,), math.inf),
        ("exp(-sqrt(s))", (math.exp(math.pi) * 0.999,), 0),
        ("exp(-sqrt(s))", (math.exp(math.pi) * 1.001,), 2),
        ("1/cosh(sqrt(s))", (math.cosh(math.pi) * 0.999,), 0),
        ("1/cosh(sqrt(s))", (math.cosh(math.pi) * 1.001,), 2),
        ("1/sqrt(s)", (1, 1), 0),
        ("1/(s + exp(-s))", (0.01,), 0),
        ("1/(s + 10 exp(-s))", (0.01,), 4),
    ],
)
def test_unstable_poles(plant, gains, poles):
    report = judged(plant, *gains)
    assert (report.unstable_poles, report.stable) == (poles, poles == 0)
    if poles:
        assert "UNSTABLE" in repr(report)
        assert report.loops == ()
        assert report.disk_margin is report.gamma is report.peak_sensitivity is None


def test_single_loop_disk_margin():
    report = judged("25/(s^3+10s^2+10s+10)")
    margin = report.output_disk_margins.multiloop
    assert (report.disk_margin, margin.frequency) == approx((0.46, 1.94), rel=0.01)
    edge = margin.margin * np.array([-1, 1, 1j])
    least, most, turned = (1 + edge / 2) / (1 - edge / 2)
    assert (margin.lower_gain_margin, margin.gain_margin) == approx((least.real, most.real))
    assert margin.phase_margin == approx(np.angle(turned, deg=True))


def test_spinning_satellite_hides_its_fragility_from_single_loops():
    system = ct.ss([[0, 10], [-10, 0]], np.eye(2), [[1, 10], [-10, 1]], 0)
    report = ft.verify(ft.Plant.from_control(system), ft.PID(np.eye(2), 0))
    assert report.disk_margin == approx(0.0998, abs=1e-4)
    assert [loop.margin for loop in report.input_disk_margins.loops] == approx([2, 2], rel=1e-5)
    assert [loop.phase_margin for loop in report.loops] == approx([90, 90])
    assert report.gamma == approx(1 / math.sqrt(101))
    (warning,) = report.warnings
    assert "multiloop disk margin is only 0.099" in warning


def test_wood_berry_with_blt_gains():
    plant = ft.load_plant("wood_berry")
    report = ft.verify(plant, BLT)
    assert report.peak_sensitivity == approx(2.100, abs=1e-3)
    assert report.warnings == ()
    poles = [ft.verify(plant, ft.PID(f * BLT.kp, f * BLT.ki)).unstable_poles for f in (3, 4)]
    assert poles == [0, 2]


@pytest.mark.parametrize(("shift", "poles"), [(0.01942, 0), (0.01944, 1)])
def test_wood_berrys_rightmost_pole(shift, poles):
    """With s - shift for s, every pole moves right by `shift`, the integrators too."""
    z = f"(s - {shift})"
    elements = [[(12.8, 16.7, 1), (-18.9, 21, 3)], [(6.6, 10.9, 7), (-19.4, 14.4, 3)]]
    loop = [
        [
            f"{k} exp(-{delay}{z})/({lag}{z} + 1) * ({BLT.kp[j, j]} + {BLT.ki[j, j]}/{z})"
            for j, (k, lag, delay) in enumerate(row)
        ]
        for row in elements
    ]
    assert judged(loop, np.eye(2)).unstable_poles == poles


@pytest.mark.parametrize("gain", [1e-9, 1e9])
def test_crossover_far_from_every_corner(gain):
    plant, expected = ("exp(-s)/s", math.pi / 2 / gain) if gain < 1 else ("1/(s+1)", math.inf)
    (loop,) = judged(plant, gain).loops
    assert (loop.crossover, loop.phase_margin, loop.gain_margin) == approx((gain, 90, expected))


def test_no_phase_crossover():
    (loop,) = judged("1/(s(s+1))").loops
    crossover = math.sqrt((math.sqrt(5) - 1) / 2)
    assert loop.gain_margin == math.inf
    assert loop.phase_crossings == ()
    assert loop.phase_margin == approx(90 - math.degrees(math.atan(crossover)))


@pytest.mark.parametrize("damping", [1e-2, 1e-6])
def test_a_narrow_resonance_adds_two_gain_crossovers(damping):
    gain = 6 * damping
    report = judged(f"{gain}/(s^2 + {2 * damping}s + 1)")
    middle = 1 - 2 * damping**2
    half = math.sqrt(gain**2 - 4 * damping**2 * (1 - damping**2))
    found = [crossing.frequency for crossing in report.loops[0].gain_crossings]
    assert np.square(found) - middle == approx([-half, half], rel=1e-3)
    assert report.peak_complementary == approx(
        gain / (2 * damping * math.sqrt(1 + gain - damping**2)), rel=1e-6
    )


def test_the_least_of_several_gain_crossovers_sets_the_margins():
    def loop(w):
        return 0.3 / (1j * w) / (1 - w**2 / 9 + 0.02j * w / 3) * np.exp(-1j * w)

    roots = [brentq(lambda w: abs(loop(w)) - 1, *ends) for ends in ((0.1, 1), (2, 3), (3, 4))]
    lags = np.angle(-loop(np.array(roots)))
    (found,) = judged("0.3 exp(-s)/(s (s^2/9 + 0.02s/3 + 1))").loops
    assert [c.frequency for c in found.gain_crossings] == approx(roots)
    assert found.phase_margin == approx(np.degrees(np.abs(lags).min()))
    assert found.delay_margin == approx((lags % (2 * np.pi) / roots).min())


def test_lower_gain_margins():
    assert judged("10 (s+1)^2/s^3").loops[0].lower_gain_margin == approx(0.05)
    (loop,) = judged("2 exp(-0.2s)/(s-1)").loops
    top = brentq(lambda w: math.atan(w) - 0.2 * w, 1, 20)
    assert (loop.lower_gain_margin, loop.gain_margin) == approx((0.5, math.hypot(1, top) / 2))


def test_coefficients_that_span_fifteen_decades():
    (loop,) = ft.verify(
        ft.Plant.from_coefficients([1e15], [1, 3e5, 3e10, 1e15]), ft.PID(1, 0)
    ).loops
    assert (loop.gain_margin, loop.phase_crossover) == approx((8, 1e5 * math.sqrt(3)))
    (loop,) = judged("1/((1e15s+1)(s+1)^2)", 1e15).loops
    assert (loop.gain_margin, loop.phase_crossover) == approx((2, 1))


def test_a_pole_just_inside_the_axis_gives_a_sharp_peak():
    def distance(x):
        return abs(1 + 7.9999 / (1 + 1j * (math.sqrt(3) + 1e-5 * x)) ** 3)

    nearest = minimize_scalar(distance, (-5, 5)).fun
    assert judged("7.9999/(s+1)^3").peak_sensitivity == approx(1 / nearest, rel=1e-5)


@pytest.mark.parametrize(
    ("plant", "gains", "final"),
    [("exp(-s)", (0.999,), 0.999), ("exp(-s)/(s+1)", (0.1, 0.1, 0.9), 0.9)],
)
def test_a_delayed_loop_that_does_not_roll_off(plant, gains, final):
    report = judged(plant, *gains)
    assert report.peak_sensitivity == approx(1 / (1 - final), rel=1e-5)
    assert report.loops[0].gain_margin == approx(1 / final)
    assert report.disk_margin == approx(2 * (1 - final) / (1 + final), rel=1e-5)


def test_an_unfiltered_derivative_has_no_control_gain_or_delay_margin():
    report = judged("1/(s+1)", 1, 1, 2)
    assert report.peak("KS").value == report.peak("KS").frequency == math.inf
    assert report.loops[0].delay_margin == 0


def test_the_papers_controllers():
    checked = 0
    for case in CONTROLLERS:
        expected = case.get("recomputed", {})
        if case["plant"].endswith("as_printed") or not case["paper"].startswith("Memon"):
            continue
        report = ft.verify(ft.load_plant(case["plant"]), pid_of(case))
        assert report.unstable_poles == expected["rhp_poles"], case
        if expected["gamma"]:
            assert report.gamma == approx(expected["gamma"], rel=1e-3), case
        checked += 1
    assert checked >= 15


def test_a_hump_in_the_loop_gain_after_a_million_turns_of_the_delay():
    report = judged("exp(-1000s)/(0.001s+1)", 0.3, 3e-4, 1e-3, 3e-4)
    s = 1j * np.geomspace(10, 1e6, 20_000)
    gains = np.abs(0.3 + 1e-3 * s / (3e-4 * s + 1))
    sizes = gains / np.abs(1e-3 * s + 1)
    assert report.loops[0].gain_margin == approx(1 / sizes.max(), rel=1e-3)
    assert report.peak_sensitivity == approx(1 / (1 - sizes.max()), rel=1e-3)
    assert report.peak_control_gain == approx((gains / (1 - sizes)).max(), rel=1e-3)


def test_a_small_negative_feedthrough_limits_the_gain_at_infinite_frequency():
    (loop,) = judged("1/(s+1) - 1e-5 (s+3)/(s+2)", 1, 0.1).loops
    assert (loop.gain_margin, loop.phase_crossover) == approx((1e5, math.inf), rel=1e-3)
    (loop,) = judged([["1/(s+1)", "-1e-3"]], [[1], [1]]).loops
    assert (loop.gain_margin, loop.phase_crossover) == approx((1e3, math.inf))
