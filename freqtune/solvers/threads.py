"""Keeps BLAS to one thread. On small matrices, the pools of NumPy and SciPy only fight."""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any

_lock = threading.Lock()
_held: list[ExitStack] = []
"""One entry for each caller inside `one_thread`. The first holds the limit."""


@cache
def _pools() -> Any:
    # SciPy brings a BLAS of its own, which must be loaded to be found.
    import scipy.linalg  # noqa: F401
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


@contextmanager
def one_thread() -> Iterator[None]:
    """The limit is the whole process's, so it is lifted only when the last caller leaves."""
    with _lock:
        stack = ExitStack()
        if not _held:
            stack.enter_context(_pools().limit(limits=1, user_api="blas"))
        _held.append(stack)
    try:
        yield
    finally:
        with _lock:
            _held.pop().close()
