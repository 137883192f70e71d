"""Minus twice the log evidence of a whole scene, by which two fits of the same data compare."""

import numpy as np
from scipy.spatial import KDTree
from scipy.special import expit

from magain.solver.inference.fit import Fit
from magain.solver.model import priors
from magain.solver.model.parameters import STRETCH, WHOLE
from magain.solver.model.scene import Scene

_SAME_STAR = 0.3  # in FWHM
_MOST_DISPUTE = 0.2  # beyond this share of its flux, a star has rather been split or merged


def total_cost(fit: Fit) -> float:
    """Add to the objective the price of all the freedom that was used to lower it."""
    scene, exposures = fit.scene, fit.scene.exposures
    cost = scene.objective() + scene.prior_cost() - np.sum(np.log(scene.weight[scene.weight > 0]))
    cost += priors.DEFECT * np.sum(exposures.valid & ~exposures.used)
    cost += sum(each.occam(each.band.smoothing).sum() for each in fit.responses)
    for each in fit.responses:
        if each.penalty.stiffness:  # ridges, whose directions were fitted too
            freedom = each.freedom(each.band.smoothing)[0][scene.grid.inside].sum()
            cost += priors.DIRECTION * freedom + priors.FREEDOM
    return float(cost + sources_cost(scene) + _psf_freedom(fit))


def best_of(costs: dict[Fit, float]) -> Fit:
    """Give the cheapest of rival fits, and note how far the others dispute its stars' fluxes."""
    best = min(costs, key=costs.__getitem__)
    sources, reach = best.scene.sources, _SAME_STAR * best.scene.grid.fwhm
    for rival in (each for each in costs if each is not best):
        stars = rival.scene.sources[~rival.scene.sources.is_galaxy]
        distance, nearest = KDTree(stars.xy).query(sources.xy)
        rows = np.flatnonzero((distance < reach) & ~sources.is_galaxy)
        chance = expit((costs[best] - costs[rival]) / priors.LUCK)
        for n, band in enumerate(best.scene.bands):
            own = sources.fluxes[rows][:, band.frames].mean(axis=1)
            change = stars.fluxes[nearest[rows]][:, band.frames].mean(axis=1) - own
            is_same = np.abs(change) < _MOST_DISPUTE * own
            sources.dispute[rows, n] += chance * is_same * change**2
    return best


def sources_cost(scene: Scene) -> float:
    """Give the price of the sources that were found."""
    threshold, bands = scene.settings.threshold, len(scene.bands)
    prices = priors.price(scene.signal(), scene.sources.is_galaxy, threshold, bands)
    return float(prices @ ~scene.sources.given)


def psf_cost(fit: Fit) -> float:
    """Give what has been paid for the PSFs' departures from their start, shared and private."""
    scene, exposures = fit.scene, fit.scene.exposures
    free = (exposures.widths > 0) & (np.arange(exposures.widths.shape[1]) >= STRETCH[0])
    used = scene.weight > 0
    plain = (scene.noise.factor[:, None, None] * scene.noise.of_counts)[used]
    cost = np.sum((exposures.parameters[free] / exposures.widths[free]) ** 2) - np.sum(
        np.log(plain * scene.weight[used])
    )
    return float(cost + _psf_freedom(fit))


def _psf_freedom(fit: Fit) -> float:
    """Give the log of the ratio of the prior's volume to the posterior's, twice."""
    jacobian, cost = fit.jacobian, 0.0
    for unknowns, widths in zip(
        jacobian.layout.of_frame[:, STRETCH[0] :], jacobian.widths[:, STRETCH[0] :], strict=True
    ):
        if (free := unknowns >= 0).any():
            cost -= np.linalg.slogdet(
                jacobian.held_covariance(unknowns[free]) / np.outer(widths[free], widths[free])
            )[1]
    # The gauge narrows the prior as much as the posterior.
    corrections = jacobian.widths[:, WHOLE:]
    corrected = corrections[corrections.any(axis=1)]
    for (_, rows), widths in zip(jacobian.ties, corrected, strict=True):
        scaled = rows[1:, 1:] * widths[widths > 0]
        cost -= np.linalg.slogdet(np.eye(len(scaled)) + scaled @ scaled.T)[1]
    return cost
