"""Keeping the background from going negative, by the method of multipliers."""

import numpy as np

from .fit import Fit

_MOST_ROUNDS = 12
_STIFFNESS = 10.0  # of the floor, over the weight of the data
_DEEPEST = 0.003  # in a pixel's noise: what may be left below zero


def keep_positive(fit: Fit) -> bool:
    """Refit with a springy floor, raised until nothing sinks below zero; say if that converged.

    The floor is gone afterwards, so the errors are those of a background that is free.
    """
    scene, grid = fit.scene, fit.scene.grid
    x, y = grid.coordinates
    plane = (scene.plane[0] + scene.plane[1] * x + scene.plane[2] * y[:, None]) / scene.unit
    outside = np.full(grid.shape, -np.inf)
    outside[grid.inside] = 0
    lift, converged = np.zeros(grid.shape), True
    scene.floor_weight = _STIFFNESS * fit.response.typical_weight
    for _ in range(_MOST_ROUNDS):
        zero = outside - plane - grid.image(scene.light - scene.background)
        depth = zero - grid.image(scene.background)
        if depth.max() < _DEEPEST and np.all(depth[lift > 0] > -10 * _DEEPEST):
            break
        if scene.floor is not None:
            lift = np.maximum(lift + depth, 0)
        scene.floor = zero + lift
        converged = fit.converge()
    scene.floor = None
    return converged
