"""The worst alignment of several delays, in a loop that does not roll off.

Delays with a common divisor repeat their phases, so one period shows them all. Others come
arbitrarily near every combination of phases, though perhaps only far above any grid.
"""

import math
from collections.abc import Callable
from fractions import Fraction

import numpy as np

from freqtune.model.arrays import ComplexArray, RealArray

_MOST_TURNS = 1500
_FIRST_SAMPLES = 512
_SWEEPS = 12
_OFFSETS = np.linspace(-1, 1, 9)


def common_period(delays: RealArray) -> float:
    """The frequency step after which all these delays repeat, or inf if that is too far."""
    longest, turns = float(delays.max()), 1
    for share in (delays / longest).tolist():
        near = Fraction(share).limit_denominator(_MOST_TURNS)
        turns = math.lcm(turns, near.denominator)
        if abs(near - share) > 1e-12 or turns > _MOST_TURNS:
            return math.inf
    return 2 * math.pi * turns / longest


def worst_alignment(
    measure: Callable[[ComplexArray], RealArray], fixed: ComplexArray, parts: ComplexArray
) -> tuple[RealArray, ComplexArray]:
    """For each channel, the highest measure of `fixed` plus `parts` at any phases, and that sum.

    `measure` maps matrices (sample, row, column) to (sample, channel). The best of many random
    phases are climbed one part at a time.
    """
    random = np.random.default_rng(0)
    phases = np.exp(2j * np.pi * random.random((_FIRST_SAMPLES, len(parts))))
    # The parts are nearly real or imaginary, so quarter turns are often the worst.
    phases[::2] = 1j ** random.integers(4, size=phases[::2].shape)
    values = measure(fixed + np.tensordot(phases, parts, 1))
    starts, channels = 8 if len(parts) <= 36 else 2, values.shape[1]
    phases = phases[np.argsort(-values, axis=0)[:starts].ravel()]
    sums, channel = fixed + np.tensordot(phases, parts, 1), np.tile(np.arange(channels), starts)
    each, best = np.arange(len(sums)), np.full(len(sums), -np.inf)
    for sweep in range(_SWEEPS):
        turns, before = np.exp(1j * np.pi * max(0.55**sweep, 0.02) * _OFFSETS), best
        for k, part in enumerate(parts):
            trials = sums[:, None] + (phases[:, k, None] * (turns - 1))[..., None, None] * part
            values = measure(trials.reshape(-1, *part.shape)).reshape(len(sums), len(turns), -1)
            pick = values[each, :, channel].argmax(axis=1)
            sums, best = trials[each, pick], values[each, pick, channel]
            phases[:, k] *= turns[pick]
        if sweep > 4 and (best - before <= 1e-6 * np.abs(best)).all():
            break
    winners = best.reshape(starts, channels).argmax(axis=0) * channels + np.arange(channels)
    return best[winners], sums[winners]
