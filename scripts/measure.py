"""Timing and printing for the benchmarks."""

import os

# Threads only add noise on matrices this small. This must come before NumPy is loaded.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import platform
import re
import statistics
import time
import tracemalloc
from collections.abc import Callable, Iterable, Sequence
from importlib.metadata import version
from pathlib import Path


def seconds(work: Callable[[], object], repeats: int = 1) -> float:
    """The median processor time of several runs."""
    times = []
    for _ in range(repeats):
        start = time.process_time()
        work()
        times.append(time.process_time() - start)
    return statistics.median(times)


def peak_megabytes(work: Callable[[], object]) -> float:
    """The most memory that Python and NumPy held during a run, beyond what they held before."""
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1] / 1e6
    finally:
        tracemalloc.stop()


def side_by_side(works: Sequence[tuple[Callable[[], object], int]], rounds: int = 5) -> list[float]:
    """Median processor times of (work, repeats), taken in turns so that all meet the same load."""
    for work, _ in works:
        work()
    times = [[seconds(work, repeats) for work, repeats in works] for _ in range(rounds)]
    return [statistics.median(column) for column in zip(*times, strict=True)]


def print_machine() -> None:
    """The hardware and the versions, to go with the figures."""
    cpuinfo = Path("/proc/cpuinfo")
    names = re.findall(r"model name\s*: (.*)", cpuinfo.read_text()) if cpuinfo.exists() else []
    versions = ", ".join(f"{name} {version(name)}" for name in ("numpy", "highspy", "cvxpy"))
    print(
        f"{names[0] if names else platform.machine()}, {os.cpu_count()} cores, "
        f"Python {platform.python_version()}, {versions}\n"
    )


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """A Markdown table, printed row by row as the figures come."""
    print(f"{title}\n\n| {' | '.join(header)} |\n|---|{'---:|' * (len(header) - 1)}")
    for row in rows:
        print(f"| {' | '.join(map(_text, row))} |", flush=True)
    print()


def _text(cell: object) -> str:
    if isinstance(cell, float):
        return f"{cell:,.0f}" if cell >= 100 else f"{cell:#.3g}"
    return f"{cell:,}" if isinstance(cell, int) else str(cell)
