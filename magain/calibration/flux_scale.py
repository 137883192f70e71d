"""Each frame's transparency, from comparison stars that are measured as the target will be."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from magain.calibration import peaks
from magain.calibration.first_guess import first_guess
from magain.calibration.patchwork import Patchwork, spread_out
from magain.exceptions import InputError
from magain.inputs.footprints import distance_outside
from magain.inputs.frame import Image
from magain.inputs.psf import PSF, parse_psf
from magain.inputs.psf_models import as_photutils_model
from magain.inputs.resolution import gaussian_resolution
from magain.solver.problem import Array, Frame, ProfileGrid, Progress, Settings, Solution

_LEAST_ERROR = 0.001  # of a star's flux: flat fields are no better
_OUTLIER = 3.0  # standard deviations, at which a measurement has half its weight
_ROUNDS = 20


@dataclass(frozen=True)
class Photometry:
    """The comparison stars in one frame; NaN for those that it does not show well."""

    flux: Array
    relative_error: Array
    #: The PSF to whose normalisation the fluxes belong.
    psf: Any


def choose_stars(image: Image, target: Image | None) -> Array:
    """Return bright single stars from all over a whole frame, but none on the target's cut-out."""
    found = peaks.survey(image)
    good = found.status == peaks.USED
    if target is not None:
        good &= distance_outside(found.xy - target.origin, target.shape) > 0
    xy, signal = found.xy[good], found.signal[good]
    return xy[spread_out(xy, signal, image.shape, found.stellar_fwhm)] if len(xy) else xy


def fit_stars(
    image: Image,
    stars: Array,
    given: PSF,
    gain: float | None,
    *,
    refine_psf: bool,
    threads: int,
    progress: Progress | None,
) -> tuple[Array, Solution]:
    """Fit the stars that are expected at these pixels, with their neighbours and background.

    Return the indices of those that the image shows well, which are the solution's first sources.
    """
    from magain.solver.search.schedule import solve  # numba is slow to import

    rows = np.flatnonzero(distance_outside(stars, image.shape) <= 0)
    if len(rows):
        found = peaks.survey(image, stars[rows])
        rows, xy = rows[found.status == peaks.USED], found.xy[found.status == peaks.USED]
    if not len(rows):
        raise InputError("It shows none of the comparison stars, so its flux scale is unknown.")

    patchwork = Patchwork(xy, image.shape, given.fwhm)
    data, variance = patchwork.cut(image.data, image.variance)
    part = replace(image, data=data, variance=variance, masked=np.isinf(variance))
    frame = Frame(
        data,
        variance,
        given.profile,
        image.variance_is_guess,
        gain,
        psf_grid=given.grid,
        places=patchwork.places,
    )
    resolution = gaussian_resolution(min(2.0, 1.5 * given.sharpest.fwhm))
    settings = Settings(2, resolution, refine_psf=refine_psf, threads=threads)
    # A search could split a star on one night and not on the next.
    start = replace(first_guess(part, given.fwhm, xy + patchwork.shifts), search=False)
    return rows, solve([frame], settings, start, progress)


def star_photometry(
    rows: Array, solution: Solution, count: int, image: Image, psf: Any, given: PSF
) -> Photometry:
    """Read off what `fit_stars` found for ``count`` stars; ``given`` is ``psf`` as parsed."""
    (fit,) = solution.frames
    flux, relative_error = np.full((2, count), np.nan)
    flux[rows] = np.where(solution.flux > 0, solution.flux, np.nan)[: len(rows)]
    relative_error[rows] = solution.flux_error[: len(rows)] / flux[rows]
    if np.isnan(flux).all():
        raise InputError("No comparison star has a positive flux, so its flux scale is unknown.")
    if fit.psf_is_corrected or not _is_same(fit.psf_grid, given.grid) or np.any(fit.psf_stretch):
        psf = as_photutils_model(fit.psf, fit.psf_grid, image.shape, image.origin)
        # The deconvolver will normalise it afresh.
        flux *= fit.psf.samples.sum() / parse_psf(psf, image.shape).profile.samples.sum()
    return Photometry(flux, relative_error, psf)


def _is_same(one: ProfileGrid | None, other: ProfileGrid | None) -> bool:
    """Compare by value, since a grid that comes back from another process is a copy."""
    if one is None or other is None:
        return one is other
    return np.array_equal(one.samples, other.samples)


def solve_scales(flux: Array, relative_error: Array, reference: int) -> tuple[Array, Array]:
    """Return each frame's scale and its relative error, from ``(frames, stars)`` measurements.

    A star counts for less the more it varies, and so does a single measurement far from the rest.
    A frame that shares no star with the reference gets NaN.
    """
    logs = np.ma.masked_invalid(np.log(flux))
    logs[:, np.isnan(flux[reference])] = np.ma.masked
    noise = np.ma.masked_invalid(relative_error) ** 2 + _LEAST_ERROR**2
    scale = np.ma.median(logs - logs[reference], axis=1)
    star = np.ma.median(logs - scale[:, None], axis=0)
    for _ in range(_ROUNDS):
        misfit = logs - scale[:, None] - star
        excess = np.ma.maximum(np.ma.mean(misfit**2 - noise, axis=0), 0)
        # The scale follows a star of much weight, which must not earn it yet more.
        variance = noise + np.ma.maximum(excess, np.ma.median(excess))
        weight = 1 / (variance + (misfit / _OUTLIER) ** 2)
        scale = np.ma.average(logs - star, axis=1, weights=weight)
        star = np.ma.average(logs - scale[:, None], axis=0, weights=weight)
    scatter = np.ma.sum(weight * misfit**2, axis=1) / np.maximum(logs.count(axis=1) - 1, 1)
    error = np.ma.sqrt(np.ma.maximum(scatter, 1) / weight.sum(axis=1))
    return np.exp((scale - scale[reference]).filled(np.nan)), error.filled(np.nan)
