import json
import math

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from pytest import approx

import freqtune as ft
from tests.analysis import oracle
from tests.reference import entry, pid_of

seeds = st.integers(0, 2**32).map(np.random.default_rng)


def maps_by_hand(plant, controller, omega):
    g, k = plant.response(omega), controller.response(omega)
    outputs, inputs = (np.eye(size) for size in plant.shape)
    s, si = np.linalg.inv(outputs + g @ k), np.linalg.inv(inputs + k @ g)
    return {"S": s, "T": outputs - s, "KS": k @ s, "GS": g @ si, "Si": si, "Ti": inputs - si}


def norms(matrices):
    return np.linalg.norm(matrices, 2, axis=(1, 2))


def stable_lags(random, size):
    tables, pid = oracle.random_lags(random, size)
    report = ft.verify(ft.Plant.from_tables(*tables), pid)
    assume(report.stable and report.peak_sensitivity < 15)
    return tables, pid, report


def stable_delay_free(seed, mode, shape, form):
    random = np.random.default_rng(seed)
    for _ in range(3000):
        system = oracle.random_system(random, mode, shape)
        pid = oracle.random_pid(random, form, shape)
        poles = oracle.closed_loop_poles(system, pid)
        if (poles.real < -0.03 * np.maximum(np.abs(poles), 1)).all():
            return system, pid
    raise AssertionError("no stable loop was drawn")


def with_loop_gain(pid, loop, factor):
    factors = np.where(np.arange(pid.shape[1]) == loop, factor, 1.0)
    return ft.PID(pid.kp * factors, pid.ki * factors, pid.kd * factors, pid.tf)


@settings(max_examples=10)
@given(seeds, st.integers(1, 3))
def test_peaks_agree_with_a_dense_grid(random, size):
    _, pid, report = stable_lags(random, size)
    omega = np.concatenate([np.geomspace(1e-6, 1, 2000), np.arange(1, 200, 0.05)])
    for name, values in maps_by_hand(report.plant, pid, omega).items():
        peak = report.peak(name)
        assert norms(values).max() * (1 - 1e-5) <= peak.value
        at = np.clip([peak.frequency], 1e-8, 1e8)
        assert peak.value == approx(norms(maps_by_hand(report.plant, pid, at)[name])[0], rel=1e-5)


@pytest.mark.parametrize(
    ("mode", "shape", "form"),
    [
        ("double integrator", (3, 2), "pd"),
        ("double integrator", (3, 1), "ideal pid"),
        ("double integrator", (2, 3), "p"),
        ("integrator", (3, 1), "pi"),
        ("double integrator", (3, 1), "i"),
        ("oscillator", (2, 2), "pi"),
        ("unstable", (2, 2), "pid"),
        ("stable", (3, 2), "ideal pid"),
        ("resonance", (1, 2), "pi"),
    ],
)
@pytest.mark.parametrize("seed", range(2))
def test_delay_free_loops_in_which_l_is_huge_and_singular(mode, shape, form, seed):
    system, pid = stable_delay_free(seed, mode, shape, form)
    report = ft.verify(oracle.coefficient_plant(system), pid)
    by_hand = maps_by_hand(report.plant, pid, np.geomspace(1e-3, 1e4, 4000))
    for name in ("S", "T", "GS", "Ti"):
        assert report.peak(name).value == approx(norms(by_hand[name]).max(), rel=3e-3)

    def unstable(loop, factor):
        poles = oracle.closed_loop_poles(system, with_loop_gain(pid, loop, factor))
        return (poles.real > 0).any()

    for j, loop in enumerate(report.loops):
        low, high = max(loop.lower_gain_margin, 0.02), min(loop.gain_margin, 50)
        assert not any(unstable(j, f) for f in np.geomspace(low * 1.003, high / 1.003, 8))
        assert low == 0.02 or unstable(j, low / 1.003)
        assert high == 50 or unstable(j, high * 1.003)


@settings(max_examples=8)
@given(seeds, st.integers(1, 2))
def test_gain_and_delay_margins_are_where_pade_poles_cross(random, size):
    tables, pid, report = stable_lags(random, size)
    loop = report.loops[0]
    assume(loop.phase_crossover < 10 and loop.delay_margin < 30)

    def unstable(delay, factor):
        later = tables[2] + delay * (np.arange(size) == 0)[:, None]
        system = oracle.lag_system(*tables[:2], later)
        return (oracle.closed_loop_poles(system, with_loop_gain(pid, 0, factor)).real > 0).any()

    assert [unstable(0, loop.gain_margin * f) for f in (0.999, 1.001)] == [False, True]
    assert [unstable(loop.delay_margin * f, 1) for f in (0.999, 1.001)] == [False, True]


@settings(max_examples=15)
@given(seeds, st.integers(1, 4))
def test_margins_do_not_depend_on_units(random, size):
    (gain, lag, delay), pid, report = stable_lags(random, size)
    time, (outputs, inputs) = 10 ** random.uniform(-8, 8), 10 ** random.uniform(-7, 7, (2, size))
    units = np.outer(outputs, inputs)
    other = ft.verify(
        ft.Plant.from_tables(gain * units, lag * time, delay * time),
        ft.PID(pid.kp / units.T, pid.ki / units.T / time, pid.kd / units.T * time, pid.tf * time),
    )
    assert other.disk_margin == approx(report.disk_margin, rel=5e-5)
    for ours, theirs in zip(report.loops, other.loops, strict=True):
        for name in ("gain_margin", "phase_margin", "modulus_margin", "lower_gain_margin"):
            assert getattr(theirs, name) == approx(getattr(ours, name))
        assert theirs.crossover * time == approx(ours.crossover)


