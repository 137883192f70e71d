"""The optional columns of a table of sources."""

from typing import Any

import astropy.units as u
import numpy as np
from astropy.table import Table

from magain.exceptions import InputError
from magain.inputs.arrays import as_floats
from magain.solver.problem import Array


def find_column(sources: Any, name: str, suffix: str = "") -> Any:
    """Return the column of this name, in any letter case but the suffix's, if there are rows."""
    if not isinstance(sources, Table) or not len(sources):
        return None
    ending = (each for each in sources.colnames if each.endswith(suffix))
    return next((sources[each] for each in ending if each.lower() == name + suffix.lower()), None)


def number_column(sources: Table, name: str) -> tuple[Array, Any]:
    """Return a column's values, which are NaN where there are none, and its unit if it has one."""
    what, column = f"The sources' column '{name}'", find_column(sources, name)
    values = as_floats(column, what)
    if values.ndim != 1:
        raise InputError(f"{what} has shape {values.shape}. Give one number in each row.")
    unit = getattr(column, "unit", None)
    return values, None if unit == u.one else unit


def boolean_column(
    sources: Any,
    name: str,
    shape: tuple[int, ...] = (),
    wanted: str = "one True or False",
    *,
    blank_is_false: bool = False,
) -> Array | None:
    """Return a column that has ``shape`` booleans in each row, if it is there."""
    if (column := find_column(sources, name)) is None:
        return None
    values = np.asarray(column)
    if values.dtype.kind in "SU":  # as a CSV file has them
        words = np.char.lower(np.char.strip(values.astype(str)))
        values = np.select([words == "true", words == "false", words == ""], [1, 0, np.nan], -1)
    if values.dtype.kind in "biuf" and values.shape[1:] == shape:
        values = np.where(getattr(column, "mask", False), np.nan, values)
        if blank_is_false:
            values = np.nan_to_num(values)
        if np.isin(values, (0, 1)).all():
            return values.astype(bool)
    raise InputError(f"The sources' column '{name}' must have {wanted} in every row.")
