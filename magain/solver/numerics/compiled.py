"""How the solver's kernels are compiled."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np

#: Unsigned indices spare numba its check for negative ones, which would stop it vectorising.
Index: Any = np.uint64
#: Numba compiles a kernel once more for a plain 0 or False, which have types of their own.
ZERO: Any = np.int64(0)
FALSE: Any = np.bool_(False)
#: A number of either precision, which a kernel keeps.
Real = Any

Function = TypeVar("Function", bound=Callable[..., Any])
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "no_cfunc_wrapper": True,
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract", "nsz"},
}


def kernel(function: Function) -> Function:
    """Compile on first use and keep the result on disk. Sums may be reordered, to vectorise."""
    try:
        return cast(Function, numba.njit(function, cache=True, **_OPTIONS))
    except RuntimeError:  # no folder that numba may write to
        return cast(Function, numba.njit(function, **_OPTIONS))


def inlined(function: Function) -> Function:
    """Compile a small function into the kernels that call it."""
    return cast(Function, numba.njit(function, forceinline=True, **_OPTIONS))
