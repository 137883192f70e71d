"""Measure a PSF by running the solver with the PSF's shape free.

So the stars' fluxes and positions, their neighbours and the background are all fitted with it.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree

from magain.calibration import peaks
from magain.calibration.first_guess import first_guess
from magain.calibration.patchwork import Patchwork, most_pixels, patch_side, spread_out
from magain.exceptions import InputError
from magain.inputs.frame import Image
from magain.inputs.resolution import gaussian_resolution
from magain.solver.numerics.moffat import USUAL_BETA, moffat
from magain.solver.problem import Array, Frame, Profile, ProfileGrid, Progress, Settings, Solution

_OVERSAMPLING = 4
ENOUGH_STARS = 5  # whose agreeing widths show that they are single
_NARROWER = (0.75, 0.55, 0.42)  # the widths to try, where a peak may be a blend
_NARROWEST = 1.3  # pixels
POOR_WIDTH = 0.02
_PATCHWORK_THRESHOLD = 6.0


@dataclass(frozen=True)
class Stars:
    """The candidates for measuring the PSF, and what became of each."""

    xy: Array
    #: NaN for those that were not fitted.
    flux: Array
    #: The peak over the sky's noise.
    snr: Array
    fwhm: Array
    chi2: Array
    #: "used", or why not.
    status: Array


@dataclass(frozen=True)
class Measurement:
    """A PSF, and how well it is known."""

    profile: Profile
    grid: ProfileGrid | None
    stars: Stars
    #: ``(len(stars), side, side)``, in sigma; NaN where nothing was fitted.
    residuals: Array
    #: The relative error of its width.
    width_error: float
    is_corrected: bool
    from_few_stars: bool
    poorly_constrained: bool
    #: All sources that were found, if the whole image was fitted.
    sources: Array | None


def measure_psf(
    image: Image,
    gain: float | None,
    *,
    stars: Array | None = None,
    start: Profile | None = None,
    threads: int = 1,
    progress: Progress | None = None,
) -> Measurement:
    """Measure the PSF from the user's ``stars``, or from the peaks that look like stars."""
    found = peaks.survey(image, stars)
    status = found.status.copy()
    if not np.any(status == peaks.USED):
        status[np.isin(status, [peaks.GALAXY, peaks.DOUBLE, peaks.MASKED, peaks.EDGE])] = peaks.USED
    if not np.any(status == peaks.USED):
        raise InputError(
            "No star is bright enough to measure the PSF from"
            + (", at the positions given" if stars is not None else "")
            + ". Pass a PSF, or a larger frame."
        )
    few = np.sum(status == peaks.USED) < ENOUGH_STARS
    whole = image.data.size <= most_pixels(found.stellar_fwhm)
    part, shifts, places = _pixels_to_fit(image, found, status, whole, few)
    if whole and stars is not None:
        y, x = np.indices(image.shape).reshape(2, -1)
        distance = KDTree(found.xy[status == peaks.USED]).query(np.column_stack([x, y]))[0]
        masked = part.masked | (distance > patch_side(found.stellar_fwhm) / 2).reshape(image.shape)
        part = replace(part, masked=masked, variance=np.where(masked, np.inf, part.variance))

    # Faint neighbours of a patchwork's bright stars matter little, and cost much time.
    threshold = Settings.threshold if whole else _PATCHWORK_THRESHOLD

    def fit(part: Image, psf: Profile, stage: tuple[float, float]) -> Solution:
        from magain.solver.search.schedule import solve  # numba is slow to import

        def report(done: float, _: str) -> None:
            if progress:
                progress(stage[0] + done * (stage[1] - stage[0]), "measuring the PSF")

        frame = Frame(
            part.data,
            part.variance,
            psf,
            part.variance_is_guess,
            gain,
            psf_is_guess=True,
            places=places,
        )
        settings = Settings(
            2,
            gaussian_resolution(min(2.0, 1.5 * psf.fwhm)),
            source_errors=False,
            threshold=threshold,
            threads=threads,
        )
        return solve([frame], settings, first_guess(part, psf.fwhm, np.empty((0, 2))), report)

    solution = fit(part, start or moffat_profile(found.stellar_fwhm, image.shape), (0.0, 0.4))
    if few and whole and not start:
        # The peak may be a blend. Narrower PSFs take it apart, and the evidence judges them.
        for n, factor in enumerate(_NARROWER):
            width = factor * found.stellar_fwhm
            if width < _NARROWEST or (n > 1 and solution.frames[0].psf.fwhm > 1.6 * width):
                break
            rival = fit(part, moffat_profile(width, image.shape), (0.4 + 0.1 * n, 0.5 + 0.1 * n))
            solution = min(solution, rival, key=lambda each: each.cost)
    is_corrected = solution.frames[0].psf_is_corrected

    judged = _judge(solution, part, found, status, shifts)
    spoilt = (status == peaks.USED) & (judged[0].status == peaks.GALAXY)
    # Among many stars, a few misfits do the PSF no harm.
    harmful = not few and spoilt.sum() > 0.15 * np.sum(status == peaks.USED)
    if harmful:
        status[spoilt] = peaks.GALAXY
        part = _without(part, (found.xy + shifts)[spoilt], 1.5 * found.fwhm[spoilt])
    # A stretch near its bound starts again from there, unless nothing more is to be had of it.
    first = solution.frames[0]
    at_bound = np.abs(first.psf_stretch).max() > 0.25 and first.psf.fwhm > 1.2
    if harmful or (at_bound and not first.psf_is_corrected):
        solution = fit(part, first.psf, (0.7, 1.0))
        judged = _judge(solution, part, found, status, shifts)

    if few:  # then blends are all there is, and they have served
        judged[0].status[status == peaks.USED] = peaks.USED
    (result,) = solution.frames
    width_error = float(result.psf_stretch_error[:2].max()) if len(solution.flux) else np.inf
    return Measurement(
        profile=result.psf,
        grid=result.psf_grid,
        stars=judged[0],
        residuals=judged[1],
        width_error=width_error,
        is_corrected=is_corrected or result.psf_is_corrected,
        from_few_stars=bool(few),
        poorly_constrained=width_error > POOR_WIDTH,
        sources=solution.positions if whole and stars is None else None,
    )


