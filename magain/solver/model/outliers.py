"""Hot pixels, dead pixels and cosmic rays: misfit that is sharper than the PSF can be."""

import numpy as np
from scipy import ndimage

from magain.solver.model.exposure import Exposure
from magain.solver.model.noise import pixel_variance
from magain.solver.problem import Array

_STEPS = np.array([[1, 0], [0, 1], [2, 0], [0, 2]])
_RING = np.array([(i, j) for i in range(-3, 4) for j in range(-3, 4) if max(abs(i), abs(j)) > 1])
_NEXT_TO = np.ones((3, 3), bool)


def find_outliers(exposure: Exposure) -> Array:
    """Mark the pixels to leave out of the fit. All are judged afresh, so no mistake lasts."""
    sigma = np.sqrt(exposure.noise)
    misfit = exposure.residual / np.sqrt(pixel_variance(exposure))
    y, x = np.nonzero((np.abs(misfit) > 3) & (np.abs(exposure.residual) > 5 * sigma))
    outliers = np.zeros(exposure.shape, bool)
    if not len(y):
        return outliers
    # The data are judged, not the residuals: a false source may already sit on the pixel.
    filled = np.where(exposure.valid, exposure.data, exposure.points + exposure.extended)
    padded = np.pad(filled, 3, mode="reflect")

    def around(steps: Array) -> Array:
        return padded[3 + y + steps[:, :1], 3 + x + steps[:, 1:]]

    lowest, floor = np.percentile(around(_RING), [12.5, 25], axis=0)
    flanks = (around(_STEPS) + around(-_STEPS)) / 2
    # No star falls off faster than the PSF; half its flanks leaves room for a wrong one.
    samples, step = exposure.psf.profile.samples, exposure.psf.profile.oversampling
    samples = np.pad(samples, 2 * step)
    peak = np.array(np.unravel_index(samples.argmax(), samples.shape))
    least = samples[tuple((peak + step * _STEPS).T)] + samples[tuple((peak - step * _STEPS).T)]
    least = least[:, None] / samples.max()
    # Near the pixel's size, a slightly sharper star has next to no flanks.
    least = np.where(least > 0.5, 0.25 * least, 0)
    height, noise = filled[y, x] - floor, sigma[y, x]
    hot = np.any((least > 0) & (flanks - floor < least * height - 2 * noise), axis=0) & (
        height > 6 * noise
    )
    hole = np.minimum(around(_STEPS), around(-_STEPS)).max(axis=0) - filled[y, x]
    # In a crowd of undersampled stars, the gaps between them are as deep as the ring is uneven.
    dead = (hole > 6 * noise) & (misfit[y, x] < -5) & (height < -3 * noise + 4 * (lowest - floor))
    outliers[y, x] = np.where(misfit[y, x] > 0, hot, dead)
    # Charge spills into the pixels next to a hit.
    spill = ndimage.binary_dilation(outliers & (misfit > 0), _NEXT_TO) & (misfit > 3)
    return outliers | spill
