"""One fit to a frame's best stars, which gives its PSF, its noise and their fluxes.

Their neighbours and the background are fitted with them, so no star need be isolated.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.spatial import KDTree

from magain.calibration import patchwork
from magain.calibration import stars as kinds
from magain.calibration.stars import Stars, pixel_of
from magain.inputs.resolution import gaussian_resolution
from magain.machine.cores import one_blas_thread
from magain.solver.problem import (
    Array,
    Frame,
    FrameSolution,
    Progress,
    Settings,
    Solution,
)

CLEAR_STAR = 15.0  # signal to noise
_POOR_WIDTH = 0.02
_POOR_CHI2 = 4.0
_NEAR = 0.8  # in FWHM: the sources this close to a candidate are its parts


@dataclass(frozen=True)
class Measurement:
    """What a frame's stars tell."""

    #: The PSF and the noise. Its images are those of the cut-outs.
    fit: FrameSolution
    is_uncertain: bool
    normalization_error: float
    #: By which a variance that was only guessed is too low.
    variance_factor: float
    #: The candidates, with the positions and the status that the fit gives them.
    stars: Stars
    #: For each of them, or NaN if it was not fitted. The fluxes go with the PSF of `fit`.
    flux: Array
    flux_error: Array
    chi2: Array
    #: ``(len(flux), side, side)``, in standard deviations.
    residuals: Array


def is_uncertain(fit: FrameSolution, signal: Array) -> bool:
    """Tell whether sources of this signal to noise leave a measured PSF in doubt.

    A lone source could as well be a blend or a galaxy, however bright it is.
    """
    return bool(fit.width_error > _POOR_WIDTH or np.sum(signal > CLEAR_STAR) < 2)


def plan_measurement(
    frame: Frame,
    found: Stars,
    *,
    only_these: bool = False,
    in_series: bool = False,
    like: Settings | None = None,
) -> Callable[..., Measurement]:
    """Cut out the best of the objects ``found``, and give their fit, to be run on any worker.

    The frame's PSF is measured if it is a guess, and else refined as the settings ``like`` allow.
    A small frame is fitted whole or, with ``only_these``, around the stars.
    """
    resolution = gaussian_resolution(min(2.0, 1.5 * frame.psf.fwhm))
    like = like or Settings(2, resolution)
    settings = Settings(
        2,
        resolution,
        refine_psf=like.refine_psf,
        psf_error=like.psf_error,
        fit_noise_correlation=like.fit_noise_correlation,
        source_errors=False,
    )
    return partial(_measure, *_pixels_to_fit(frame, found, only_these, in_series), settings)


def _measure(
    part: Frame,
    found: Stars,
    shifts: Array,
    settings: Settings,
    threads: int = 1,
    progress: Progress | None = None,
) -> Measurement:
    from magain.solver.search.bright_stars import fit_bright_stars  # numba is slow to import

    with one_blas_thread():
        solution = fit_bright_stars(part, replace(settings, threads=threads), progress)
    (fit,), signal = solution.frames, solution.flux / solution.flux_error
    if not part.psf_is_guess:  # the solver gives no error for a width that it holds
        fit = replace(
            fit, width_error=1 / float(np.linalg.norm(signal)) if signal.any() else np.inf
        )
    residuals, chi2 = _residuals(part, fit, found.xy + shifts)
    factor = fit.variance.min() / part.variance.min() if part.variance_is_guess else 1.0
    return Measurement(
        fit,
        is_uncertain(fit, signal),
        float(solution.normalization_error),
        float(factor),
        *_judge(solution, found, shifts, chi2),
        chi2,
        residuals,
    )


