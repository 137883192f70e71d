"""What counts as a number, and the conversion of whatever holds numbers to a plain array."""

from numbers import Integral, Real
from typing import Any, TypeGuard

import numpy as np
from astropy.utils.masked import Masked

from magain.exceptions import InputError
from magain.solver.problem import Array


def is_number(value: Any) -> bool:
    """Tell a real number from all else, True and False included."""
    return isinstance(value, Real) and not isinstance(value, bool)


def is_whole(value: Any) -> TypeGuard[int]:
    """Likewise for an integer, Python's or NumPy's."""
    return is_number(value) and isinstance(value, Integral)


def as_floats(values: Any, what: str) -> Array:
    """Return a native float64 copy without a unit, with NaN where ``values`` is masked.

    This comes before any arithmetic: unsigned integers wrap, and float32 squares underflow.
    """
    if isinstance(values, Masked):
        values = np.ma.array(np.asarray(values.unmasked), mask=values.mask)
    try:
        array = np.asarray(values)
    except (TypeError, ValueError) as error:
        raise InputError(f"{what} must be an array of real numbers: {error}") from error
    if array.dtype.kind not in "biuf":
        raise InputError(
            f"{what} must be an array of real numbers, "
            f"not {type(values).__name__} of type {array.dtype}."
        )
    array = array.astype(float, order="C")
    if np.ma.is_masked(values):
        array[np.ma.getmaskarray(values)] = np.nan
    return array


def as_sliceable(values: Any, what: str) -> Any:
    """Return something with a shape that can be cropped, without reading a lazy or mapped array."""
    lazy = all(hasattr(values, name) for name in ("shape", "dtype", "__getitem__"))
    return values if lazy else as_floats(values, what)
