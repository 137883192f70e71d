"""Comparison stars. Each frame measures its own best ones, which are then matched by position.

So no frame's depth, shape or field decides for the others, and a new frame changes no earlier one.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree

from magain.calibration import stars as kinds
from magain.calibration.measure import Measurement
from magain.calibration.patchwork import PATCHES_IN_SERIES, spread_out
from magain.calibration.stars import Stars
from magain.solver.problem import Array

_BLENDED = [kinds.DOUBLE, kinds.GALAXY]
_LEAST_REACH = 2.0  # pixels


@dataclass(frozen=True)
class Sighting:
    """The stars of one frame."""

    #: In the pixels of the whole reference frame, as is the frame's FWHM.
    xy: Array
    fwhm: float
    #: NaN where the pixels are flawed.
    flux: Array
    relative_error: Array
    status: Array


def favour(found: Stars, wanted: Array, shape: tuple[int, int]) -> Stars:
    """Have the ``wanted`` stars fitted, and as many others for the PSF as there is room for."""
    status = np.where(wanted & np.isin(found.status, _BLENDED), kinds.USED, found.status)
    others = np.flatnonzero(~wanted & (status == kinds.USED))
    if len(others):
        room = max(PATCHES_IN_SERIES - np.count_nonzero(wanted & (status == kinds.USED)), 0)
        best = spread_out(found.xy[others], found.signal[others], shape, found.stellar_fwhm)
        status[np.delete(others, best[:room])] = kinds.SPARE
    return replace(found, status=status)


def sight(measured: Measurement, rows: Array, xy: Array, fwhm: float) -> Sighting:
    """Keep some ``rows`` of the candidates, which lie at ``xy`` on the reference frame."""
    status = measured.stars.status
    is_sound = (measured.flux > 0) & np.isin(status, [kinds.USED, *_BLENDED])
    flux = np.where(is_sound, measured.flux, np.nan)
    error = measured.flux_error / flux
    return Sighting(xy[rows], fwhm, flux[rows], error[rows], status[rows])


def nearest(xy: Array, among: Array, fwhm: float) -> Array:
    """Return the row of ``among`` that is the same star as each of ``xy``, or -1."""
    distance, row = KDTree(np.nan_to_num(among, nan=-1e9)).query(np.nan_to_num(xy, nan=1e9))
    return np.where(distance < max(fwhm, _LEAST_REACH), row, -1)


def match_sightings(
    sightings: Mapping[int, Sighting], frame_count: int, given: Array | None
) -> tuple[Array, Array, Array, Array]:
    """Return the stars' positions, their ``(frames, stars)`` fluxes and errors, and their status.

    Unless they are ``given``, they are those that most of their frames take for single stars.
    """
    xy, rows = np.empty((0, 2)) if given is None else given, {}
    for index, each in sightings.items():
        rows[index] = row = nearest(each.xy, xy, each.fwhm)
        if given is None:
            xy, new = np.r_[xy, each.xy[row < 0]], len(xy) + np.arange(np.sum(row < 0))
            row[row < 0] = new
    flux, error = np.full((2, frame_count, len(xy)), np.nan)
    verdicts = np.full(flux.shape, "", "U16")
    for index, each in sightings.items():
        own = np.flatnonzero(rows[index] >= 0)
        own = own[np.argsort(np.nan_to_num(each.flux[own]))]  # of two, the brighter is written last
        cells = index, rows[index][own]
        flux[cells], error[cells] = each.flux[own], each.relative_error[own]
        verdicts[cells] = each.status[own]
    status = np.array([_commonest(each) for each in verdicts.T], "U16")
    is_single = (status == kinds.USED) & (np.isfinite(flux).sum(axis=0) >= min(len(sightings), 2))
    kept = is_single | (given is not None)
    return xy[kept], flux[:, kept], error[:, kept], status[kept]


def _commonest(verdicts: Array) -> str:
    names, counts = np.unique(verdicts[verdicts != ""], return_counts=True)
    return names[np.argmax(counts + 0.5 * (names == kinds.USED))] if len(names) else "not found"
