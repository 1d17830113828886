"""Responses of a stable linear loop, by inverting their Laplace transforms with the FFT.

The first window covers the whole horizon. Wherever straight lines between its samples would be
too coarse, a shorter window with a finer step follows, so time scales may lie far apart.
"""

import math
from dataclasses import dataclass

import numpy as np

from freqtune.model.arrays import RealArray
from freqtune.model.rational import RationalDynamics
from freqtune.simulation.breaks import Breaks, arrival_times, find_breaks
from freqtune.simulation.experiment import JUMP_WIDTH, Curves, Experiment
from freqtune.simulation.window import USABLE, Window, invert_window

_FIRST_SAMPLES = 768
_FEWEST_SAMPLES = 384
_MOST_SAMPLES = 200_000
_MOST_VALUES = 12_000_000
_SUM_TOLERANCE = 3e-4
"""For the error that one window adds to an IAE or a total variation."""
_POINT_TOLERANCE = 3e-4
"""For the error at any one time, relative to the signal's peak."""


@dataclass(frozen=True)
class _Errors:
    """A window's estimated errors over their tolerances, shaped (signal, time)."""

    point: RealArray
    remaining: RealArray
    """Summed from each time to the window's end."""

    def worst(self) -> RealArray:
        return np.maximum(self.point, self.remaining).max(axis=0)


