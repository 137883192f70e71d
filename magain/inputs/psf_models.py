"""The solver's PSF as a photutils model."""

from __future__ import annotations  # between model classes, | would build a compound model

import numpy as np
from astropy.nddata import NDData
from photutils.psf import GriddedPSFModel, ImagePSF
from scipy.interpolate import make_interp_spline

from magain.inputs.psf_grid import grid_lines
from magain.solver.problem import Array, Profile, ProfileGrid


def as_photutils_model(
    profile: Profile,
    grid: ProfileGrid | None,
    shape: tuple[int, int],
    origin: tuple[int, int],
    oversampling: int | None = None,
) -> ImagePSF | GriddedPSFModel:
    """Return the PSF of an image whose first pixel is at this ``(x, y)`` of the whole frame.

    A ``grid`` over that image is placed in the whole frame's pixels. ``oversampling`` is by
    default the profile's own.
    """
    oversampling = oversampling or profile.oversampling
    if grid is None:
        samples = _resampled(profile.samples, profile, oversampling)
        return ImagePSF(samples, oversampling=oversampling)
    columns, rows = grid_lines(grid, shape, origin)
    planes = _resampled(grid.samples.reshape(-1, *profile.samples.shape), profile, oversampling)
    nodes = [(float(x), float(y)) for y in rows for x in columns]
    return GriddedPSFModel(NDData(planes, meta={"grid_xypos": nodes, "oversampling": oversampling}))


def _resampled(samples: Array, like: Profile, oversampling: int) -> Array:
    """Interpolate the last two axes. A sample is a whole pixel's reading, so none is rescaled."""
    if oversampling == like.oversampling:
        return samples
    old, new = (
        np.linspace(-like.radius, like.radius, 2 * like.radius * each + 1)
        for each in (like.oversampling, oversampling)
    )
    for axis in -2, -1:
        samples = make_interp_spline(old, samples, axis=axis)(new)
    return np.ascontiguousarray(samples)
