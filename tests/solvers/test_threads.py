import scipy.linalg  # noqa: F401
from threadpoolctl import threadpool_info, threadpool_limits

from freqtune.solvers.threads import one_thread


def counts():
    return [pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"]


def test_callers_that_overlap_give_the_threads_back():
    with threadpool_limits(2, user_api="blas"):
        before, first, second = counts(), one_thread(), one_thread()
        first.__enter__()
        second.__enter__()
        limited = counts()
        first.__exit__(None, None, None)
        assert counts() == limited
        second.__exit__(None, None, None)
        assert counts() == before