class Inversion:
    """`loop_top` is a frequency above which the loop gain is small."""

    def __init__(self, experiment: Experiment, loop_top: float, band_top: float) -> None:
        self._experiment, self._band_top = experiment, band_top
        self._span = experiment.horizon - float(experiment.times[0])
        self._breaks = find_breaks(experiment, self._span / USABLE)
        self._fastest = max(_fastest_rate(experiment), loop_top / 2 if band_top == np.inf else 0)
        n, mix = experiment.outputs, experiment.sources[1]
        self._setpoints = experiment.sources[0][:n, :, None]
        self._lasts = experiment.horizon - experiment.times[(mix != 0).argmax(axis=1)]
        self._impulses = self._impulse_areas()
        signals = (n + experiment.inputs) * len(mix)
        self._most = max(min(_MOST_SAMPLES, _MOST_VALUES // signals), 2 * _FIRST_SAMPLES)
        self._period: float | None = None
        self._peak = self._total = self._floor = np.zeros(0)

    @property
    def is_possible(self) -> bool:
        """Whether the breaks are known, which they are unless the loop gain grows without end."""
        return self._breaks is not None

    def curves(self) -> Curves:
        """The response to the whole scenario."""
        experiment, n = self._experiment, self._experiment.outputs
        windows, errors = self._windows()
        time, values, corners = self._joined(windows)
        time, signals = _superposed(experiment, time, values, corners)
        return Curves(time, signals, errors[:n].max(), errors[n:].max(), self._impulses)

    def _windows(self) -> tuple[list[Window], RealArray]:
        """Windows from coarse to fine, and each signal's estimated relative error."""
        experiment, span = self._experiment, self._span
        step = span / _FIRST_SAMPLES
        error = np.zeros(experiment.outputs + experiment.inputs)
        # A resonance above a window's reach would leave no trace in it.
        rings = [m.landmarks[-1] for m in experiment.models if m.landmarks.size]
        if rings and self._band_top == np.inf:
            step = min(step, 0.5 / max(rings))
            error += step < span / self._most
            step = max(step, span / self._most)
        if self._band_top < np.inf:
            step = self._find_period(step)
        windows = [self._invert(span, step)]
        errors = self._errors(windows[0])
        while True:
            window, worst = windows[-1], errors.worst()
            if worst.max() <= 1:
                return windows, error + self._left(errors, 0)
            last = int(np.flatnonzero(~(worst <= 1))[-1]) + 1
            span = min((1.15 * last + 8) * window.step, window.span)
            step = window.step / min(max(1.25 * math.sqrt(worst.max()), 2), 12)
            finer = self._finer(windows, span, min(step, span / _FEWEST_SAMPLES))
            if finer is None:
                return windows, error + self._left(errors, 0)
            error += self._left(errors, int(finer.span / window.step))
            windows = [w for w in windows if w.span > finer.span * (1 + 1e-9)] + [finer]
            errors = self._errors(finer)

    def _finer(self, windows: list[Window], span: float, step: float) -> Window | None:
        """A window that ends in agreement with the coarser ones, or None if it is too large."""
        while True:
            step = max(step, (self._period or span) / self._most, 30 * JUMP_WIDTH * span)
            if step > 0.7 * windows[-1].step or step < 1e-14 * self._span:
                return None
            finer = self._invert(span, step)
            coarse = next((w for w in reversed(windows) if w.span > span * (1 + 1e-9)), None)
            if coarse is None:
                return finer
            times = np.arange(math.ceil(0.9 * span / coarse.step), span / coarse.step) * coarse.step
            gap = np.abs(finer.at(times) - coarse.at(times)) * (times <= self._lasts[:, None])
            peak = np.maximum(self._peak, np.abs(finer.values).max(axis=2).sum(axis=1))
            if (gap.sum(axis=1) <= 4 * (self._tolerance() * peak)[:, None]).all():
                return finer
            span = min(3 * span, self._span)

    def _invert(self, span: float, step: float) -> Window:
        breaks = self._breaks
        assert breaks is not None
        if step * self._fastest > 1:
            # At this step the jumps and kinks stand for spikes that are over within a sample.
            keep = breaks.sizes[0].any(axis=(0, 1))
            impulses = breaks.sizes[..., keep] * np.array([1, 0, 0])[:, None, None, None]
            breaks = Breaks(breaks.time[keep], impulses)
        return invert_window(self._experiment, breaks, span, step, self._period, self._band_top)

    def _find_period(self, step: float) -> float:
        """For measured data: set a period in which the response dies away, and give a step."""
        self._period = 2 * self._span
        for _ in range(8):
            step = max(step, 2 * self._period / self._most)
            short = self._invert(self._span, step)
            self._period *= 2
            long = self._invert(self._span, step)
            gap = np.abs(short.values - long.values).sum(axis=(1, 2))
            size = np.abs(long.values[: len(self._setpoints)] - self._setpoints).sum(axis=(1, 2))
            if (gap[: len(size)] <= 1e-3 * size + 1e-9 * size.max()).all():
                break
        return step

    def _tolerance(self) -> RealArray:
        """An input with impulses has no finite index, so its curve need only look right."""
        loose = np.where(self._impulses > 0, 30.0, 1.0)
        return _POINT_TOLERANCE * np.concatenate([np.ones(self._experiment.outputs), loose])

    def _errors(self, window: Window) -> _Errors:
        """Second differences measure both the interpolation's error and what the FFT missed."""
        n, smooth = self._experiment.outputs, window.smooth
        bend = np.abs(smooth[..., 2:] - 2 * smooth[..., 1:-1] + smooth[..., :-2])
        sizes = np.abs(window.values)
        sizes[:n] = np.abs(window.values[:n] - self._setpoints)
        moves = np.diff(window.values[n:])
        turns = bend[n:] * (moves[..., 1:] * moves[..., :-1] < 0)
        for source, last in enumerate(self._lasts):
            end = int(last / window.step) + 2
            bend[:, source, end:] = turns[:, source, end:] = moves[:, source, end:] = 0
            sizes[:, source, end:] *= 1e-3
        sizes = sizes.sum(axis=1)
        total = np.concatenate(
            [sizes[:n].sum(axis=1) * window.step, np.abs(moves).sum(axis=(1, 2))]
        )
        if not self._peak.size:
            floor = 1e-5 * self._experiment.rounding_floor(sizes.mean(axis=1), 10 / self._span)
            self._peak = floor + 1e-300
            self._total = self._peak * np.where(np.arange(len(floor)) < n, self._span / 10, 1)
        self._peak = np.maximum(self._peak, sizes.max(axis=1))
        self._total = np.maximum(self._total, total)
        self._total[n:] = np.maximum(self._total[n:], 1e-2 * self._peak[n:])
        bend = bend.sum(axis=1)
        added = np.concatenate([bend[:n] * (window.step / 12), turns.sum(axis=1) / 4])
        added[n:][self._impulses > 0] = 0
        added /= (_SUM_TOLERANCE * self._total)[:, None]
        return _Errors(
            bend / (8 * self._tolerance() * self._peak)[:, None],
            np.cumsum(added[:, ::-1], axis=1)[:, ::-1],
        )

    def _left(self, errors: _Errors, start: int) -> RealArray:
        """The relative error that a window's samples from `start` on leave in each index."""
        n = self._experiment.outputs
        if start >= errors.point.shape[1]:
            return np.zeros(len(errors.point))
        left = _SUM_TOLERANCE * errors.remaining[:, start]
        at_a_peak = _POINT_TOLERANCE * errors.point[n:, start:].max(axis=1) * (self._impulses == 0)
        left[n:] = np.maximum(left[n:], at_a_peak / 2)
        return left

    def _impulse_areas(self) -> RealArray:
        n, mix = self._experiment.outputs, self._experiment.sources[1]
        if self._breaks is None or not self._breaks.sizes[0].any():
            return np.zeros(self._experiment.inputs)
        reached = self._breaks.time < (self._experiment.horizon - self._experiment.times)[:, None]
        return (np.abs(mix.T @ self._breaks.sizes[0, n:]) * reached).sum(axis=(1, 2))

    def _joined(self, windows: list[Window]) -> tuple[RealArray, RealArray, RealArray]:
        """One grid from all windows, the values on it, and the times of its breaks."""
        arrivals = arrival_times(self._experiment)
        width = min(JUMP_WIDTH * self._experiment.horizon, 1e-4 * windows[-1].step)
        times, values, corners, start = [], [], [], -1.0
        for window in reversed(windows):
            breaks = window.breaks
            jumps = breaks.time[breaks.sizes[1].any(axis=(0, 1))]
            extra = np.concatenate([breaks.time, jumps * (1 - 1e-15) - width, arrivals.ravel()])
            extra = np.unique(extra[(extra > max(start, 0)) & (extra < window.span)])
            first = int(np.searchsorted(window.time, start, side="right"))
            end = int(np.searchsorted(window.time, window.span * (1 + 1e-12), side="right"))
            times += [window.time[first:end], extra]
            values += [window.values[..., first:end], window.at(extra)]
            corners.append(extra)
            start = window.span * (1 + 1e-12)
        time = np.concatenate(times)
        order = np.argsort(time, kind="stable")
        time, joined = time[order], np.concatenate(values, axis=2).take(order, axis=2)
        early = int(np.searchsorted(time, arrivals.max(), side="right"))
        joined[..., :early] *= time[:early] >= arrivals[..., None] * (1 - 1e-15)
        return time, joined, np.concatenate(corners)


def _superposed(
    experiment: Experiment, time: RealArray, values: RealArray, corners: RealArray
) -> tuple[RealArray, RealArray]:
    """Add up the events, each a mix of the sources' responses, shifted to its own time."""
    horizon, starts, mix = experiment.horizon, experiment.times, experiment.sources[1]
    width = min(JUMP_WIDTH * horizon, 1e-2 * np.diff(starts, prepend=-horizon).min())
    pieces = [np.array([0.0, horizon]), starts[starts > width] - width]
    for start, end in zip(starts, [*starts[1:], horizon], strict=True):
        pieces.append(start + time[: np.searchsorted(time, end - start - 2 * width)])
        pieces.append(
            start + corners[(corners >= end - start - 2 * width) & (corners < horizon - start)]
        )
    grid = np.sort(np.concatenate(pieces), kind="stable")
    grid = grid[np.concatenate([grid[1:] > grid[:-1] * (1 + 4e-16), [True]])]
    signals = np.zeros((len(values), len(grid)))
    for event, start in enumerate(starts):
        first = int(np.searchsorted(grid, start))
        since = grid[first:] - start
        for signal, response in zip(signals, mix[:, event] @ values, strict=True):
            signal[first:] += np.interp(since, time, response)
    return grid, signals


def _fastest_rate(experiment: Experiment) -> float:
    """About the size of the fastest pole in the plant, the controller and the filters."""
    lags = np.concatenate([experiment.pid.tf[experiment.pid.kd != 0], experiment.filter])
    rates = [1 / lag for lag in lags.tolist() if lag]
    for model in (*experiment.models, experiment.compensator):
        for term in model.terms if isinstance(model, RationalDynamics) else ():
            first, *rest = term.den.tolist()
            rates += [abs(c / first) ** (1 / k) for k, c in enumerate(rest, 1)]
    return max(rates, default=0.0)