def moffat_profile(fwhm: float, shape: tuple[int, int]) -> Profile:
    """Make the usual first guess at a PSF of this FWHM, for a frame of this shape."""
    fwhm = max(fwhm, 1.0)
    radius = min(int(6 * fwhm + 3), max(shape))
    return Profile(moffat(fwhm, USUAL_BETA, radius, _OVERSAMPLING), _OVERSAMPLING)


def _pixels_to_fit(
    image: Image, found: peaks.Peaks, status: Array, whole: bool, few: bool
) -> tuple[Image, Array, Array | None]:
    """Give the pixels, each peak's shift into them, and their places in the field.

    ``status`` is updated for the stars that find no room.
    """
    radii = np.maximum(1.5 * found.fwhm, 2 * found.stellar_fwhm)
    bad = np.isin(status, [peaks.GALAXY, peaks.SATURATED])
    # In a crowd what looks like a galaxy is a blend, and the solver takes it apart.
    if few or np.sum(np.pi * radii[bad] ** 2) > 0.15 * image.data.size:
        bad = status == peaks.SATURATED
    cleaned = _without(image, found.xy[bad], radii[bad])
    usable = (status == peaks.USED) & ~cleaned.masked[peaks.pixel_of(found.xy, image.shape)]
    if usable.any():
        status[(status == peaks.USED) & ~usable] = peaks.MASKED
        image = cleaned
    shifts = np.zeros_like(found.xy)
    if whole:
        return image, shifts, None
    good = np.flatnonzero(status == peaks.USED)
    chosen = good[spread_out(found.xy[good], found.signal[good], image.shape, found.stellar_fwhm)]
    status[np.setdiff1d(good, chosen)] = peaks.SPARE
    patchwork = Patchwork(found.xy[chosen], image.shape, found.stellar_fwhm)
    shifts[:] = np.nan
    shifts[chosen] = patchwork.shifts
    data, variance = patchwork.cut(image.data, image.variance)
    return (
        replace(image, data=data, variance=variance, masked=np.isinf(variance)),
        shifts,
        patchwork.places,
    )


def _without(image: Image, xy: Array, radii: Array) -> Image:
    masked = image.masked.copy()
    for (x, y), radius in zip(xy, radii, strict=True):
        rows, columns = (
            np.arange(max(int(c - radius), 0), min(int(c + radius) + 2, n))
            for c, n in zip((y, x), image.shape, strict=True)
        )
        masked[np.ix_(rows, columns)] |= np.hypot(rows[:, None] - y, columns - x) <= radius
    return replace(image, masked=masked, variance=np.where(masked, np.inf, image.variance))


def _judge(
    solution: Solution, part: Image, found: peaks.Peaks, status: Array, shifts: Array
) -> tuple[Stars, Array]:
    """Compare each candidate with the fit, and give its residuals."""
    (fit,) = solution.frames
    fwhm, status, xy = fit.psf.fwhm, status.copy(), found.xy.copy()
    reach = int(2 * fwhm + 1)
    unused = part.masked | fit.outliers
    residual = np.where(unused, np.nan, (part.data - fit.model) / np.sqrt(fit.variance))
    residual = np.pad(residual, reach, constant_values=np.nan)
    core = np.hypot(*(np.indices((2 * reach + 1,) * 2) - reach)) <= max(fwhm, 1.5)
    stamps = np.full((len(xy), *core.shape), np.nan, np.float32)
    flux, chi2, misfit = np.full((3, len(xy)), np.nan)
    tree = KDTree(solution.positions)
    for k in np.flatnonzero(np.isfinite(shifts[:, 0])):
        y, x = peaks.pixel_of(xy[k] + shifts[k], part.shape)
        stamps[k] = residual[y : y + 2 * reach + 1, x : x + 2 * reach + 1]
        near = np.array(tree.query_ball_point(xy[k] + shifts[k], 0.8 * fwhm), int)
        if not len(near) or np.isnan(stamps[k][core]).all():
            status[k] = peaks.FAINT if status[k] == peaks.USED else status[k]
            continue
        own = near[np.argmax(solution.flux[near])]
        xy[k], flux[k] = solution.positions[own] - shifts[k], solution.flux[own]
        chi2[k] = np.nanmean(stamps[k][core] ** 2)
        misfit[k] = chi2[k] / (fit.noise_factor + (0.5 * fit.psf_error * found.signal[k]) ** 2)
        parts = np.sum(solution.flux[near] > 0.1 * flux[k])
        if status[k] in (peaks.USED, peaks.GALAXY) and parts > 1:
            status[k] = peaks.DOUBLE if parts == 2 else peaks.GALAXY
    used = status == peaks.USED
    if used.any():
        status[used & (misfit > max(4, 4 * np.median(misfit[used])))] = peaks.GALAXY
    return Stars(xy, flux, found.signal, found.fwhm, chi2, status), stamps
