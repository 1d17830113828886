"""Scalings that minimise a smooth norm."""

from collections.abc import Sequence

import numpy as np

from freqtune.analysis.mu_bounds import _balanced, _Search
from freqtune.model.arrays import ComplexArray, RealArray


def smooth_scalings(
    matrices: ComplexArray, blocks: Sequence[int], start: RealArray, power: float
) -> RealArray:
    if not len(matrices):
        return start
    if matrices.shape[1] == 2:
        return _balanced(matrices, blocks)
    search = _Search(matrices, blocks, start.copy(), None)
    search._power[:] = power
    active = np.arange(len(start))
    for _ in range(12):
        step, gain, _ = search._newton(active)
        moved = search._backtrack(active, step, gain)
        # Rows far under the limit need less care.
        slack = np.maximum(-np.log(search._values[active, -1]) - 0.02, 0)
        active = active[moved & (gain > 1e-3 / power + 0.3 * slack)]
        if not active.size:
            break
    return search._logs
