"""The glare around a saturated star, whose masked core is too wide for the star to be fitted.

Its wings are left to the background. They rise too steeply to be followed down to the noise
without ringing, so a share of their rise counts as noise.
"""

import numpy as np
from scipy import ndimage

from magain.solver.problem import Array

_NARROWEST_CORE = 1.1  # its radius in FWHM; the search fits a star with a smaller one
_REACH = 6.0  # in radii of the core
_SHARE = 0.5  # of the rise within one FWHM
_LEAST_RISE = 20.0  # at the mask's edge, over the noise
_LEAST_ARC = 0.4  # of a ring: less may be one neighbour, or the edge of a masked border


def glare_variance(data: Array, variance: Array, fwhm: float) -> Array | float:
    """Give what to add to each pixel's variance, which is infinite where it is masked."""
    masked = np.isinf(variance)
    if not masked.any():
        return 0.0
    depth = ndimage.distance_transform_edt(masked)
    cores = ndimage.label(depth > _NARROWEST_CORE * max(fwhm, 1.5))[0]
    glare = np.zeros(data.shape)
    for label, box in enumerate(ndimage.find_objects(cores), 1):
        own = np.where(cores[box] == label, depth[box], 0)
        centre = np.argwhere(own > own.max() - 0.5).mean(axis=0) + [each.start for each in box]
        reach = _REACH * own.max()
        near = tuple(slice(max(int(at - reach), 0), int(at + reach) + 1) for at in centre)
        y, x = np.indices(data[near].shape)
        distance = np.hypot(y + near[0].start - centre[0], x + near[1].start - centre[1])
        rise = _rise(data[near], ~masked[near] & (distance < reach), distance, fwhm)
        if rise.any() and rise.max() ** 2 > _LEAST_RISE**2 * np.median(
            variance[near][~masked[near]]
        ):
            glare[near] += (_SHARE * rise) ** 2
    return glare if glare.any() else 0.0


def _rise(data: Array, seen: Array, distance: Array, fwhm: float) -> Array:
    """Map by how much the median on each ring exceeds that one FWHM further out."""
    ring = distance[seen].astype(int)
    counts = np.bincount(ring)
    rings = np.flatnonzero(counts > _LEAST_ARC * 2 * np.pi * (np.arange(len(counts)) + 0.5))
    if not len(rings):
        return np.zeros(data.shape)
    level = np.minimum.accumulate(ndimage.median(data[seen], ring, rings))
    rise = level - np.interp(rings + fwhm, rings, level)
    return np.interp(distance, rings + 0.5, rise)
