"""Keeping the background from going negative, by the method of multipliers."""

import numpy as np
from scipy import ndimage

from magain.solver.inference.fit import Fit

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
    zero = np.full(grid.shape, -np.inf)
    fine = np.zeros(np.multiply(grid.frame_shape, grid.oversampling))
    lift, converged = np.zeros(grid.shape), True
    scene.floor_weight = _STIFFNESS * fit.response.typical_weight
    for _ in range(_MOST_ROUNDS):
        # Not their spectra: a cusp rings on the nodes, below zero where its light never is.
        for_components = sum((each.fine_image() for each in scene.components), fine)
        zero[grid.inside] = -plane[grid.inside] - ndimage.zoom(
            for_components / scene.unit, grid.sampling / grid.oversampling, order=1,
            mode="nearest", grid_mode=True,
        )  # fmt: skip
        depth = zero - grid.image(scene.background)
        if depth.max() < _DEEPEST and np.all(depth[lift > 0] > -10 * _DEEPEST):
            break
        if scene.floor is not None:
            lift = np.maximum(lift + depth, 0)
        scene.floor = zero + lift
        converged = fit.converge()
    scene.floor = None
    return converged
