"""The evidence for a scene, place by place, so that two scenes can be compared in parts."""

import numpy as np

from magain.solver.inference.fit import Fit
from magain.solver.problem import Array

_OUTLIER_COST = 25.0
_SPARE_FLUX_COST = 2.0  # twice what a needless one gains from the noise
_PROFILE_COST = 25.0


def cost_map(fit: Fit) -> Array:
    """Spread minus twice the log evidence, up to a constant, over the grid's nodes.

    It is the objective, plus the price of all the freedom used to lower it: the noise model's,
    the background's and the sources'.
    """
    scene, response = fit.scene, fit.response
    cost = scene.smoothing * scene.roughness() + response.occam(scene.smoothing)
    for each in scene.exposures:
        misfit = each.weight * each.residual**2 - np.log(np.where(each.used, each.weight, 1))
        misfit += _OUTLIER_COST * each.outliers
        cost += each.blur.locate(misfit)
    found = scene.sources[~scene.sources.given]
    nodes = scene.grid.node_of(found.xy)
    # A source at the threshold just pays for itself; a brighter one pins three numbers down more.
    least = fit.settings.threshold**2
    power = found.flux**2 * response.star_precision(scene.smoothing)[nodes]
    spare = _SPARE_FLUX_COST * found.variable * (len(scene.exposures) - 1)
    np.add.at(cost, nodes, least + spare + 3 * np.log(np.maximum(power / least, 1)))
    for galaxy in scene.components:
        cost[scene.grid.node_of(galaxy.centre[None])] += _PROFILE_COST * (not galaxy.given)
    return cost


def total_cost(fit: Fit) -> float:
    """Give minus twice the log evidence of the whole scene, up to a constant."""
    return float(cost_map(fit).sum() + fit.scene.prior_cost())
