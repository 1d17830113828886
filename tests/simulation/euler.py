"""An independent reference: small fixed steps, for first-order elements with whole-step delays."""

import numpy as np


def _run(gain, lag, delay, pid, setpoint, load, horizon, step, limits, tracking, weights, model):
    gain, lag = np.array(gain, dtype=float), np.array(lag, dtype=float)
    count, (n, m) = round(horizon / step), gain.shape
    back, columns = np.rint(np.array(delay) / step).astype(int), np.arange(m)
    applied, y = np.zeros((2 * count + 2, m)), np.zeros((count + 1, n))
    x, integral, lagged = np.zeros((n, m)), np.zeros(m), np.zeros((m, n))
    rate, predicted = pid.kd / np.where(pid.tf > 0, pid.tf, 1), np.zeros(n)
    for k in range(count + 1):
        y[k] = x.sum(axis=1)
        seen = y[k] + predicted
        for_rate = weights[1] * setpoint - seen
        demand = pid.kp @ (weights[0] * setpoint - seen) + integral
        demand += (rate * (for_rate - lagged)).sum(axis=1)
        applied[k] = demand.clip(*limits)
        x += step / lag * (gain * (applied[k - back, columns] + load * (k >= back)) - x)
        integral += step * (pid.ki @ (setpoint - seen) + (applied[k] - demand) / tracking)
        lagged += step * (for_rate - lagged) / np.where(pid.tf > 0, pid.tf, 1)
        if model:
            change = applied[k] - applied[k - round(model[2] / step)]
            predicted += step / model[1] * (model[0] * change - predicted)
    errors, u = np.abs(setpoint - y), applied[: count + 1]
    return np.concatenate(
        [np.trapezoid(errors, dx=step, axis=0), np.abs(np.diff(u, axis=0, prepend=0)).sum(axis=0)]
    )


def indices(
    tables, pid, setpoint, horizon, step, *, load=0, limits=(-np.inf, np.inf), tracking=np.inf,
    weights=(1, 1), model=None,
):  # fmt: skip
    """IAE and total variation, extrapolated to a step of zero."""
    coarse, fine = (
        _run(*tables, pid, np.array(setpoint), load, horizon, h, limits, tracking, weights, model)
        for h in (step, step / 2)
    )
    return np.split(2 * fine - coarse, [len(setpoint)])
