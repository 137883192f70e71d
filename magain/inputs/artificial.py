"""The arguments of an artificial-star test."""

from typing import Any

import astropy.units as u
import numpy as np

from magain.exceptions import InputError
from magain.inputs.arrays import as_floats
from magain.inputs.units import parse_unit
from magain.solver.problem import Array


def parse_fluxes(fluxes: Any, frame: Any, zero_point: float | None) -> Array:
    """Return fluxes or magnitudes as plain numbers in the unit of this frame's catalogue."""
    units, unit = parse_unit(getattr(frame, "unit", None)), getattr(fluxes, "unit", None)
    values = as_floats(fluxes, "`fluxes`").ravel()
    if unit == u.mag or (unit == u.ABmag and not unit.is_equivalent(units.flux)):
        zero_point = units.ab_zero_point if zero_point is None else zero_point
        if zero_point is None:
            raise InputError("Magnitudes need a zero point. Give `zero_point`, or give fluxes.")
        with np.errstate(over="ignore"):
            values = 10 ** (0.4 * (zero_point - values))
    elif unit is not None:
        if not unit.is_equivalent(units.flux):
            raise InputError(f"`fluxes` must be in '{units.flux}' or in mag, not in '{unit}'.")
        values = unit.to(units.flux, values)
    if not (values.size and np.all(np.isfinite(values) & (values > 0))):
        raise InputError("`fluxes` must be one number or more, all positive and finite.")
    return values
