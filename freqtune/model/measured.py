"""Plants known as a measured frequency response."""

from functools import cached_property
from typing import Any

import numpy as np

from freqtune import limits
from freqtune.errors import InputError
from freqtune.model.arrays import (
    ComplexArray,
    RealArray,
    complex_array,
    frequencies,
    frozen,
    per_element,
)
from freqtune.model.dynamics import Dynamics, Pole
from freqtune.model.linalg import rank

_FEWEST_POINTS = 5


class MeasuredDynamics(Dynamics):
    """Samples of G(j omega), interpolated in log magnitude and phase.

    `evaluate` bridges the gap between zero and the first sample, which the stability count
    needs and the assumptions state. Above the last sample there is nothing.
    """

    def __init__(
        self, omega: Any, response: Any, static_gain: Any = None, unstable_poles: int = 0
    ) -> None:
        omega = frequencies(omega)
        limits.require_at_most(
            getattr(response, "size", 0), limits.RESPONSE_VALUES, "response values"
        )
        values = complex_array(response, "response")
        values = values.reshape(-1, 1, 1) if values.ndim == 1 else values
        if values.ndim != 3 or len(values) != len(omega) or values.size == 0:
            raise InputError(
                f"response has shape {values.shape}, but must be (frequency, output, input) with "
                f"{len(omega)} frequencies. If frequency comes last, use "
                "np.moveaxis(response, -1, 0)."
            )
        order = np.argsort(omega, kind="stable")
        omega, values = omega[order], values[order]
        if (np.diff(omega) == 0).any():
            raise InputError(
                f"Frequency {omega[np.argmin(np.diff(omega))]:g} appears twice. "
                "Keep one sample, or their mean."
            )
        if omega[0] == 0:
            static_gain = values[0].real if static_gain is None else static_gain
            omega, values = omega[1:], values[1:]
        if len(omega) < _FEWEST_POINTS:
            raise InputError(
                f"{len(omega)} frequencies above zero are too few; "
                f"at least {_FEWEST_POINTS} are needed."
            )
        self.omega, self.samples = frozen(omega), frozen(values)
        self.shape = values.shape[1:]
        self.band = float(omega[0]), float(omega[-1])
        self.unlocated_poles = unstable_poles
        self.given_static_gain = (
            None if static_gain is None else per_element(static_gain, self.shape, "static_gain")
        )

    def evaluate(self, s: ComplexArray) -> ComplexArray:
        omega = s.imag
        low, high = self.band
        if s.real.any() or omega.max(initial=0) > high * (1 + 1e-9):
            raise InputError(
                f"The plant was measured at frequencies {low:.4g} to {high:.4g} only, "
                "and is not extrapolated."
            )
        values = np.exp(self._log_response(np.log(np.clip(omega, low, high)))) * self._present
        below = omega < low
        if below.any():
            values[below] = self._bridge(omega[below, None, None] / low)
        return values

    @property
    def corners(self) -> tuple[float, float]:
        return self.band

    @property
    def landmarks(self) -> RealArray:
        return self.omega

    @cached_property
    def delays(self) -> RealArray:
        start = min(int(np.searchsorted(self.omega, self.band[1] / 2)), len(self.omega) - 2)
        rate = (self._phase[start] - self._phase[-1]) / (self.omega[-1] - self.omega[start])
        return frozen(np.maximum(rate, 0))

    @cached_property
    def poles(self) -> tuple[Pole, ...]:
        residue = np.where(self._integrates, self._low_fit[0], 0)
        return (Pole(0j, rank(residue, 0.02)),) if residue.any() else ()

    @cached_property
    def static_gain(self) -> RealArray:
        if self.given_static_gain is not None:
            return frozen(self.given_static_gain)
        gain = self._low_fit[0]
        return frozen(np.where(self._integrates, np.copysign(np.inf, gain), gain))

    def moments(self, count: int) -> RealArray:
        gain = self.require_finite_static_gain()
        logs = self._low_fit[1]
        if count > len(logs):
            raise InputError(f"Measured data supports {len(logs)} moments; {count} are needed.")
        series = [gain]
        for k in range(1, count):
            series.append(np.sum([j * logs[j] * series[k - j] for j in range(1, k + 1)], 0) / k)
        return np.array(series)

    def describe(self, output: int, input: int) -> str:
        return f"measured at {len(self.omega)} frequencies"

    @property
    def assumptions(self) -> tuple[str, ...]:
        origin = "given" if self.given_static_gain is not None else "estimated"
        return (
            f"The verdict rests on data from frequency {self.band[0]:.4g} to {self.band[1]:.4g}. "
            f"It assumes that the plant has {self.unlocated_poles or 'no'} unstable poles, runs "
            f"smoothly between the samples and down to its {origin} static gain, and that the "
            "loop gain stays small above the band.",
        )

    def amplified(self, gain: RealArray) -> Dynamics:
        static = None if self.given_static_gain is None else self.given_static_gain * gain
        return MeasuredDynamics(self.omega, self.samples * gain, static, self.unlocated_poles)

    @cached_property
    def _present(self) -> RealArray:
        return np.asarray(self.samples.any(axis=0))

    @cached_property
    def _log_magnitude(self) -> RealArray:
        sizes = np.abs(self.samples)
        return np.log(np.maximum(sizes, 1e-14 * sizes.max(axis=0) + 1e-300))

    @cached_property
    def _phase(self) -> RealArray:
        """Unwrapped along the trend so far, since a delay can turn many times between samples."""
        phase = np.angle(self.samples)
        anchors = np.searchsorted(self.omega, self.omega / 1.5)
        phase[1] -= 2 * np.pi * np.round((phase[1] - phase[0]) / (2 * np.pi))
        for k in range(2, len(phase)):
            back = min(anchors[k - 1], k - 2)
            rate = (phase[k - 1] - phase[back]) / (self.omega[k - 1] - self.omega[back])
            expected = phase[k - 1] + np.minimum(rate, 0) * (self.omega[k] - self.omega[k - 1])
            phase[k] -= 2 * np.pi * np.round((phase[k] - expected) / (2 * np.pi))
        return phase

    @cached_property
    def _log_response(self) -> Any:
        from scipy.interpolate import CubicSpline

        return CubicSpline(np.log(self.omega), self._log_magnitude + 1j * self._phase)

    @cached_property
    def _integrates(self) -> RealArray:
        if self.given_static_gain is not None:
            return np.zeros(self.shape, dtype=bool)
        end = max(int(np.searchsorted(self.omega, 2 * self.band[0])), 2)
        end = min(end, len(self.omega) - 1)
        rise = self._log_magnitude[end] - self._log_magnitude[0]
        slope = rise / np.log(self.omega[end] / self.omega[0])
        return (np.abs(slope + 1) < 0.15) & (np.abs(np.cos(self._phase[0])) < 0.25)

    @cached_property
    def _low_fit(self) -> tuple[RealArray, RealArray]:
        """The gain at s = 0 (without any integrator), and the series of log G there."""
        gains, series = np.zeros(self.shape), np.zeros((4, *self.shape))
        for i, j in np.argwhere(self._present):
            integrates = self._integrates[i, j]
            size = self._log_magnitude[:, i, j] + integrates * np.log(self.omega)
            phase = self._phase[:, i, j] + integrates * np.pi / 2
            turned = np.abs(phase - phase[0]) > 0.35
            end = max(int(turned.argmax()) if turned.any() else len(phase), _FEWEST_POINTS)
            scale = self.omega[end - 1]
            x = self.omega[:end, None] / scale
            turns = np.round(np.polyfit(x[:, 0], phase[:end], 1)[1] / np.pi)
            even = np.linalg.lstsq(x ** np.array([0, 2]), size[:end])[0]
            odd = np.linalg.lstsq(x ** np.array([1, 3]), phase[:end] - turns * np.pi)[0]
            gains[i, j] = (-1) ** turns * np.exp(even[0])
            series[:, i, j] = [even[0], odd[0] / scale, -even[1] / scale**2, -odd[1] / scale**3]
        return gains, series

    def _bridge(self, x: RealArray) -> ComplexArray:
        """G below the band, at x times its lowest frequency: even real part, odd imaginary part."""
        first = self.samples[0] * np.where(self._integrates, 1j * self.band[0], 1)
        start = np.where(self._integrates, self._low_fit[0], self.static_gain)
        values = start + (first.real - start) * x**2 + 1j * first.imag * x
        with np.errstate(all="ignore"):
            return values / np.where(self._integrates, 1j * x * self.band[0], 1)
