"""`simulate`: picks the method for a loop, and says how far its result can be trusted."""

import math
import reprlib
from dataclasses import replace

import numpy as np

from freqtune.analysis.loop import ClosedLoop
from freqtune.errors import InputError, SolverError, warn
from freqtune.model.arrays import RealArray, frozen
from freqtune.model.controllers import Controller
from freqtune.model.plant import Plant
from freqtune.model.rational import RationalDynamics
from freqtune.simulation.defaults import loop_horizon, setpoints_in_turn
from freqtune.simulation.experiment import JUMP_WIDTH, Curves, Experiment
from freqtune.simulation.inversion import Inversion
from freqtune.simulation.run import Run
from freqtune.simulation.scenario import Scenario
from freqtune.simulation.stepping import MOST_ATTEMPTS, step_through

ACCURACY = 1e-3
_ROUGH_INPUTS = 0.02
_QUICK_SAMPLES = 40_000
_MOST_SAMPLES = 250_000
_QUICK_ATTEMPTS = 6000
_NOISE = 2e-9


def simulate(plant: Plant, controller: Controller, scenario: Scenario | None = None) -> Run:
    """The response of a plant under a controller, or the one in a Design, with exact delays.

    Without a scenario, each set-point takes a unit step in turn. The indices are within 0.1 %,
    or a warning says that they are not. A loop that is not stable warns too.
    """
    run = simulate_loop(ClosedLoop(plant, controller), scenario)
    for message in run.warnings:
        warn(message)
    return run


def simulate_loop(loop: ClosedLoop, scenario: Scenario | None = None) -> Run:
    """`simulate` for studies: it reuses the loop's stability count, and only stores warnings."""
    if scenario is None:
        scenario = setpoints_in_turn(loop.plant, loop_horizon(loop.plant, [loop]))
    if not isinstance(scenario, Scenario):
        raise InputError(
            f"One ft.Scenario is needed; got {reprlib.repr(scenario)}. "
            "For a list of scenarios, simulate each in turn."
        )
    experiment = Experiment(loop.plant, loop.controller, scenario)
    _require_usable(experiment)
    stable = loop.stability.stable
    if stable:
        curves = _stable_curves(experiment, float(loop.stability.omega[-1]))
        if scenario.input_limits and _runs_away(experiment, curves):
            stable, warnings = False, ["The inputs are at their limits and the loop is UNSTABLE."]
        else:
            curves, warnings = _with_remarks(experiment, curves)
    else:
        curves, warnings = _unstable_curves(experiment, str(loop.stability))
    n, setpoints = experiment.outputs, _setpoints(experiment, curves.time)
    # Rounding noise in a settled output would add up in the ITAE of a very long run.
    outputs = curves.signals[:n]
    noise = _NOISE * np.abs(outputs).max(axis=1, keepdims=True) if stable else 0
    np.copyto(outputs, setpoints, where=np.abs(outputs - setpoints) < noise)
    return Run(
        loop.plant,
        loop.controller,
        scenario,
        time=frozen(curves.time),
        outputs=frozen(outputs.T),
        inputs=frozen(curves.signals[n:].T),
        setpoints=frozen(setpoints.T),
        stable=stable,
        impulses=frozen(
            np.zeros(experiment.inputs) if curves.impulses is None else curves.impulses
        ),
        accuracy=float(curves.accuracy),
        input_accuracy=float(curves.input_accuracy),
        notes=curves.notes,
        warnings=tuple(warnings),
    )


def _require_usable(experiment: Experiment) -> None:
    for model in experiment.models:
        for term in model.terms if isinstance(model, RationalDynamics) else ():
            if len(term.num) > len(term.den):
                raise InputError(
                    f"The element {term} has more zeros than poles, so its step response holds "
                    "an impulse. Add the lag that the real plant has."
                )
    for pole in experiment.disturbance.poles if experiment.disturbance else ():
        if pole.location.real > 0:
            near, far = np.abs(
                experiment.transforms(pole.location * (1 + np.array([1e-5, 1e-4])))
            ).T
            if (near > 3 * far + 1e-9 * near.max()).any() and near.max() > 1.5 * far.max():
                raise InputError(
                    f"The disturbance model has an unstable pole, at {pole.location:.3g}, that "
                    "feedback cannot move. Give a disturbance model without it."
                )


