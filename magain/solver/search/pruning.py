"""Which sources the data need, and dropping the others."""

import numpy as np
from scipy.spatial import KDTree
from scipy.special import chdtri

from magain.solver.inference.jacobian import Jacobian
from magain.solver.model.response import Response
from magain.solver.model.scene import CROWDED, LONGEST_MOVE, Scene
from magain.solver.model.sources import Sources
from magain.solver.problem import Array
from magain.solver.search.peaks import FWHM_TO_SIGMA, LEAST_COVERAGE

_LEAST_WIDENING = 0.01
_STEADY_SCATTER = 0.05


def significance(scene: Scene, response: Response) -> Array:
    """Give the root of the rise in the objective if a source went, and all else were refitted."""
    sources, grid = scene.sources, scene.grid
    # A variable source is judged by its whole light curve.
    flux = np.sqrt(np.mean(sources.fluxes**2, axis=1)) + 1e-30
    jacobian = Jacobian(scene, grid.fwhm, sources.fluxes / flux[:, None] + 1e-12)
    unknowns = jacobian.layout.of_sources()
    # Removing a source frees its neighbours' positions, but not its own.
    covariance = jacobian.held_covariance(unknowns)
    precision = np.linalg.inv(covariance)[:, 0, 0]
    alone = jacobian.normal.diagonal[unknowns[:, 0]] + 1e-30
    distinct = np.clip(precision / alone, 0, 1)
    # What neighbours cannot mimic is finer than a star, and the background takes less of it.
    nodes = grid.node_of(sources.xy)
    visible = distinct * response.visible(scene.smoothing, nodes)
    visible += (1 - distinct) * response.visible(scene.smoothing, nodes, moment=2)
    # It can take only what all frames share.
    visible = 1 - (1 - visible) * np.minimum(sources.flux / flux, 1) ** 2
    if len(sources) > 1:
        # A close pair merges at its centroid, which costs less than the linear model says.
        distance, nearest = KDTree(sources.xy).query(sources.xy, [2])
        close = np.exp(-((distance[:, 0] / grid.fwhm) ** 4))
        flux = flux / (1 + close * flux / np.maximum(flux[nearest[:, 0]], flux))
        # A twin is only a star a little wide if its flux is all error, or if the two are no wider
        # than any PSF may be off by.
        apart, own = distance[:, 0] / grid.fwhm, np.maximum(sources.flux, 1e-30)
        share = own / (own + own[nearest[:, 0]])
        widening = share * (1 - share) * apart**2 / (2 * FWHM_TO_SIGMA**2)
        vague = (apart < 0.3) & (own**2 < covariance[:, 0, 0])
        flux[(share <= 0.5) & (vague | (apart < 0.5) & (widening < _LEAST_WIDENING))] = 0
        # But in a crowd companions are common, and chance has few places to fake one.
        flux *= 1 + close * np.clip(0.09 * np.log(scene.crowding / CROWDED), 0, 0.13)
    chi2 = flux**2 * np.maximum(precision, 0) * visible / _without_own_error(scene)
    if sources.variable.any():
        # Beside a variable source, a light curve may only mirror the noise of its neighbour's.
        by_epoch = np.sum(sources.fluxes**2 / _epoch_variances(scene), axis=1)
        chi2 = np.where(sources.variable, np.minimum(chi2, by_epoch), chi2)
    spare = sources.variable * (len(scene.exposures) - 1)
    chi2 -= spare + 3 * np.sqrt(2 * spare)  # what so many more fluxes gain from noise alone
    seen = scene.coverage[nodes] > LEAST_COVERAGE / 3
    return np.sqrt(np.maximum(chi2, 0)) * (seen & (sources.fluxes.max(axis=1) > 0))


def _epoch_variances(scene: Scene) -> Array:
    jacobian = Jacobian(scene, scene.grid.fwhm)
    return jacobian.held_covariance(jacobian.layout.of_flux[..., None])[..., 0, 0]


