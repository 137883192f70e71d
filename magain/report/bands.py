"""What each band has seen, and one result for all: the reference's, with the others' fluxes."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from astropy.table import QTable
from scipy.spatial import KDTree

from magain.flags import SourceFlag
from magain.inputs.job import unseen_pixels
from magain.photometry.fluxes import flux_flags
from magain.report.fitted_frame import FittedFrame
from magain.result import MCSResult
from magain.solver.problem import Array, Solution

_NAMES = {"flux_fit": "flux", **{name: name for name in ("flux", "flux_err", "mag", "mag_err")}}


def without_unseen(solution: Solution, frames: Sequence[FittedFrame]) -> Solution:
    """Make NaN of a band's fluxes for the sources that only other bands cover."""

    def is_lost(positions: Array, flux: Array, error: Array) -> Array:
        # The wings of a star whose core is masked may still give its flux.
        is_vague = flux_flags(flux, error) & SourceFlag.LOW_SIGNIFICANCE
        return np.all([is_vague, *(each.unseen(positions) for each in frames)], axis=0)

    galaxies, points = solution.galaxies.copy(), solution.points
    galaxies[is_lost(galaxies[:, :2], *galaxies[:, 2:4].T), 2:4] = np.nan
    lost = is_lost(solution.positions, solution.flux, solution.flux_error)
    blank = np.where(lost, np.nan, 1)
    if covariance := solution.flux_covariance:
        one, two, values = covariance
        covariance = one, two, values * blank[one] * blank[two]
    if (draws := solution.draws) is not None:
        draws = replace(draws, flux=draws.flux * blank, fluxes=draws.fluxes * blank[:, None])
    if lost.any():
        erased = unseen_pixels([each.observation for each in frames])
        erased[erased] = lost[KDTree(solution.positions).query(np.argwhere(erased)[:, ::-1])[1]]
        factor = len(points) // len(erased)
        points = np.where(erased.repeat(factor, axis=0).repeat(factor, axis=1), 0, points)
    return replace(
        solution,
        flux=solution.flux * blank,
        flux_error=solution.flux_error * blank,
        flux_covariance=covariance,
        draws=draws,
        galaxies=galaxies,
        points=points,
    )


def join_bands(results: Sequence[MCSResult]) -> MCSResult:
    """Join results of which the first is the reference frame's, in the order of their frames."""
    ordered = sorted(results, key=lambda each: each.settings["reference"])
    bands = {each.settings["band"]: each for each in ordered}
    first = results[0]
    for label, band in bands.items():
        _add_columns(first.catalog, band.catalog, label)
        _add_columns(first.extended, band.extended, label)
    return replace(first, bands=bands)


def _add_columns(table: QTable, of_band: QTable, label: str) -> None:
    for own, name in _NAMES.items():
        if own in of_band.colnames:
            table[column := f"{name}_{label}"] = of_band[own]
            table[column].info.description = f"{own} in the band {label}"
