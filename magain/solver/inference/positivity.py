"""Keeping the background above a floor, by the method of multipliers."""

import numpy as np
from scipy import ndimage

from magain.solver.inference.fine_grid import fine_profiles
from magain.solver.inference.fit import Fit
from magain.solver.problem import Array

_MOST_ROUNDS = 12
_STIFFNESS = 10.0  # of the floor, over the weight of the data
_DEEPEST, _DEEPEST_RINGING = 0.003, 2.0  # in a pixel's noise: what may be left below a floor
_SHARPENED = 3.0  # by which a dark spot may be deeper than it looks
_HIGHEST = 30.0  # in a pixel's noise above the sky: a node held higher would take light from stars


def keep_positive(fit: Fit) -> bool:
    """Refit such that nothing sinks below zero, and say whether that converged."""
    scene = fit.scene
    x, y = scene.grid.coordinates
    planes = (scene.exposures.planes / np.c_[scene.units])[..., None, None]
    zero = -planes[:, 0] - planes[:, 1] * x - planes[:, 2] * y[:, None]
    return _keep_above(fit, zero, zero, _DEEPEST)


def keep_from_ringing(fit: Fit) -> None:
    """Refit if the background is far darker anywhere than the darkest data could hide."""
    scene, exposures, floors = fit.scene, fit.scene.exposures, []
    for f, light in zip(exposures.leads, scene.grid.image(scene.light), strict=True):
        used, sigma = exposures.used[f], np.sqrt(scene.noise.factor[f] * scene.noise.sky[f])
        # Where stars cover the frame, even its darkest data lie above the sky.
        level = np.median(light[scene.grid.inside]) / exposures.zoom[f] ** 2
        sky = min(np.percentile(exposures.data[f][used], 10), level)
        darkest = ndimage.uniform_filter(np.where(used, exposures.data[f], sky), 3).min()
        floor = sky - _SHARPENED * max(sky - darkest, 0) - sigma
        floors.append(np.multiply([floor, sky + _HIGHEST * sigma], exposures.zoom[f] ** 2))
    floor, highest = np.transpose(floors)[..., None, None] + np.zeros(scene.grid.shape)
    _keep_above(fit, floor, highest, _DEEPEST_RINGING, rough=True)


def _keep_above(
    fit: Fit, floor: Array, highest: Array, deepest: float, rough: bool = False
) -> bool:
    """Refit with a springy floor, raised until nothing sinks ``deepest`` below the true one.

    A node beside a dip is held up too, but not above ``highest``. The floor is gone afterwards,
    so the errors are those of a background that is free.
    """
    scene, grid = fit.scene, fit.scene.grid
    depth, lift, converged = np.full(floor.shape, -np.inf), np.zeros(floor.shape), True
    between = 2 * round(grid.oversampling / grid.sampling / 2) + 1
    scene.floor_weight = _STIFFNESS * fit.responses[0].typical_weight
    for _ in range(_MOST_ROUNDS):
        for band, spectrum in enumerate(scene.background):
            # Judged as it is handed out, since it may sink lower between the nodes than on them.
            image = grid.to_fine(spectrum) + fine_profiles(scene, band) / scene.units[band]
            own, lowest = map(grid.sample_fine, (image, ndimage.minimum_filter(image, between)))
            low, high = floor[band][grid.inside], highest[band][grid.inside]
            depth[band][grid.inside] = np.minimum(low - lowest, high - own)
        zero = depth + grid.image(scene.background)
        if depth.max() < deepest and np.all(depth[lift > 0] > -10 * deepest):
            break
        if scene.floor is not None:
            lift = np.maximum(lift + depth, 0)
        scene.floor = zero + lift
        converged = fit.converge(rough)
    scene.floor = None
    return converged
