"""Each frame's transparency and aperture correction, from what all frames have measured."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from magain.calibration import aperture
from magain.calibration.comparison import match_sightings
from magain.calibration.flux_scale import solve_scales
from magain.calibration.gradient import fit_gradients
from magain.exceptions import InputError, warn_user
from magain.inputs.comparison import GivenStars
from magain.inputs.frame import Image
from magain.inputs.job import Comparison
from magain.inputs.series import Series
from magain.pipeline.night import Night
from magain.solver.problem import Array

_FEW_STARS = 3
_MOST_CORRECTION = 1.5  # a PSF's wings cannot be more wrong than this


@dataclass(frozen=True)
class Calibration:
    """For each of the user's frames. A frame that no star ties to the others has a NaN scale."""

    scales: Array
    corrections: Array
    errors: Array
    comparison: Comparison | None = None
    notes: tuple[str, ...] = ()


def calibrate(
    series: Series, nights: Mapping[int, Night], given: GivenStars | None, grid: Image
) -> Calibration:
    """Split the stars' changes in one band into the two. Its reference frame comes first."""
    corrections, errors = np.ones(series.count), np.zeros(series.count)
    corrections[list(nights)] = aperture.from_wings([each.psf for each in nights.values()])
    sightings = {index: each.stars for index, each in nights.items() if each.stars is not None}
    if not sightings:
        notes = ("No flux scale was measured, so clouds would look like variability.",)
        is_sure = series.is_scaled or (len(nights) if series.bands else series.count) == 1
        return Calibration(series.flux_scales, corrections, errors, notes=() if is_sure else notes)

    xy, flux, error, status = match_sightings(sightings, series.count, given.xy if given else None)
    counts = np.isfinite(flux).sum(axis=1)
    anchor = series.reference if series.by_stars else int(counts.argmax())
    if not series.by_stars and given is None and counts[anchor] < _FEW_STARS:
        return Calibration(series.flux_scales, corrections, errors)
    if not counts[anchor]:
        raise InputError(
            "The reference frame shares no comparison star with another frame. Choose another "
            "with `reference`, or set `flux_scale` otherwise."
        )
    solved = solve_scales(flux / corrections[:, None], error, anchor)
    if series.by_stars:
        target = grid.origin + np.array(grid.shape[::-1]) / 2
        slopes, added = fit_gradients(flux, np.maximum(error, solved.scatter), xy - target)
        if added.any():
            flux = flux / slopes
            solved = solve_scales(flux / corrections[:, None], error, anchor)
        scales, errors = solved.scale, np.hypot(solved.error, added)
        note = "Each frame's flux scale was measured on comparison stars"
        if few := [str(n) for n in np.flatnonzero((counts < _FEW_STARS) & np.isfinite(scales))]:
            warn_user(
                f"In {len(few)} frames ({', '.join(few[:10])}) the flux scale rests on fewer than "
                "three stars, so if one of them varies, the light curves will."
            )
    else:
        scales, left = series.flux_scales, _left_over(solved.scale / series.flux_scales, nights)
        corrections *= np.nan_to_num(left, nan=1)
        errors = np.where(left > 0, solved.error, 0)
        note = "Each measured PSF was normalised to keep the comparison stars steady"
    labels = (given.mag, given.names) if given else ()
    flux /= corrections[:, None]
    stars = Comparison(xy, flux, error, status, solved.weight, solved.scatter, *labels)
    note += ", and that error is part of a variable source's flux_err."
    return Calibration(scales, corrections, errors, stars, (note,) if errors.any() else ())


def _left_over(ratio: Array, nights: Mapping[int, Night]) -> Array:
    """Return what a known transparency leaves of the stars' changes, where a PSF can cause it."""
    left = np.full(len(ratio), np.nan)
    own = [n for n, each in nights.items() if each.psf.is_measured_apart and ratio[n] > 0]
    if own:
        # A PSF that was given needs no correction, so it sets the level.
        given = [n for n in np.flatnonzero(ratio > 0) if n not in own]
        left[own] = ratio[own] / np.quantile(ratio[given or own], 0.5, method="higher")
    for index in np.flatnonzero(np.abs(np.log(left)) > np.log(_MOST_CORRECTION)):
        warn_user(
            f"Frame {index}: Its stars are {left[index]:.2f} times as bright as `flux_scale` says. "
            "Check that number, or have the stars set it."
        )
        left[index] = np.nan
    return left
