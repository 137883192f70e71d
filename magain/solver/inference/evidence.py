"""Minus twice the log evidence of a whole scene, by which two fits of the same data compare."""

import numpy as np

from magain.solver.inference.fit import Fit
from magain.solver.model import priors


def total_cost(fit: Fit) -> float:
    """Add to the objective the price of all the freedom that was used to lower it."""
    scene, exposures, sources = fit.scene, fit.scene.exposures, fit.scene.sources
    cost = scene.objective() + scene.prior_cost() - np.sum(np.log(scene.weight[scene.weight > 0]))
    cost += priors.DEFECT * np.sum(exposures.valid & ~exposures.used)
    cost += sum(each.occam(each.band.smoothing).sum() for each in fit.responses)
    cost += priors.price(scene.signal(), sources.is_galaxy, 1.0, scene.settings.threshold) @ ~sources.given
    return float(cost + psf_cost(fit, with_prior=False).sum())


def psf_cost(fit: Fit, with_prior: bool = True) -> np.ndarray:
    """Give what the data have had to pay for each frame's PSF."""
    jacobian, exposures = fit.jacobian, fit.scene.exposures
    costs = np.zeros(len(exposures))
    for f, (unknowns, widths) in enumerate(zip(jacobian.layout.of_frame, jacobian.widths, strict=True)):
        free = (unknowns >= 0) & (np.arange(len(widths)) >= 8)
        if free.any():
            covariance = jacobian.held_covariance(unknowns[free]) / np.outer(widths[free], widths[free])
            costs[f] = -np.linalg.slogdet(covariance)[1] + with_prior * np.sum((exposures.parameters[f, free] / widths[free]) ** 2)
    return costs