def steady(scene: Scene) -> Array:
    """Pick the sources whose fluxes, even if free in each frame, may be constant."""
    sources = scene.sources
    if not sources.variable.any():
        return ~sources.variable
    variances = _epoch_variances(scene)
    # A cusp that is taken for a star changes with the seeing.
    weights = sources.present / (variances + (_STEADY_SCATTER * sources.flux[:, None]) ** 2)
    mean = np.sum(weights * sources.fluxes, axis=1) / (weights.sum(axis=1) + 1e-300)
    chi2 = np.sum(weights * (sources.fluxes - mean[:, None]) ** 2, axis=1)
    return ~sources.variable | (chi2 < chdtri(len(scene.exposures) - 1, 1e-4))


def _without_own_error(scene: Scene) -> Array:
    """Give the share of the variance at each source that would stay if it went.

    The PSF's error under a source is no reason to doubt that source, if the light is its own.
    """
    sources = scene.sources
    before = after = np.full(len(sources), 1e-30)
    # Of two that share one star, the fainter must answer for the error of both.
    near, far = KDTree(sources.xy).query_pairs(2 * scene.grid.fwhm, output_type="ndarray").T
    brightest = np.ones(len(sources), bool)
    brightest[np.where(sources.flux[near] < sources.flux[far], near, far)] = False
    for each in scene.exposures:
        xy = np.clip(np.rint(each.to_pixels(sources.xy)), 0, np.array(each.shape[::-1]) - 1)
        x, y = xy.astype(int).T
        own = each.psf.columns(each.to_pixels(sources.xy), 0)[1][:, 0, 0, 0]
        share = np.clip(
            own * sources.fluxes[:, each.index] / np.maximum(each.points[y, x], 1e-30), 0, 1
        )
        share[brightest & (share > 0.4)] = 1
        weight = each.weight[y, x]
        noise = weight * np.where(each.valid, each.noise, 0)[y, x]
        before = before + weight + 1e-30
        after = (
            after + 1e-30 + weight / np.maximum(noise + (1 - noise) * (1 - share**4) ** 2, 1e-12)
        )
    return before / after


def prune_sources(scene: Scene, response: Response, threshold: float) -> int:
    """Drop the sources that the data do not need, one in each neighbourhood, and count them."""
    sources, fwhm = scene.sources, scene.grid.fwhm
    if sources.given.all():
        return 0
    score = np.where(sources.given, np.inf, significance(scene, response))
    weak = np.argsort(score)[: np.sum(score < threshold)]
    keep, spared = np.ones(len(sources), bool), np.zeros(len(sources), bool)
    tree, flux = KDTree(sources.xy), sources.flux
    for k, near in zip(weak, tree.query_ball_point(sources.xy[weak], 1.2 * fwhm), strict=True):
        others = [n for n in near if n != k and keep[n]]
        negligible = bool(others) and flux[k] < 0.02 * flux[others].min()
        if spared[k] and not negligible:
            continue
        keep[k] = False
        if others:
            spared[others] = True
            _hand_over(sources, k, others, fwhm)
    scene.sources = sources[keep]
    scene.draw_points()
    return int(np.sum(~keep))


def drop_sources(scene: Scene, dropped: Array) -> None:
    """Drop these sources, leaving their light to any that they overlap."""
    sources, kept = scene.sources, np.flatnonzero(~dropped).tolist()
    for k in np.flatnonzero(dropped).tolist() if kept else ():
        _hand_over(sources, k, kept, scene.grid.fwhm)
    scene.sources = sources[~dropped]
    scene.draw_points()


def _hand_over(sources: Sources, leaving: int, others: list[int], fwhm: float) -> None:
    """Merge a source into its nearest neighbour, as far as the two overlap."""
    distances = np.hypot(*(sources.xy[others] - sources.xy[leaving]).T)
    heir = others[int(np.argmin(distances))]
    passed = np.maximum(sources.fluxes[leaving], 0) * np.exp(-2 * (distances.min() / fwhm) ** 4)
    if sources.fluxes[heir].sum() > 0:
        sources.fluxes[heir] += (
            passed if sources.variable[heir] else passed.mean()
        ) * sources.present[heir]
        share = min(passed.sum() / sources.fluxes[heir].sum(), 1)
        sources.xy[heir] += share * (sources.xy[leaving] - sources.xy[heir])
        sources.reach[heir] = LONGEST_MOVE * fwhm
