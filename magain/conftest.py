"""Settings shared by all of magain's tests."""

from hypothesis import settings

# No deadline, because an example may be the one that compiles the numba kernels.
settings.register_profile("quick", max_examples=25, derandomize=True, deadline=None, database=None)
settings.load_profile("quick")