def test_published_margins_and_gamma_of_the_isp_reactor():
    plant = ft.load_plant("isp_reactor")
    report = ft.verify(plant, pid_of(entry("Chen", "isp_reactor")))
    assert (report.gamma, report.input_gamma) == approx((0.859, 0.909), abs=1e-3)
    assert report.peak_complementary == approx(1 / report.gamma)
    for at, name in (("outputs", "T"), ("inputs", "Ti")):
        omega = [0.1, report.peak(name).frequency, 30]
        by_hand = 1 / norms(maps_by_hand(plant, report.controller, omega)[name])
        assert report.tolerated_uncertainty(omega, at=at) == approx(by_hand)
    assert report.tolerated_uncertainty(0) == approx([1])


def test_multiloop_disk_margins_against_a_search_over_phases():
    plant, pid = ft.load_plant("wood_berry"), pid_of(entry("Memon", "wood_berry", "ETF"))
    report, maps = ft.verify(plant, pid), maps_by_hand(plant, pid, np.geomspace(0.1, 3, 300))
    phases = np.column_stack([np.ones(90), np.exp(2j * np.pi * np.arange(90) / 90)])
    sides = {"S": report.output_disk_margins, "Si": report.input_disk_margins}
    for name, found in sides.items():
        shifted = maps[name] - np.eye(2) / 2
        worst = np.abs(np.linalg.eigvals(shifted[:, None] * phases[:, None])).max()
        assert found.multiloop.margin == approx(1 / worst, rel=1e-3)
        alone = 1 / np.abs(np.diagonal(shifted, axis1=1, axis2=2)).max(axis=0)
        assert [loop.margin for loop in found.loops] == approx(alone, rel=1e-3)
    assert report.disk_margin == min(side.multiloop.margin for side in sides.values())


def test_identical_uncoupled_loops_have_the_margins_of_one():
    one = ft.verify(ft.Plant.from_tables(1, 5, 1), ft.PID(2, 0.4))
    many = ft.verify(ft.Plant.from_tables(np.eye(6), 5, 1), ft.PID.diagonal([2] * 6, 0.4))
    assert many.disk_margin == approx(one.disk_margin)
    assert many.peak_load_gain == approx(one.peak_load_gain)
    assert [loop.gain_margin for loop in many.loops] == approx([math.pi / 0.8] * 6)


def test_a_smith_predictor_with_an_exact_model_takes_the_delay_out():
    smith = ft.SmithPredictor(ft.PID(5, 1), 1, 5, 3)
    report, omega = ft.verify(ft.Plant.from_tables(1, 5, 3), smith), np.linspace(0, 5, 100_000)
    assert (report.peak_complementary, report.peak_control_gain) == approx((1, 5))
    expected = np.abs(1 - np.exp(-3j * omega) / (1j * omega + 1)).max()
    assert report.peak_sensitivity == approx(expected)


def test_reports_print_and_serialise():
    plant = ft.Plant.from_tables([[1, 0.3, 0.2], [0.2, 1, 0.4]], 4, 1, outputs=["<b>", "level"])
    report = ft.verify(
        plant, ft.PID([[1, 0], [0, 1], [0.1, 0.1]], [[0.2, 0], [0, 0.2], [0, 0]], 0.1)
    )
    data = json.loads(json.dumps(report.to_dict(), allow_nan=False))
    assert data["disk_margin"] == report.disk_margin
    assert data["peak_control_gain"] is None
    assert data["peaks"]["S"]["frequency"] == report.peak("S").frequency
    assert len(data["input_disk_margins"]["loops"]) == 3
    assert all(word in repr(report) for word in ("level", "gamma", "all inputs", "KS"))
    assert "<b>" not in report._repr_html_()


def test_parts_are_computed_only_when_read(monkeypatch):
    monkeypatch.setattr("freqtune.analysis.report.multiloop_disk_margin", None)
    report = ft.verify(ft.Plant.parse("1/(s+1)^3"), ft.PID(1, 0))
    assert report.loops[0].gain_margin == approx(8)
    assert report.peak_sensitivity == approx(9 / 7)


def test_refusals():
    plant = ft.Plant.parse("1/(s+1)^3")
    with pytest.raises(ft.InputError, match="1 x 1"):
        ft.verify(plant, ft.PID(np.eye(2), 0))
    with pytest.raises(ft.InputError, match="one of S, T"):
        ft.verify(plant, ft.PID(1, 0)).peak("L")
    with pytest.raises(ft.UnstableLoopError):
        ft.verify(plant, ft.PID(9, 0)).tolerated_uncertainty([1])
    omega = np.geomspace(0.01, 20, 100)
    data = ft.Plant.from_response(omega, plant.response(omega))
    with pytest.raises(ft.InputError, match="measured band"):
        ft.verify(data, ft.PID(1, 0)).tolerated_uncertainty([1, 1e-3])
