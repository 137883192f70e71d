"""Pixels that do not show the sky: hot, dead or hit by a cosmic ray, or clipped."""

import numpy as np
from scipy import ndimage

from magain.solver.model import priors
from magain.solver.model.psf import STEPS
from magain.solver.model.scene import Scene
from magain.solver.problem import Array

_RING = np.array([(i, j) for i in range(-3, 4) for j in range(-3, 4) if max(abs(i), abs(j)) > 1])
_NEXT_TO = np.ones((1, 3, 3), bool)
_LEAST_CEILING = 40.0  # over the sky's noise
_PLATEAU, _SOFT_CEILING = 0.02, 0.1  # of the ceiling's height
#: The error of a source's model in one pixel, as a share of it: in the end, and early on.
_STARLIGHT = 0.04, 0.3


def find_outliers(scene: Scene, is_early: bool) -> None:
    """Mark the pixels whose residual is sharper than a star can be. All are judged afresh."""
    exposures, noise = scene.exposures, scene.noise
    residual = np.where(exposures.valid & ~exposures.saturated, exposures.residual, 0)
    variance = noise.factor[:, None, None] * noise.of_counts + noise.known_photon * np.abs(residual)
    light = np.maximum((exposures.points + exposures.galaxies) ** 2, noise.in_cores)
    error = _STARLIGHT[is_early] + 3 * noise.core[:, None, None]
    variance += noise.private(smooth=False) + error**2 * light
    squares = residual**2 / variance
    f, y, x = np.unravel_index(np.flatnonzero(squares > priors.DEFECT), squares.shape)
    padded = np.pad(residual, ((0, 0), (3, 3), (3, 3)), mode="reflect")
    sign, at = np.sign(residual[f, y, x]), np.ravel_multi_index((f, y + 3, x + 3), padded.shape)

    def around(steps: Array) -> Array:
        return sign * padded.take(at + steps[:, :1] * padded.shape[2] + steps[:, 1:])

    floor = np.sort(around(_RING), axis=0)[len(_RING) // 3]
    height, sigma = sign * residual[f, y, x] - floor, np.sqrt(variance[f, y, x])
    flanks = (around(STEPS) + around(-STEPS)) / 2 - floor
    # No star falls off faster than the PSF; half its flanks leaves room for a wrong one. Near the
    # pixel's size a slightly sharper star has next to none, so there a trial has to decide.
    least = exposures.psfs.flanks[f].T
    least = np.where((least > 0.25) | (sign < 0), np.maximum(least, 0.25) / 2, -1e9)
    sharp = np.any(flanks < least * height - 1.5 * sigma * (sign > 0), axis=0) & (
        height**2 > priors.DEFECT * sigma**2
    )
    # Where the model is too bright, the data are no lower than their surroundings.
    data, width = np.pad(exposures.data, ((0, 0), (3, 3), (3, 3)), mode="reflect"), padded.shape[2]
    lowest = np.maximum(*(np.minimum(data.take(at - n), data.take(at + n)) for n in (1, width)))
    sharp &= (sign > 0) | (
        exposures.data[f, y, x] < np.minimum(lowest, exposures.extended[f, y, x]) - 4 * sigma
    )
    outliers = np.zeros(exposures.shape, bool)
    outliers[f[sharp], y[sharp], x[sharp]] = True
    stands_out = (squares > priors.NEXT_DEFECT) & (residual > 0)
    if sharp.any():  # charge spills into the pixels next to a hit
        outliers |= ndimage.binary_dilation(outliers & stands_out, _NEXT_TO) & stands_out
    # Where most pixels stand out, it is the model that is wrong.
    outliers &= outliers.sum(axis=(1, 2), keepdims=True) < 0.2 * exposures.valid.sum(
        axis=(1, 2), keepdims=True
    )
    exposures.outliers, exposures.defects = (
        outliers,
        exposures.defects & (residual**2 > 4 * variance),
    )


def find_saturated(scene: Scene, has_model: bool) -> None:
    """Mark the pixels at a frame's ceiling, which are only a lower bound on the light.

    A ceiling shows as a plateau at the highest value, or as a model that rises clearly above it.
    """
    exposures, noise = scene.exposures, scene.noise
    level = np.where(
        exposures.valid & ~exposures.outliers,
        exposures.data + exposures.zero / exposures.units,
        -np.inf,
    )
    top = level.max(axis=(1, 2), keepdims=True)
    height = top - np.median(
        (exposures.zero / exposures.units + exposures.sky())[:, ::8, ::8],
        axis=(1, 2),
        keepdims=True,
    )
    high = height > _LEAST_CEILING * np.sqrt(noise.sky)[:, None, None]
    is_near = high & (level >= top - _SOFT_CEILING * height)
    f, y, x = np.unravel_index(np.flatnonzero(is_near), level.shape)
    below = (top[f, 0, 0] - level[f, y, x]) / height[f, 0, 0]
    height = height[f, 0, 0]
    count = len(exposures)
    if has_model:
        excess = -exposures.residual[f, y, x]
        sigma = np.sqrt(noise.of_counts[f, y, x] + noise.core[f] ** 2 * noise.in_cores[f, y, x])
        least = np.where(
            exposures.saturated[f, y, x],
            np.maximum(0.04 * height, 2 * sigma),
            np.maximum(0.12 * height, 5 * sigma),
        )
        is_clipped = np.bincount(f, (excess > least) & (below < _PLATEAU), count) > 0
        chosen = is_clipped[f] & ((below < _PLATEAU) | (excess > below * height + 2 * sigma))
    else:
        plateau, ties = (np.bincount(f, below < each, count) for each in (_PLATEAU, 1e-4))
        chosen = ((plateau > 4 + 0.1 * exposures.psfs.fwhm**2) | (ties > 1))[f] & (below < _PLATEAU)
    exposures.saturated = np.zeros(exposures.shape, bool)
    exposures.saturated[f[chosen], y[chosen], x[chosen]] = True


def hidden_cores(scene: Scene) -> Array:
    """Give the centres of the holes in the first frame that a bright star's wings surround."""
    exposures = scene.exposures
    holes, data = ~exposures.valid[0] | exposures.saturated[0], exposures.residual[0]
    if not holes.any():
        return np.empty((0, 2))
    depth = ndimage.distance_transform_edt(holes)
    cores, _ = ndimage.label((depth > 1.2) | exposures.saturated[0], np.ones((3, 3)))
    centres = []
    for label, box in enumerate(ndimage.find_objects(cores), 1):
        near = tuple(slice(max(each.start - 3, 0), each.stop + 3) for each in box)
        own = cores[near] == label
        rim = data[near][ndimage.binary_dilation(own, np.ones((3, 3)), 2) & ~holes[near]]
        is_star = len(rim) > 7 and np.percentile(rim, 20) > 5 * np.sqrt(scene.noise.sky[0])
        if is_star and own.sum() < 12 * depth[near][own].max() ** 2 + 20:
            centre = ndimage.center_of_mass(own * depth[near] ** 3)
            centres.append([centre[1] + near[1].start, centre[0] + near[0].start])
    return np.reshape(centres, (-1, 2))
