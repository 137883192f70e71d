"""Derivatives of a frame's model by its own parameters, each an image of the whole frame."""

import numpy as np

from magain.solver.model.exposure import SHIFT, SKY, TILT, TURN, Exposure
from magain.solver.model.psf import STRETCH_TERMS, WINGS, field_terms
from magain.solver.numerics.compiled import kernel
from magain.solver.problem import Array


def frame_columns(
    exposure: Exposure, free: Array, xy: Array, flux: Array, corners: Array, stamps: Array
) -> Array:
    """Draw the derivatives by the ``free`` parameters, given the sources' `Stamps.columns`.

    Those by the PSF's shape leave the background out, which would only mimic them.
    """
    images: dict[int, Array | float] = {}
    fitted = set(free.tolist())
    for n, parameters in enumerate(STRETCH_TERMS.tolist()):
        if parameters[0] in fitted:
            term = field_terms(exposure.frame.place_in_field(xy))[n] if n else 1.0
            sums = np.zeros((3, *exposure.shape), np.float32)
            _add_stretches(stamps, corners, xy, flux * term, sums)
            images.update(zip(parameters, sums, strict=True))
    if WINGS[0] in fitted:
        images[WINGS[0]] = exposure.psf.wings_slope().draw(xy, flux, np.zeros(exposure.shape))
    if SHIFT[0] in fitted:
        _, by_x, by_y = sum_of_stamps(stamps, corners, flux, exposure.shape)
        slope_y, slope_x = np.gradient(exposure.extended)
        by_x, by_y, (x, y) = by_x - slope_x, by_y - slope_y, exposure.from_middle
        images.update(zip((*SHIFT, *SKY, *TILT), (by_x, by_y, 1.0, x, y), strict=True))
        if TURN[0] in fitted:
            images.update(zip(TURN, (x * by_y - y * by_x, x * by_x + y * by_y), strict=True))
    columns = np.empty((len(free), *exposure.shape), np.float32)
    for column, parameter in zip(columns, free, strict=True):
        column[:] = images[parameter]
    return columns


def sum_of_stamps(stamps: Array, corners: Array, flux: Array, shape: tuple[int, ...]) -> Array:
    """Draw how the sources change when all brighten, or move in x or in y, together."""
    sums = np.zeros((3, *shape), np.float32)
    for (x, y), stamp, scale in zip(corners, stamps, flux.astype(np.float32), strict=True):
        sums[:, y : y + stamp.shape[1], x : x + stamp.shape[2]] += scale * stamp
    return sums


@kernel
def _add_stretches(stamps: Array, corners: Array, xy: Array, flux: Array, out: Array) -> None:
    """Add up the sources' derivatives by the PSF's stretch in x, in y, and its shear."""
    for k in range(len(stamps)):
        left, bottom = corners[k]
        for i in range(stamps.shape[2]):
            y = bottom + i - xy[k, 1]
            for j in range(stamps.shape[3]):
                x = left + j - xy[k, 0]
                value, by_x, by_y = stamps[k, 0, i, j], stamps[k, 1, i, j], stamps[k, 2, i, j]
                out[0, bottom + i, left + j] += flux[k] * (x * by_x - value)
                out[1, bottom + i, left + j] += flux[k] * (y * by_y - value)
                out[2, bottom + i, left + j] += flux[k] * (x * by_y + y * by_x)
