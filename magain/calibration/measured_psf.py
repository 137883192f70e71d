"""A frame's own PSF, for a deconvolution that was given none."""

import numpy as np

from magain.calibration.measure import Measurement
from magain.exceptions import InputError, warn_user
from magain.inputs.frame import Image
from magain.inputs.psf import PSF
from magain.inputs.psf_grid import crop_grid, grid_lines, middle_and_variation


def own_psf(measurement: Measurement, image: Image, surroundings: Image, label: str = "") -> PSF:
    """Return the PSF that was measured on ``surroundings`` for ``image``, which lies inside."""
    profile, grid, sources = measurement.profile, measurement.grid, measurement.sources
    if grid is not None:
        lines = grid_lines(grid, surroundings.shape, surroundings.origin)
        grid = crop_grid(grid.samples, lines, image.shape, image.origin)
        profile, grid = middle_and_variation(grid, profile.oversampling)
    if profile.fwhm > min(image.shape):
        raise InputError(
            f"The measured PSF (FWHM {profile.fwhm:.3g} pixels) is wider than the fitted area "
            f"{image.shape}. Pass a larger frame or region."
        )
    if sources is not None:
        sources = sources + np.subtract(surroundings.origin, image.origin)

    notes = [_how_measured(measurement, surroundings, image)]
    if measurement.from_few_stars:
        notes.append(
            "With so few stars, the PSF's shape was fitted again with the sources, and their "
            "errors include its freedom."
        )
    if measurement.poorly_constrained:
        error = measurement.width_error
        known = f"known only to {error:.1%}" if error < 1 else "unknown"
        notes.append(f"The PSF is poorly constrained: its width is {known}.")
        warn_user(
            f"{label}{notes[-1]} Every source is flagged UNCERTAIN_PSF. Pass a PSF, or a frame "
            "with more or brighter stars."
        )
    return PSF(
        profile,
        tuple(notes),
        grid,
        is_measured=True,
        is_corrected=measurement.is_corrected,
        is_guess=measurement.from_few_stars,
        poorly_constrained=measurement.poorly_constrained,
        sources=sources,
    )


def _how_measured(measurement: Measurement, surroundings: Image, image: Image) -> str:
    used = int(np.sum(measurement.stars.status == "used"))
    stars = {0: "blended sources", 1: "1 star"}.get(used, f"{used} stars")
    height, width = surroundings.shape
    where = f"the {width} x {height} pixels around the region"
    return (
        f"The PSF was measured from {stars} in "
        f"{'the frame' if surroundings.shape == image.shape else where}: "
        f"its FWHM is {measurement.profile.fwhm:.2f} pixels. Its far wings are extrapolated, so "
        "all fluxes may share an error of a few percent that flux_err leaves out."
    )
