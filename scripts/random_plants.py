"""Seeded random plants for the benchmarks and the tests."""

import numpy as np

import freqtune as ft


def coupled_plant(size: int, seed: int, coupling: float = 0.6) -> ft.Plant:
    """First-order elements with delays. `coupling` is the spread of the cross gains."""
    random = np.random.default_rng([size, seed])
    shape = size, size
    gain = coupling * random.normal(size=shape)
    np.fill_diagonal(gain, random.choice([-1, 1], size) * random.uniform(0.7, 2, size))
    lag, delay = random.uniform(2, 30, shape), random.uniform(0.3, 6, shape)
    return ft.Plant.from_tables(gain, lag, delay, name=f"random {size} x {size}, seed {seed}")