def _stable_curves(experiment: Experiment, loop_top: float) -> Curves:
    most = _QUICK_SAMPLES if experiment.is_rational else _MOST_SAMPLES
    inversion = Inversion(experiment, loop_top, experiment.band_top, most)
    if not inversion.is_possible:
        return step_through(experiment)
    curves = inversion.curves()
    if experiment.band_top < np.inf:
        narrower = Inversion(experiment, loop_top, experiment.band_top / 1.5, most).curves()
        curves = _with_band_error(experiment, curves, narrower)
    if experiment.scenario.input_limits and _passes_limits(experiment, curves):
        if not experiment.is_rational:
            raise InputError(
                "The inputs reach their limits, which can be simulated only on a model made of "
                "transfer functions and delays. Fit such a model, or leave the limits out."
            )
        return step_through(experiment)
    return _sharpened(experiment, loop_top, curves) if experiment.is_rational else curves


def _sharpened(experiment: Experiment, loop_top: float, curves: Curves) -> Curves:
    """Give the two methods more effort in turn, until one is accurate."""
    for attempts in (_QUICK_ATTEMPTS, MOST_ATTEMPTS):
        if max(curves.accuracy, curves.input_accuracy) <= ACCURACY:
            break
        try:
            stepped = step_through(experiment, most_attempts=attempts)
        except SolverError:
            if attempts == _QUICK_ATTEMPTS:
                curves = Inversion(experiment, loop_top, np.inf, _MOST_SAMPLES).curves()
        else:
            return replace(stepped, impulses=curves.impulses)
    return curves


def _passes_limits(experiment: Experiment, curves: Curves) -> bool:
    inputs, (low, high) = curves.signals[experiment.outputs :], experiment.limits
    kicked = (curves.impulses != 0) & (np.isfinite(low) | np.isfinite(high))
    return bool((kicked | (inputs.min(axis=1) < low) | (inputs.max(axis=1) > high)).any())


def _with_band_error(experiment: Experiment, curves: Curves, narrower: Curves) -> Curves:
    """What a third less of the measured band changes stands for what lies above the band."""
    n, figures = experiment.outputs, []
    for one in (curves, narrower):
        errors = np.abs(_setpoints(experiment, one.time) - one.signals[:n])
        moves = np.abs(np.diff(one.signals[n:], prepend=0)).sum(axis=1)
        figures.append(np.concatenate([np.trapezoid(errors, one.time), moves]))
    floor = 1e-6 * np.repeat([figures[0][:n].max(), figures[0][n:].max()], experiment.plant.shape)
    change = np.abs(figures[0] - figures[1]) / (figures[0] + floor + 1e-300)
    change[n:] *= curves.impulses == 0
    return replace(
        curves,
        accuracy=max(curves.accuracy, change[:n].max()),
        input_accuracy=max(curves.input_accuracy, 2 * change[n:].max()),
    )


def _with_remarks(experiment: Experiment, curves: Curves) -> tuple[Curves, list[str]]:
    notes, warnings, names = list(curves.notes), [], experiment.plant.inputs
    cause = "the response has more fine detail than can be followed; shorten the horizon"
    if experiment.band_top < np.inf:
        cause = "the data is noisy or ends too soon; measure further, or fit a model"
    if not curves.accuracy <= ACCURACY:
        warnings.append(f"The IAE may be {_off_by(curves.accuracy)}: {cause}.")
    if not curves.input_accuracy <= ACCURACY:
        is_minor = not experiment.is_rational and curves.input_accuracy <= _ROUGH_INPUTS
        (notes if is_minor else warnings).append(
            f"Total variation and peak input may be {_off_by(curves.input_accuracy)}: {cause}."
        )
    if curves.impulses is not None and curves.impulses.any():
        kicked = ", ".join(names[k] for k in np.flatnonzero(curves.impulses))
        notes.append(
            f"The unfiltered derivative puts impulses in {kicked}, so total variation and peak "
            "input are infinite. The outputs include their effect. Give the controller a tf."
        )
    if experiment.scenario.input_limits and (held := _held_late(experiment, curves)).any():
        notes.append(
            f"{', '.join(names[k] for k in np.flatnonzero(held))} still reached a limit at the "
            "end of the run, so the indices may go on growing with the horizon."
        )
    return replace(curves, notes=tuple(notes)), warnings


