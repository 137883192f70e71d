"""A frame's own PSF, for a fit that is given none: a guess to start from, or a measurement."""

import numpy as np

from magain.calibration.measure import Measurement
from magain.calibration.stars import USED, Stars
from magain.exceptions import InputError
from magain.inputs.frame import Image
from magain.inputs.psf import PSF, PSFTooWideError
from magain.inputs.psf_grid import crop_grid, grid_lines, middle_and_variation
from magain.solver.model.wings import first_psf

DOUBT = "The PSF is poorly constrained: its stars are too few or too faint."


def guessed_psf(found: Stars, where: str = "") -> PSF:
    """Return the stars' rough shape, from which a fit measures the PSF."""
    if np.isnan(found.detail):
        raise InputError(
            f"No star is bright enough to measure the PSF from{where}. Pass a PSF, or a larger "
            "frame."
        )
    note = f"The PSF was measured from {_count(found)} in the frame, together with the scene."
    return PSF(first_psf(found.moments), (note,), is_measured=True, detail=found.detail)


def usual_psf(fwhm: float) -> PSF:
    """Return a guess for one of several frames, which shows no star by itself."""
    note = f"With no star to measure it from, the PSF began {fwhm:.2f} pixels wide."
    return PSF(first_psf(fwhm**2 * np.eye(2)), (note,), is_measured=True, detail=fwhm)


def measured_psf(measured: Measurement, image: Image, surroundings: Image) -> PSF:
    """Return the PSF that was measured on ``surroundings`` for ``image``, which lies inside."""
    profile, grid, where = measured.fit.psf, measured.fit.psf_grid, "the frame"
    if grid is not None:
        lines = grid_lines(grid, surroundings.shape, surroundings.origin)
        grid = crop_grid(grid.samples, lines, image.shape, image.origin)
        profile, grid = middle_and_variation(grid, profile.oversampling)
    if surroundings.shape != image.shape:
        where = "the {1} x {0} pixels around the region".format(*surroundings.shape)
    note = (
        f"The PSF was measured from {_count(measured.stars)} in {where}: its FWHM is "
        f"{profile.fwhm:.2f} pixels."
    )
    return PSF(
        profile,
        (note,),
        grid,
        is_measured=True,
        is_uncertain=measured.is_uncertain,
        normalization_error=measured.normalization_error,
        normalization_radius=measured.fit.normalization_radius,
    )


def check_width(psf: PSF, image: Image) -> None:
    """Refuse a measured PSF that has no room in the fitted area."""
    if psf.fwhm > min(image.shape):
        raise PSFTooWideError(
            f"The measured PSF (FWHM {psf.fwhm:.3g} pixels) is wider than the fitted area "
            f"{image.shape}. Pass a larger frame or region."
        )


def _count(found: Stars) -> str:
    used = int(np.sum(found.status == USED))
    return {0: "blended sources", 1: "1 star"}.get(used, f"{used} stars")
