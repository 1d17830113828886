"""What `tune` asks for when the user does not say. None of it depends on units."""

import reprlib
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from freqtune.analysis.loop import ClosedLoop
from freqtune.errors import InputError
from freqtune.simulation.scenario import Scenario, Step
from freqtune.tuning.optimise.context import Context
from freqtune.tuning.optimise.norm_limits import (
    COMPLEMENTARY,
    CONTROL_GAIN,
    SENSITIVITY,
    DiagonalLimit,
    NormLimit,
)
from freqtune.tuning.optimise.objectives import Objective
from freqtune.tuning.optimise.specifications import MinDiskMargin, Specification
from freqtune.tuning.optimise.time_terms import ErrorIntegral
from freqtune.tuning.search.loop_limits import CrossoverCaps
from freqtune.tuning.search.terms import Limit, Term

LEVELS = {"fast": 0.0, "balanced": 0.5, "cautious": 1.0}
_LIMITS_BY_LEVEL = {
    "disk_margin": (0.51, 0.65, 0.9),
    "sensitivity": (1.8, 1.5, 1.3),
    "complementary": (1.3, 1.12, 1.04),
    "action": (16.0, 8.0, 4.0),
}
# These limits are round figures, so a blunt norm that stays a little inside them will do. It
# makes the optimum well defined and quick to reach.
_POWERS = (25.0,)


@dataclass(frozen=True, repr=False)
class SoundLoop(Specification):
    """Disk margins, damping in every loop, and moderate control action."""

    disk_margin: float
    sensitivity: float
    complementary: float
    action: float
    """The peak of K S, over the gain that holds the set-points in the steady state."""

    _ensures_robustness = True

    def _limits(self, context: Context) -> list[Limit]:
        plant, (outputs, inputs) = context.plant, context.scales
        steady = 1 / np.linalg.svd(context.balanced_gain, compute_uv=False)[-1]
        action = CONTROL_GAIN.weighted(lambda _: 1 / (inputs * steady), outputs)
        limits = MinDiskMargin(self.disk_margin)._limits(context, _POWERS)
        if np.isfinite(self.sensitivity):
            limits += [
                DiagonalLimit("peak of S in any one loop", SENSITIVITY, self.sensitivity),
                DiagonalLimit("peak of T in any one loop", COMPLEMENTARY, self.complementary),
            ]
        limits.append(NormLimit("control action over steady", action, self.action, powers=_POWERS))
        dynamics, top = plant.dynamics, plant.dynamics.corners[1]
        if not dynamics.is_measured:
            # Where an element passes its input straight through, K S stays small at any gain.
            near, far = dynamics.magnitude(top * np.array([1e3, 1e5]))
            if ((far > 0.5 * near) & (dynamics.delays == 0)).any():
                caps = np.full(plant.shape[0], self.action * top)
                limits.append(CrossoverCaps(caps, plant.outputs))
        return limits

    def _settings(self) -> dict[str, Any]:
        return {}


def sound_loops(robustness: Any) -> list[SoundLoop]:
    """The limits for a level, then ever milder ones for a plant that cannot meet those."""
    level = LEVELS.get(robustness) if isinstance(robustness, str) else robustness
    if isinstance(level, bool) or not isinstance(level, Real) or not 0 <= float(level) <= 1:
        raise InputError(
            f"robustness must be {', '.join(LEVELS)}, or a number from 0 (fast) to 1 (cautious); "
            f"got {reprlib.repr(robustness)}."
        )

    def at(level: float) -> SoundLoop:
        ends = list(LEVELS.values())
        return SoundLoop(*(float(np.interp(level, ends, v)) for v in _LIMITS_BY_LEVEL.values()))

    milder = [at(lower) for lower in (0.5, 0.0) if lower < float(level)]
    return [at(float(level)), *milder, SoundLoop(0.502, np.inf, np.inf, 100.0)]


class Balanced(Objective):
    """The geometric mean of the IAE after a step in each set-point and a load at each input."""

    _title = "IAE after set-point and load steps"

    def _term(self, context: Context) -> Term:
        acts = np.flatnonzero(np.abs(context.reference_gain).any(axis=0)).tolist()
        outputs, inputs = context.scales

        def scenarios(settled: float) -> list[Scenario]:
            return [
                *(Scenario(settled, setpoints=[Step(i, size=y)]) for i, y in enumerate(outputs)),
                *(Scenario(settled, loads=[Step(k, size=inputs[k])]) for k in acts),
            ]

        return ErrorIntegral(context, "iae", scenarios, 1 / outputs, geometric=True)

    def _value(self, context: Context, loop: ClosedLoop) -> None:
        return None

    def _settings(self) -> dict[str, Any]:
        return {}
