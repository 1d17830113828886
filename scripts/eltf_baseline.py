"""The ELTF paper's iteration, written plainly in CVXPY: the baseline for speed."""

import cvxpy as cp
import numpy as np

import freqtune as ft

EXAMPLES = {
    "isp_reactor": (ft.LinearMargin([0.64, 0.72], [79, 85]), "pid", np.logspace(-4, 2, 1000)),
    "depropanizer": (
        ft.LinearMargin([0.84, 0.66, 0.75], [70, 68, 67]),
        "pi",
        np.logspace(-6, 0, 1000),
    ),
}


def plain_cvxpy(
    plant: ft.Plant, margin: ft.LinearMargin, form: str, omega: np.ndarray
) -> np.ndarray:
    """The gains, shaped (term, input, output)."""
    g, g0, n, s = plant.response(omega), plant.static_gain, plant.shape[0], 1j * omega
    ell, alpha = np.broadcast_to(margin.ell, n), np.radians(np.broadcast_to(margin.alpha, n))
    signs = np.sign(np.linalg.inv(g0))
    terms = np.array([s**0, 1 / s, s][: 3 if form == "pid" else 2])

    def seen_by(j: int, loop: np.ndarray) -> np.ndarray:
        others = (i for i in range(n) if i != j)
        return g[:, j] - sum(
            (loop[:, j, i] / (1 + loop[:, i, i]))[:, None] * g[:, i] for i in others
        )

    loop, settled = g @ np.linalg.inv(g0), 0
    for _ in range(10):
        gains = np.zeros((len(terms), n, n))
        for j in range(n):
            basis = np.hstack([seen_by(j, loop) * term[:, None] for term in terms])
            rho = cp.Variable(len(terms) * n)
            constraints = [
                (basis.imag / np.tan(alpha[j]) - basis.real) @ rho <= 1 - ell[j],
                np.kron(np.eye(len(terms)), np.delete(g0, j, axis=0)) @ rho == 0,
                cp.multiply(np.tile(signs[:, j], len(terms)), rho) >= 0,
            ]
            cp.Problem(cp.Maximize(signs[:, j] @ rho[n : 2 * n]), constraints).solve(cp.HIGHS)
            gains[:, :, j] = rho.value.reshape(-1, n)
        controller = np.einsum("tw,tij->wij", terms, gains)
        loop, cost = g @ controller, 0.0
        for j in range(n):
            eltf = (seen_by(j, loop) * controller[:, :, j]).sum(axis=1)
            past = eltf.imag * np.cos(alpha[j]) - (eltf.real + 1 - ell[j]) * np.sin(alpha[j])
            cost += abs(past.max())
        settled = settled + 1 if cost < 0.005 * n else 0
        if settled == 3:
            break
    return gains