def _off_by(error: float) -> str:
    return f"off by {100 * error:.2g} %" if error < 0.05 else "far off"


def _held_late(experiment: Experiment, curves: Curves) -> RealArray:
    """Which inputs touch a limit in the last quarter of the time since the last step."""
    start = min(experiment.times[-1] / 4 + 0.75 * experiment.horizon, curves.time[-1])
    inputs = curves.signals[experiment.outputs :, curves.time >= start]
    low, high = experiment.limits
    return ((inputs.min(axis=1) <= low) & (low < 0)) | ((inputs.max(axis=1) >= high) & (high > 0))


def _runs_away(experiment: Experiment, curves: Curves) -> bool:
    """Whether limits have cost a loop its hold on a plant that is unstable."""
    if curves.time[-1] < experiment.horizon:
        return True
    if not any(pole.location.real > 0 for pole in experiment.dynamics.poles):
        return False
    errors = np.abs(_setpoints(experiment, curves.time) - curves.signals[: experiment.outputs])
    errors = errors[:, curves.time >= experiment.times[-1]]
    time = curves.time[-errors.shape[1] :]
    late = time >= time[0] / 4 + 0.75 * time[-1]
    growing = errors[:, late].max(axis=1) > 1.01 * errors[:, ~late].max(axis=1, initial=0)
    return bool(growing.any() and _held_late(experiment, curves).any())


def _unstable_curves(experiment: Experiment, verdict: str) -> tuple[Curves, list[str]]:
    """The true curves if they show the instability, and NaN in place of any that would hide it."""
    reason = "Without a model of the plant, its curves cannot be computed."
    if experiment.is_rational:
        try:
            curves = step_through(experiment, most_attempts=_QUICK_ATTEMPTS // 2, partial=True)
        except SolverError:
            reason = "Its curves cannot be computed."
        else:
            if not _seems_to_settle(experiment, curves):
                return replace(curves, accuracy=math.nan, input_accuracy=math.nan), [verdict]
            reason = "Within this horizon its curves seem to settle, so they are left out."
    starts = experiment.times
    before = starts[starts > 0] * (1 - JUMP_WIDTH)
    time = np.unique(np.concatenate([[0.0, experiment.horizon], starts, before]))
    blank = np.full((experiment.outputs + experiment.inputs, len(time)), np.nan)
    return Curves(time, blank, math.nan, math.nan), [f"{verdict} {reason}"]


def _seems_to_settle(experiment: Experiment, curves: Curves) -> bool:
    """Whether every error is smaller in the last third of the run than before."""
    errors = np.abs(_setpoints(experiment, curves.time) - curves.signals[: experiment.outputs])
    end = curves.time[-1]
    start = experiment.times[experiment.times < end].max(initial=0)
    late = curves.time >= (start + 2 * end) / 3
    middle = ~late & (curves.time >= (2 * start + end) / 3)
    last, before = errors[:, late].max(axis=1), errors[:, middle].max(axis=1, initial=0)
    lasting = (last >= 0.98 * before) & (last > 0.1 * errors.max(axis=1))
    return not lasting.any()


def _setpoints(experiment: Experiment, time: RealArray) -> RealArray:
    """The unfiltered set-points, shaped (output, time)."""
    levels = np.zeros((experiment.outputs, len(experiment.times) + 1))
    np.cumsum(experiment.sizes[: experiment.outputs], axis=1, out=levels[:, 1:])
    edges = np.concatenate([[0], np.searchsorted(time, experiment.times), [len(time)]])
    return np.repeat(levels, edges[1:] - edges[:-1], axis=1)
