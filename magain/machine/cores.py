"""How many cores this process has, and keeping libraries from taking more than their share."""

import os
from contextlib import AbstractContextManager

from threadpoolctl import threadpool_limits


def available_cores() -> int:
    """Count the cores that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def one_blas_thread() -> AbstractContextManager[object]:
    """Limit BLAS, whose own threads compete with the workers, and spin idly in a single fit."""
    return threadpool_limits(1, "blas")
