"""Judges a PID matrix by brute force, for the tests and the success rate.

It takes only G(j omega) from freqtune: no grid, no closed-loop map and no stability count.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

import freqtune as ft

PROMISE = 1e-3
_POINTS_PER_DECADE = 400
_DELAY_STEP = 0.08
_DELAY_POINTS = 8000


@dataclass(frozen=True)
class Verdict:
    """`excess` is how far each loop passes its line, and `crossover` where it last has gain 1."""

    unstable_poles: int
    excess: NDArray
    crossover: NDArray

    @property
    def good(self) -> bool:
        return self.unstable_poles == 0 and bool(self.excess.max() <= PROMISE)


def open_loop(plant: ft.Plant, pid: ft.PID, omega: NDArray) -> NDArray:
    s = 1j * omega[:, None, None]
    return plant.response(omega) @ (pid.kp + pid.ki / s + pid.kd * s / (pid.tf * s + 1))


def schur_loops(loop: NDArray) -> NDArray:
    """l_j = L_jj - L_jo inv(I + L_oo) L_oj, shaped (frequency, loop)."""
    size = loop.shape[1]
    loops = np.einsum("wjj->wj", loop).copy()
    for j in range(size if size > 1 else 0):
        others = np.delete(np.arange(size), j)
        closed = np.eye(size - 1) + loop[:, others[:, None], others]
        through = np.linalg.solve(closed, loop[:, others, j, None])[..., 0]
        loops[:, j] -= (loop[:, j, others] * through).sum(axis=1)
    return loops


def past_lines(loops: NDArray, ell: ArrayLike, alpha: ArrayLike) -> NDArray:
    return loops.imag / np.tan(np.radians(alpha)) - loops.real - (1 - np.asarray(ell))


def integral_gains(plant: ft.Plant, pid: ft.PID) -> NDArray:
    """Those of the equivalent loops, which do not depend on the units of the signals."""
    return 1 / np.diag(np.linalg.inv(plant.static_gain @ pid.ki))


def judge(plant: ft.Plant, pid: ft.PID, ell: ArrayLike = 0.7, alpha: ArrayLike = 70) -> Verdict:
    """For a stable plant under integral action in every loop."""
    omega = _dense_grid(plant, pid)
    loop = open_loop(plant, pid, omega)
    loops = schur_loops(loop)
    excess = past_lines(loops, ell, alpha)
    worst = excess.max(axis=0)
    # Magnify the highest peaks twice, for resonances that are narrower than the grid.
    inner = excess[1:-1]
    height = np.where((inner >= excess[:-2]) & (inner >= excess[2:]), inner, -np.inf).max(axis=1)
    peaks = np.argsort(height)[-30:]
    low, high = omega[peaks], omega[peaks + 2]
    for _ in range(2):
        near = np.linspace(low, high, 21)
        values = past_lines(schur_loops(open_loop(plant, pid, near.ravel())), ell, alpha)
        worst = np.maximum(worst, values.max(axis=0))
        best = values.max(axis=1).reshape(near.shape).argmax(axis=0).clip(1, 19)
        low, high = (near[best + step, np.arange(len(best))] for step in (-1, 1))
    crossover = (omega[:, None] * (np.abs(loops) > 1 + PROMISE)).max(axis=0)
    return Verdict(_unstable_poles(plant, pid, omega, loop), worst, crossover)


def _dense_grid(plant: ft.Plant, pid: ft.PID) -> NDArray:
    dynamics = plant.dynamics
    speeds = np.abs(np.linalg.eigvals(plant.static_gain @ pid.ki))
    scales = [*dynamics.corners, *speeds[speeds > 0], *(1 / pid.tf[pid.tf > 0])]
    low, high = max(min(scales) / 1e3, dynamics.band[0]), min(max(scales) * 1e3, dynamics.band[1])
    omega = np.geomspace(low, high, int(_POINTS_PER_DECADE * np.log10(high / low)))
    if dynamics.longest_delay:
        even = _DELAY_STEP / dynamics.longest_delay * np.arange(1, _DELAY_POINTS)
        omega = np.union1d(omega, even)
    return omega[(omega >= low) & (omega <= high)]


def _unstable_poles(plant: ft.Plant, pid: ft.PID, omega: NDArray, loop: NDArray) -> int:
    """The argument principle on det(I + L), up to where L is too small to wind."""
    size = loop.shape[1]
    large = np.flatnonzero(np.abs(np.linalg.eigvals(loop[::4])).max(axis=1) > 0.9)
    omega, loop = (part[: 4 * large[-1] + 200] for part in (omega, loop))
    determinant = np.linalg.det(np.eye(size) + loop)
    for _ in range(12):
        turns = np.angle(determinant[1:] / determinant[:-1])
        steep = np.flatnonzero(np.abs(turns) > 0.5)
        if not steep.size or len(omega) > 200_000:
            break
        middle = (omega[steep] + omega[steep + 1]) / 2
        values = np.linalg.det(np.eye(size) + open_loop(plant, pid, middle))
        omega, determinant = (
            np.insert(omega, steep + 1, middle),
            np.insert(determinant, steep + 1, values),
        )
    remaining = np.angle(1 + np.linalg.eigvals(loop[-1])).sum()
    # Each integrator starts the phase at -90 degrees, and each unstable pole leaves it 180 short.
    return round((size * np.pi / 2 + remaining - turns.sum()) / np.pi)


def mean_integral_gain(plant: ft.Plant, pid: ft.PID) -> float:
    """The geometric mean over the loops."""
    return float(np.exp(np.log(integral_gains(plant, pid)).mean()))


def best_by_slsqp(
    plant: ft.Plant, pid: ft.PID, form: str, ell: ArrayLike = 0.7, alpha: ArrayLike = 70
) -> float:
    """The highest mean integral gain that SciPy finds for K = inv(G(0)) diag(pid_1 .. pid_n).

    It starts from `pid` and from a low integral gain, and keeps the filters of `pid`.
    """
    from scipy.optimize import minimize

    inverse, size = np.linalg.inv(plant.static_gain), plant.shape[0]
    kp, ki, kd = (np.diag(plant.static_gain @ gains) for gains in (pid.kp, pid.ki, pid.kd))
    tf = np.where(pid.tf.any(axis=0), pid.tf.max(axis=0), 0.05 / plant.dynamics.corners[1])
    kp_unit = np.maximum(kp, 0.3)
    units = np.array([ki, kp_unit, 20 * tf * kp_unit * (form == "pid")])
    omega = np.geomspace(ki.min() / 300, 30 * plant.dynamics.corners[1], 500)
    if plant.dynamics.longest_delay:
        omega = np.union1d(omega, 0.15 / plant.dynamics.longest_delay * np.arange(1, 250))
    s, decoupled = 1j * omega[:, None], plant.response(omega) @ inverse

    def gains(x: NDArray) -> NDArray:
        return np.concatenate([np.exp(x[:size]), x[size:]]).reshape(3, size) * units

    def room(x: NDArray) -> NDArray:
        i, p, d = gains(x)
        loop = decoupled * (p + i / s + d * s / (tf * s + 1))[:, None, :]
        loops = 1 / np.einsum("wjj->wj", np.linalg.inv(np.eye(size) + loop)) - 1
        excess = past_lines(loops, ell, alpha)[: len(omega) // 5 * 5]
        return -np.arcsinh(excess.reshape(-1, 5, size).max(axis=1)).ravel()

    given = np.concatenate([np.zeros(size), kp / kp_unit, kd / (20 * tf * kp_unit)]).clip(0)
    low = np.concatenate([np.log(0.02 * ki.min() / ki), np.zeros(2 * size)])
    best = 0.0
    for start in (given, low):
        x = minimize(
            lambda x: -x[:size].mean(),
            start,
            method="SLSQP",
            bounds=[(-12, 3)] * size + [(0, 30)] * (2 * size),
            constraints={"type": "ineq", "fun": room},
            options={"maxiter": 60, "ftol": 1e-5},
        ).x
        i, p, d = gains(x)
        found = ft.PID(inverse * p, inverse * i, inverse * d, tf * np.ones((size, 1)))
        if judge(plant, found, ell, alpha).good:
            best = max(best, mean_integral_gain(plant, found))
    return best
