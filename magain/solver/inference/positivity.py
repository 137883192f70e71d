"""Keeping the background from going negative, by the method of multipliers."""

import numpy as np

from magain.solver.inference.fine_grid import fine_profiles
from magain.solver.inference.fit import Fit

_MOST_ROUNDS = 12
_STIFFNESS = 10.0  # of the floor, over the weight of the data
_DEEPEST = 0.003  # in a pixel's noise: what may be left below zero


def keep_positive(fit: Fit) -> bool:
    """Refit with a springy floor, raised until nothing sinks below zero; say if that converged.

    The floor is gone afterwards, so the errors are those of a background that is free.
    """
    scene, grid = fit.scene, fit.scene.grid
    (x, y), planes = grid.coordinates, scene.exposures.planes[..., None, None] / scene.unit
    plane = planes[:, 0] + planes[:, 1] * x + planes[:, 2] * y[:, None]
    zero, lift, converged = np.full(plane.shape, -np.inf), np.zeros(plane.shape), True
    scene.floor_weight = _STIFFNESS * fit.responses[0].typical_weight
    for _ in range(_MOST_ROUNDS):
        for band in range(len(plane)):
            # Not their spectra: a cusp rings on the nodes, below zero where its light never is.
            profiles = grid.sample_fine(fine_profiles(scene, band)) / scene.unit
            zero[band][grid.inside] = -plane[band][grid.inside] - profiles
        depth = zero - grid.image(scene.background)
        if depth.max() < _DEEPEST and np.all(depth[lift > 0] > -10 * _DEEPEST):
            break
        if scene.floor is not None:
            lift = np.maximum(lift + depth, 0)
        scene.floor = zero + lift
        converged = fit.converge()
    scene.floor = None
    return converged
