"""The searches that make up one optimisation: PI first where the filter has to be chosen."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from freqtune.analysis.loop import ClosedLoop
from freqtune.errors import InputError
from freqtune.model.arrays import Mask, RealArray
from freqtune.model.controllers import PID, split_controller
from freqtune.model.plant import Plant
from freqtune.tuning.design import Iteration
from freqtune.tuning.linear_margin import LinearMargin
from freqtune.tuning.optimise.context import Context
from freqtune.tuning.optimise.gain_bounds import BoundsLimit
from freqtune.tuning.optimise.objectives import Objective
from freqtune.tuning.optimise.specifications import Specification, StaticDecoupling
from freqtune.tuning.optimise.starts import own_start
from freqtune.tuning.optimise.structure import gain_space
from freqtune.tuning.search.gains import D, I, P, pid_from
from freqtune.tuning.search.grid import working_grid
from freqtune.tuning.search.problem import Demands, Problem
from freqtune.tuning.search.run import Budget, NoDesignError, Outcome, Search
from freqtune.tuning.search.terms import bandwidths

WAY_OUT = "limit the control action with ft.MaxControlGain (--mq) or ft.GainBounds"
_FILTER_SHARE = 0.08
"""A chosen filter's time constant, as a share of the PI loop's response time."""
_SCOUTING = Budget(tolerance=1e-2, steps=20)


@dataclass(frozen=True)
class Stages:
    """`mask` and `derivative` say which elements exist, and which of them are PID."""

    plants: Sequence[Plant]
    specifications: Sequence[Specification | LinearMargin]
    objective: Objective
    mask: Mask
    derivative: Mask
    budget: Budget
    history: list[Iteration] = field(default_factory=list)

    def run(self, start: PID | None, tf: RealArray | None) -> Outcome:
        """Raises NoDesignError if the specifications cannot be met."""
        none, name = np.zeros(self.mask.shape), "search"
        if not self.derivative.any():
            return self._search(self._problem(none), start, self.budget, name)
        if tf is None:
            if start is None or not start.kd.any():
                scouting = replace(
                    self.budget, tolerance=_SCOUTING.tolerance, steps=_SCOUTING.steps
                )
                try:
                    outcome = self._search(self._problem(none), start, scouting, name)
                except NoDesignError as error:
                    if error.nearest.cut_short:
                        raise
                    outcome = error.nearest
                if outcome.cut_short:
                    return outcome
                start = pid_from(self._problem(none).space.gains(outcome.x), none)
            tf = self._chosen_filters(start)
        return self._search(self._problem(tf * self.derivative), start, self.budget, name)

    def _chosen_filters(self, start: PID) -> RealArray:
        """A start's own filters, and elsewhere one for each output, from the speed of its loop."""
        loops = [ClosedLoop(plant, start) for plant in self.plants]
        _require_stabilising(loops)
        speeds = np.max([bandwidths(loop.response) for loop in loops], axis=0)
        speeds = np.minimum(speeds, 100 * max(p.dynamics.corners[1] for p in self.plants))
        return np.where(start.tf > 0, start.tf, _FILTER_SHARE / speeds)

    def _problem(self, tf: RealArray) -> Problem:
        contexts = [Context(plant, tf) for plant in self.plants]
        demands = []
        for context in contexts:
            context.require_controllable()
            limits = [
                limit
                for given in self.specifications
                for limit in (
                    [given._limit(context.plant)]
                    if isinstance(given, LinearMargin)
                    else given._limits(context)
                )
            ]
            demands.append(Demands(context.plant, self.objective._term(context), limits))
        kinds = {s.terms for s in self.specifications if isinstance(s, StaticDecoupling)}
        decoupled = (P, I, D) if "all" in kinds else (I,) * len(kinds)
        space = gain_space(contexts[0], self.mask, tf > 0, decoupled)
        bounds = [limit for limit in demands[0].limits if isinstance(limit, BoundsLimit)]

        def tidy(gains: RealArray) -> RealArray:
            for bound in bounds:
                gains = np.where(space.free, gains.clip(bound.low, bound.high), 0.0)
            return gains

        grids = [working_grid(plant.dynamics) for plant in self.plants]
        return Problem(demands, space, tf, contexts[0].scales, grids, tidy)

    def _search(self, problem: Problem, start: PID | None, budget: Budget, name: str) -> Outcome:
        if start is None:
            start = own_start([Context(plant, problem.tf) for plant in self.plants], problem.space)
        x = problem.space.nearest(start, problem.scales[1])
        fitted = pid_from(problem.space.gains(x), problem.tf)
        _require_stabilising([ClosedLoop(plant, start) for plant in self.plants])
        if not fitted.ki.any(axis=0).all():
            x = _with_reset(problem, self.plants, fitted)
            fitted = pid_from(problem.space.gains(x), problem.tf)
        _require_stabilising(
            [ClosedLoop(plant, fitted) for plant in self.plants],
            ", once fitted to the form, structure and filter asked for,",
        )
        return Search(problem, budget, self.history, name, WAY_OUT).run(x)


def _require_stabilising(loops: Sequence[ClosedLoop], when: str = "") -> None:
    for k, loop in enumerate(loops):
        if not loop.stability.stable:
            which = f"plant {k + 1}" if len(loops) > 1 else "the plant"
            raise InputError(
                f"The start{when} does not stabilise {which}. {loop.stability} "
                "Give a stabilising start, or none."
            )


def _with_reset(problem: Problem, plants: Sequence[Plant], pid: PID) -> RealArray:
    """Add to a P or PD start the most integral action, from little, that keeps it stable."""
    slow = min(plant.dynamics.corners[0] for plant in plants)
    loop = ClosedLoop(plants[0], pid)
    closed = np.linalg.pinv(loop.at(np.array([1e-4 * slow])).GS[0].real)
    for share in 0.2 ** np.arange(1, 9):
        ki = np.where(pid.ki.any(axis=0), pid.ki, share * slow * closed)
        x = problem.space.nearest(PID(pid.kp, ki, pid.kd), problem.scales[1])
        fitted = split_controller(pid_from(problem.space.gains(x), problem.tf))[0]
        if all(ClosedLoop(plant, fitted).stability.stable for plant in plants):
            break
    return x
