"""The default method: the column iteration where it works, the trust-region search where not."""

from dataclasses import replace
from typing import Any

import numpy as np

from freqtune.errors import InfeasibleError, SolverError
from freqtune.model.arrays import ComplexArray, RealArray
from freqtune.model.controllers import PID
from freqtune.solvers.lp import LinearSolver
from freqtune.tuning.design import Design, checked_design
from freqtune.tuning.eltf.columns import structure_for
from freqtune.tuning.eltf.fallback import search_together
from freqtune.tuning.eltf.iteration import ColumnIteration, Samples, Solved
from freqtune.tuning.eltf.task import CAP_ADVICE, Task
from freqtune.tuning.search.band_edge import band_edge_warnings
from freqtune.tuning.search.terms import bandwidths

_SLOW_PASSES = 8
_SIZES_TO_POLISH = range(3, 11)
_WORTH_IT = 0.01


def checked_eltf(
    task: Task,
    solver: LinearSolver,
    samples: Samples,
    settings: dict[str, Any],
    start: ComplexArray | None = None,
) -> Design:
    """A design that is stable and within its lines and caps."""
    if task.max_gain is not None and task.tf is None:
        task = replace(task, tf=_filters_under_gain_cap(task, solver, samples))
    solved = _solve(task, solver, samples, start)
    capped = task.crossover is not None or task.max_gain is not None
    safe = (1 - task.lines.ell) * task.lines.sine
    refuse_from = np.inf if capped else 1.5
    return checked_design(
        solved.loop,
        method="eltf",
        settings=settings,
        history=solved.history,
        specifications=solved.achievements,
        converged=solved.converged,
        stop_reason=solved.reason,
        notes=task.structure.notes,
        warnings=band_edge_warnings(solved.loop, safe, CAP_ADVICE, refuse_from=refuse_from),
    )


def _solve(
    task: Task, solver: LinearSolver, samples: Samples, start: ComplexArray | None = None
) -> Solved:
    structure, iteration = task.structure, ColumnIteration(task, solver, samples)
    try:
        solved = iteration.run(start)
    except SolverError:
        solved = None
    guesses, tf = [step.controller for step in iteration.history[-4:]], iteration.tf
    if structure.decoupling == "integral":
        # Freeing kp and kd must never lower the integral gains, but selfish columns can.
        narrower = structure_for(structure.plant, structure.form, "all")
        decoupled = _solve(replace(task, structure=narrower), solver, samples).pid
        if solved is None or _strength(task, solved.pid) < _strength(task, decoupled):
            solved, guesses = None, [*guesses, decoupled]
            tf = np.where(decoupled.tf.any(axis=0), decoupled.tf.max(axis=0), tf)
    # Columns that are slow to agree hinder each other, and can gain by moving together.
    hindered = iteration.longest_run >= _SLOW_PASSES and len(structure.columns) in _SIZES_TO_POLISH
    if solved is not None and not hindered:
        return solved
    history = iteration.history
    try:
        outcome = search_together(task, iteration.samples.omega, tf, history, guesses)
    except (InfeasibleError, SolverError):
        if solved is None:
            raise
        return solved
    reason = f"The column iteration gave way to the trust-region search. {outcome.reason}"
    joint = Solved(
        outcome.loops[0], outcome.achievements, tuple(history), outcome.converged, reason
    )
    if solved is None or _strength(task, joint.pid) > _strength(task, solved.pid) + _WORTH_IT:
        return joint
    return solved


def _strength(task: Task, pid: PID) -> float:
    """The logarithm of the loops' mean integral gain."""
    return float(np.log(np.diag(task.structure.plant.static_gain @ pid.ki)).mean())


def _filters_under_gain_cap(task: Task, solver: LinearSolver, samples: Samples) -> RealArray:
    """A tenth of each PI loop's response time.

    A filter tied to the derivative time would give every PID 21 times its proportional gain at
    high frequency, and leave the cap nothing to choose.
    """
    structure, unused = task.structure, np.ones(len(task.structure.columns))
    if not any(column.has_derivative for column in structure.columns):
        return unused
    plain = structure_for(structure.plant, "pi", structure.decoupling)
    loop = _solve(replace(task, structure=plain, tf=unused), solver, samples).loop
    return 0.1 / np.minimum(bandwidths(loop.at(samples.omega)), samples.omega[-1])
