"""Moffat profiles of one width and any weight of wings, as pixels see them."""

import numpy as np
from scipy import ndimage

from magain.solver.problem import Array

USUAL_BETA = 3.0


def moffat(fwhm: float, beta: float, radius: int, oversampling: int) -> Array:
    """Sample a profile that has about this FWHM once the pixel has blurred it, with unit flux."""
    sharp = np.sqrt(max(fwhm**2 - 0.46, 0.3))
    offsets = np.arange(-radius * oversampling, radius * oversampling + 1) / oversampling
    samples = (
        1 + np.add.outer(offsets**2, offsets**2) * 4 * (2 ** (1 / beta) - 1) / sharp**2
    ) ** -beta
    pixel = np.clip(
        (oversampling + 1) / 2 - np.abs(np.arange(-oversampling, oversampling + 1)), 0, 1
    )
    for axis in 0, 1:
        samples = ndimage.correlate1d(samples, pixel, axis, mode="nearest")
    return samples * oversampling**2 / samples.sum()
