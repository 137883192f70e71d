"""What the columns of ``sources`` say is known of positions and fluxes."""

from dataclasses import replace
from typing import Any

import astropy.units as u
import numpy as np

from magain.exceptions import InputError, warn_user
from magain.inputs.columns import boolean_column, find_column, number_column
from magain.inputs.frame import Image
from magain.inputs.sources import Sources
from magain.solver.problem import Array, Priors, Start

NUMBER_COLUMNS = "position_sigma", "x_sigma", "y_sigma", "flux_prior", "flux_sigma"
BOOLEAN_COLUMNS = "fix_position", "fix_flux"


def parse_priors(
    table: Any, sources: Sources, image: Image, variable: Array, fit_offset: bool
) -> Priors | None:
    """Return the priors of the usable sources; `None` if they are all free."""
    count, usable = len(sources.flags), sources.usable
    position_sigma = _position_sigma(table, count, image)[usable]
    flux, flux_sigma = _flux_prior(table, count, image)
    if len(rows := np.flatnonzero(variable & np.isfinite(flux_sigma))):
        raise InputError(
            f"The source in row {rows[0] + 1} is variable, so its flux cannot be fixed or have a "
            "prior. Leave its 'flux_prior' blank, or mark it false in a column 'variable'."
        )
    if np.isinf(position_sigma).all() and np.isinf(flux_sigma[usable]).all():
        return None
    scale = image.flux_per_value(sources.positions[usable])
    return Priors(position_sigma, flux[usable] / scale, flux_sigma[usable] / scale, fit_offset)


def select_given(start: Start, rows: Array) -> Start:
    """Keep only some of the given sources, with all that is known of them."""
    priors = start.priors and replace(
        start.priors,
        position_sigma=start.priors.position_sigma[rows],
        flux=start.priors.flux[rows],
        flux_sigma=start.priors.flux_sigma[rows],
    )
    return replace(
        start,
        given=start.given[rows],
        variable=None if start.variable is None else start.variable[rows],
        present=None if start.present is None else start.present[rows],
        priors=priors,
    )


def _position_sigma(table: Any, count: int, image: Image) -> Array:
    both, x, y = (
        _pixels(table, name, count, image) for name in ("position_sigma", "x_sigma", "y_sigma")
    )
    sigma = np.column_stack([np.where(np.isnan(own), both, own) for own in (x, y)])
    sigma[np.isnan(sigma)] = np.inf
    sigma[_is_fixed(table, "fix_position", count)] = 0
    return sigma


def _flux_prior(table: Any, count: int, image: Image) -> tuple[Array, Array]:
    has = {name: find_column(table, name) is not None for name in (*NUMBER_COLUMNS, "fix_flux")}
    fixed = _is_fixed(table, "fix_flux", count)
    flux = _fluxes(table, "flux_prior", count, image)
    if len(rows := np.flatnonzero(np.isinf(flux) | (fixed & np.isnan(flux)))):
        raise InputError(
            f"The source in row {rows[0] + 1} has no finite 'flux_prior'. Give it one, or leave "
            "that blank and 'fix_flux' false."
        )
    if not has["flux_prior"]:
        # Some catalogues call their own errors so.
        if has["flux_sigma"]:
            warn_user("The sources' column 'flux_sigma' is not used without a 'flux_prior'.")
        return np.zeros(count), np.full(count, np.inf)
    if not (has["flux_sigma"] or has["fix_flux"]):
        raise InputError(
            "The sources' column 'flux_prior' does not say how well the fluxes are known. "
            "Add a column 'flux_sigma' or 'fix_flux'."
        )
    sigma = _not_negative(_fluxes(table, "flux_sigma", count, image), "flux_sigma")
    sigma[np.isnan(sigma) | np.isnan(flux)] = np.inf
    sigma[fixed] = 0
    return np.nan_to_num(flux), sigma


def _pixels(table: Any, name: str, count: int, image: Image) -> Array:
    values, unit = _numbers(table, name, count)
    if unit is not None and not unit.is_equivalent((u.pix, u.deg)):
        raise InputError(f"The sources' column '{name}' is in '{unit}'. Give pixels or an angle.")
    if unit is not None and unit.is_equivalent(u.pix):
        values *= unit.to(u.pix)
    elif unit is not None:
        if image.sky is None:
            raise InputError(
                f"The sources' column '{name}' is an angle, but the frame has no celestial WCS. "
                "Give it in pixels."
            )
        values *= unit.to(u.deg) / image.sky.pixel_scale()
    return _not_negative(values, name)


def _fluxes(table: Any, name: str, count: int, image: Image) -> Array:
    values, unit = _numbers(table, name, count)
    if unit is None:
        return values
    wanted = image.units.flux
    if not (isinstance(unit, u.UnitBase) and unit.is_equivalent(wanted)):
        remedy = "as plain numbers, like the data" if wanted == u.one else f"in '{wanted}'"
        raise InputError(f"The sources' column '{name}' is in '{unit}'. Give it {remedy}.")
    return values * unit.to(wanted)


def _numbers(table: Any, name: str, count: int) -> tuple[Array, Any]:
    is_missing = find_column(table, name) is None
    return (np.full(count, np.nan), None) if is_missing else number_column(table, name)


def _is_fixed(table: Any, name: str, count: int) -> Array:
    fixed = boolean_column(table, name, blank_is_false=True)
    return np.zeros(count, bool) if fixed is None else fixed


def _not_negative(sigma: Array, name: str) -> Array:
    if len(rows := np.flatnonzero(sigma < 0)):
        raise InputError(
            f"The sources' column '{name}' is negative in row {rows[0] + 1}. Give a standard "
            "deviation, 0 for a value that is fixed, or NaN for one that is free."
        )
    return sigma
