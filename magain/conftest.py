"""Settings shared by all of magain's tests."""

import scipy.linalg  # noqa: F401 (only a library that is loaded can be limited)
from hypothesis import settings

from magain.machine.cores import one_blas_thread

# No deadline, because an example may be the one that compiles the numba kernels.
settings.register_profile("quick", max_examples=25, derandomize=True, deadline=None, database=None)
settings.load_profile("quick")

# The tests run in one process for each core already.
one_blas_thread()
