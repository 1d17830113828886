"""Iterated LMI restriction (Boyd, Hast and Astrom, 2016) directly in CVXPY: the baseline for speed.

Each limit has the form Y*Y <= Z*Z, with Y and Z affine in the gains. Putting the tangent at the
last design in place of Z*Z gives an LMI whose solutions all meet the limit on the grid.
"""

import cvxpy as cp
import numpy as np

import freqtune as ft

LEAST_GAIN = 1e-3
"""It stops once an iteration improves the objective by less than this share."""


def restricted(y: cp.Expression, z: cp.Expression, z_now: np.ndarray) -> cp.Constraint:
    tangent = z.H @ z_now + z_now.conj().T @ z - z_now.conj().T @ z_now
    return cp.bmat([[tangent, y.H], [y, np.eye(y.shape[0])]]) >> 0


def iterated_lmi(
    plant: ft.Plant, ms: float, mt: float, mq: float, tf: float, omega: np.ndarray
) -> tuple[ft.PID, int]:
    """The full PID with the least norm of inv(G(0) Ki), and the number of iterations."""
    g0, eye = plant.static_gain, np.eye(plant.shape[0])
    pid, reached = ft.PID(0 * g0.T, 0.01 * np.linalg.pinv(g0), 0, tf), 0.0
    for iteration in range(1, 51):  # noqa: B007
        kp, ki, kd = (cp.Variable(pid.shape) for _ in range(3))
        speed = cp.Variable()
        constraints = [restricted(speed * eye, g0 @ ki, g0 @ pid.ki)]
        for s, g, k_now in zip(1j * omega, plant.response(omega), pid.response(omega), strict=True):
            k = kp + ki * (1 / s) + kd * (s / (tf * s + 1))
            z, z_now = eye + g @ k, eye + g @ k_now
            constraints += [
                restricted(y, z, z_now) for y in (cp.Constant(eye / ms), g @ k / mt, k / mq)
            ]
        cp.Problem(cp.Maximize(speed), constraints).solve(cp.CLARABEL)
        pid = ft.PID(kp.value, ki.value, kd.value, tf)
        if speed.value < reached * (1 + LEAST_GAIN):
            break
        reached = speed.value
    return pid, iteration
