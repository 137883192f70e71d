"""Each frame's transparency, from comparison stars that are measured as the target will be."""

import numpy as np

from magain.calibration.patchwork import spread_out
from magain.calibration.stars import USED, find_stars
from magain.inputs.footprints import distance_outside
from magain.inputs.frame import Image
from magain.solver.problem import Array

_LEAST_ERROR = 0.001  # of a star's flux: flat fields are no better
_OUTLIER = 3.0  # standard deviations, at which a measurement has half its weight
_ROUNDS = 20


def choose_stars(image: Image, target: Image | None) -> Array:
    """Return bright single stars from all over a whole frame, but none on the target's cut-out."""
    found = find_stars(image.data, image.variance)
    good = found.status == USED
    if target is not None:
        good &= distance_outside(found.xy - target.origin, target.shape) > 0
    xy, signal = found.xy[good], found.signal[good]
    return xy[spread_out(xy, signal, image.shape, found.stellar_fwhm)] if len(xy) else xy


def solve_scales(flux: Array, relative_error: Array, reference: int) -> tuple[Array, Array]:
    """Return each frame's scale and its relative error, from ``(frames, stars)`` measurements.

    A star counts for less the more it varies, and so does a single measurement far from the rest.
    A frame that shares no star with the reference gets NaN.
    """
    logs = np.ma.masked_invalid(np.log(flux))
    logs[:, np.isnan(flux[reference])] = np.ma.masked
    noise = np.ma.masked_invalid(relative_error) ** 2 + _LEAST_ERROR**2
    scale = np.ma.median(logs - logs[reference], axis=1)
    star = np.ma.median(logs - scale[:, None], axis=0)
    for _ in range(_ROUNDS):
        misfit = logs - scale[:, None] - star
        excess = np.ma.maximum(np.ma.mean(misfit**2 - noise, axis=0), 0)
        # The scale follows a star of much weight, which must not earn it yet more.
        variance = noise + np.ma.maximum(excess, np.ma.median(excess))
        weight = 1 / (variance + (misfit / _OUTLIER) ** 2)
        scale = np.ma.average(logs - star, axis=1, weights=weight)
        star = np.ma.average(logs - scale[:, None], axis=0, weights=weight)
    scatter = np.ma.sum(weight * misfit**2, axis=1) / np.maximum(logs.count(axis=1) - 1, 1)
    error = np.ma.sqrt(np.ma.maximum(scatter, 1) / weight.sum(axis=1))
    return np.exp((scale - scale[reference]).filled(np.nan)), error.filled(np.nan)