def _pixels_to_fit(
    frame: Frame, found: Stars, only_these: bool, in_series: bool
) -> tuple[Frame, Stars, Array]:
    """Give the pixels, and what to add to each candidate to have it there; NaN if it is not."""
    status, fwhm = found.status.copy(), found.stellar_fwhm
    if kinds.USED not in status:  # flawed stars are better than none
        status[~np.isin(status, [kinds.COSMIC_RAY, kinds.FAINT])] = kinds.USED
    if kinds.USED not in status:
        status[status == kinds.FAINT] = kinds.USED
    good = np.flatnonzero(status == kinds.USED)
    chosen = good[patchwork.spread_out(found.xy[good], found.signal[good], frame.data.shape, fwhm)]
    chosen = chosen[: patchwork.PATCHES_IN_SERIES if in_series else None]
    side = patchwork.patch_side(fwhm, patchwork.REACH_IN_SERIES if in_series else patchwork.REACH)
    part, moved = patchwork.cut_out_stars(frame, found, chosen, side)
    shifts = np.full_like(found.xy, np.nan if part.patch_side else 0.0)
    shifts[chosen] = moved
    if part.patch_side:
        status[np.setdiff1d(good, chosen)] = kinds.SPARE
    elif only_these:
        pixels = np.moveaxis(np.indices(part.data.shape)[::-1], 0, -1)
        is_far = KDTree(found.xy[good]).query(pixels)[0] > side / 2
        part = replace(part, variance=np.where(is_far, np.inf, part.variance))
    return part, replace(found, status=status), shifts


def _residuals(part: Frame, fit: FrameSolution, xy: Array) -> tuple[Array, Array]:
    """Give a stamp of the residuals around each position, and their mean square in its core."""
    unused = np.isinf(part.variance) | fit.outliers | fit.saturated
    residual = np.where(unused, np.nan, (part.data - fit.model) / np.sqrt(fit.variance))
    reach, inside = int(2 * fit.psf.fwhm + 1), np.isfinite(xy[:, 0])
    windows = np.lib.stride_tricks.sliding_window_view(
        np.pad(residual, reach, constant_values=np.nan), (2 * reach + 1, 2 * reach + 1)
    )
    stamps = np.full((len(xy), *windows.shape[2:]), np.nan, np.float32)
    stamps[inside] = windows[pixel_of(xy[inside], residual.shape)]
    core = np.hypot(*(np.indices(stamps.shape[1:]) - reach)) <= max(fit.psf.fwhm, 1.5)
    chi2 = np.ma.masked_invalid(stamps[:, core].astype(float) ** 2).mean(axis=1)
    return stamps, chi2.filled(np.nan)


def _judge(
    solution: Solution, found: Stars, shifts: Array, chi2: Array
) -> tuple[Stars, Array, Array]:
    """Give the candidates as the fit sees them, their fluxes and those errors."""
    xy, status = found.xy.copy(), found.status.copy()
    flux, error = np.full((2, len(xy)), np.nan)
    reach = _NEAR * solution.frames[0].psf.fwhm
    points = KDTree(solution.positions)
    is_good = status == kinds.USED
    status[is_good] = kinds.FAINT
    for k in np.flatnonzero(np.isfinite(chi2)):
        near = np.array(points.query_ball_point(xy[k] + shifts[k], reach), int)
        if len(near):
            own = near[np.argmax(solution.flux[near])]
            # The sum of its parts is the same, whether or not the search splits a star.
            xy[k], flux[k] = solution.positions[own] - shifts[k], solution.flux[near].sum()
            error[k] = solution.epoch_errors[own, 0]
            parts = np.sum(solution.flux[near] > 0.1 * solution.flux[own])
            if is_good[k] or (status[k] == kinds.GALAXY and parts == 2):
                status[k] = {1: kinds.USED, 2: kinds.DOUBLE}.get(parts, kinds.GALAXY)
    if (used := status == kinds.USED).any():
        status[used & (chi2 > _POOR_CHI2 * max(np.median(chi2[used]), 1))] = kinds.GALAXY
    else:  # blends are all there is, and they have served
        status[is_good & np.isfinite(flux)] = kinds.USED
    return replace(found, xy=xy, status=status), flux, error
