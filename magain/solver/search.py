"""Finding the fewest sources that the data need, by adding and pruning."""

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from .jacobian import Jacobian
from .problem import Array
from .response import Response
from .scene import Scene
from .sources import Sources
from .step import LONGEST_MOVE

_FWHM_TO_SIGMA = 1 / 2.3548


def matched_filter(scene: Scene) -> Array:
    """Correlate the weighted residuals with the PSF, at every node."""
    grid = scene.grid
    total = sum(each.blur.adjoint(each.weight * each.residual) for each in scene.exposures)
    return grid.image(total * grid.resolution.conj()) * grid.sampling**2


def add_sources(scene: Scene, response: Response, threshold: float, most: int | None = None) -> int:
    """Start a source at each significant peak of the residuals, the best first, and count them."""
    grid = scene.grid
    correlation = matched_filter(scene)[grid.inside]
    precision = response.star_precision(scene.smoothing)[grid.inside] + 1e-30
    score = correlation / np.sqrt(precision)
    peaks = (score == ndimage.maximum_filter(score, 3)) & (score > 0.4 * threshold)
    # A strong peak's side lobes wait until it has been fitted.
    side = 2 * int(1.5 * grid.fwhm * grid.sampling) + 1
    peaks &= score > 0.4 * ndimage.maximum_filter(np.abs(score), side)
    y, x = np.nonzero(peaks)
    xy = (np.column_stack([x, y]) + 0.5) / grid.sampling - 0.5
    left = _left_by_neighbours(xy, scene.sources.xy, grid.fwhm)
    # Near a bright source, epsilon may be high for want of this very neighbour: give it a trial.
    merit = score[peaks] / np.sqrt(left) / (0.7 + 0.3 * response.trusted[y, x])
    keep = np.argsort(-merit)[: np.sum(merit > threshold)][:most]
    flux = (correlation / precision)[peaks][keep]
    scene.sources += Sources.at(xy[keep], 0.5 * flux, LONGEST_MOVE * grid.fwhm)
    scene.draw_points()
    return len(keep)


def split_sources(scene: Scene, threshold: float) -> int:
    """Split each source whose residuals say that it is two, and count them.

    Two sources too close to leave a peak still leave a second moment: flux times separation
    squared.
    """
    sources, fwhm = scene.sources, scene.grid.fwhm
    if len(scene.exposures) > 1 or sources.given.all():
        return 0
    each = scene.exposures[0]
    radius, step = min(each.core_radius, int(1.5 * fwhm + 1)), 0.1 * fwhm
    corners, here = each.psf.columns(sources.xy, radius, each.shape)
    y, x = (corners[:, axis, None] + np.arange(here.shape[3 - axis]) for axis in (1, 0))
    window = y[:, :, None], x[:, None, :]
    weight = each.weight[window].reshape(len(sources), 1, -1)
    angles = np.pi * np.arange(6) / 6
    directions = np.column_stack([np.cos(angles), np.sin(angles)])
    own = here.reshape(len(sources), 3, -1).astype(float)
    bends = np.empty((len(sources), len(angles), own.shape[2]))
    for n, direction in enumerate(directions):
        ahead, behind = (
            each.psf.columns(sources.xy + sign * step * direction, radius, each.shape, corners)[1]
            for sign in (1, -1)
        )
        bends[:, n] = (ahead + behind - 2 * here)[:, 0].reshape(len(sources), -1) / step**2
    gram = (own * weight) @ own.mT
    gram += 1e-9 * gram.max(initial=1e-30) * np.eye(3)
    bends -= np.linalg.solve(gram, (own * weight) @ bends.mT).mT @ own
    precision = np.sum(weight * bends**2, axis=2) + 1e-30
    score = ((weight * bends) @ each.residual[window].reshape(len(sources), -1, 1))[..., 0]
    best = np.argmax(score / np.sqrt(precision), axis=1)
    score, precision = (values[np.arange(len(sources)), best] for values in (score, precision))
    split = (score > threshold * np.sqrt(precision)) & ~sources.given & (sources.flux > 0)
    sources.flux[split] /= 2
    half_gap = np.minimum(np.sqrt((score / precision)[split] / sources.flux[split]), fwhm / 2)
    shift = half_gap[:, None] * directions[best[split]]
    twins = Sources.at(sources.xy[split] + shift, sources.flux[split], LONGEST_MOVE * fwhm)
    sources.xy[split] -= shift
    scene.sources += twins
    scene.draw_points()
    return len(twins)


def _left_by_neighbours(xy: Array, others: Array, fwhm: float) -> Array:
    """Estimate the share of a new star's power that its neighbours cannot mimic by moving."""
    if not len(others):
        return np.ones(len(xy))
    distance = KDTree(others).query(xy, 3, distance_upper_bound=3 * fwhm)[0]
    q = np.minimum(distance / (1.15 * fwhm * _FWHM_TO_SIGMA), 30) ** 2 / 2
    return np.maximum(np.prod(1 - np.exp(-q) * (1 + q), axis=1), 0.4)


def significance(scene: Scene, response: Response) -> Array:
    """Give the root of the rise in the objective if a source went, and all else were refitted."""
    sources, grid = scene.sources, scene.grid
    jacobian = Jacobian(scene, grid.fwhm)
    # Removing a source frees its neighbours' positions, but not its own.
    precision = np.linalg.inv(jacobian.source_covariance())[:, 0, 0]
    alone = jacobian.normal.diagonal[jacobian.of_sources[:, 0]] + 1e-30
    distinct = np.clip(precision / alone, 0, 1)
    # What neighbours cannot mimic is finer than a star, and the background takes less of it.
    nodes = grid.node_of(sources.xy)
    visible = distinct * response.visible(scene.smoothing, nodes)
    visible += (1 - distinct) * response.visible(scene.smoothing, nodes, moment=2)
    flux = np.maximum(sources.flux, 1e-30)
    if len(sources) > 1:
        # A close pair merges at its centroid, which costs less than the linear model says.
        distance, nearest = KDTree(sources.xy).query(sources.xy, [2])
        close = np.exp(-((distance[:, 0] / grid.fwhm) ** 4))
        flux = flux / (1 + close * flux / np.maximum(flux[nearest[:, 0]], flux))
        # But chance has far fewer places to fake a companion than to fake a star.
        flux *= 1 + 0.12 * close
    return flux * np.sqrt(np.maximum(precision, 0) * visible / _without_own_error(scene))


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
        own = each.psf.columns(each.to_pixels(sources.xy), 0, each.shape)[1][:, 0, 0, 0]
        share = np.clip(own * sources.flux / np.maximum(each.points[y, x], 1e-30), 0, 1)
        share[brightest & (share > 0.4)] = 1
        weight = each.weight[y, x]
        noise = weight * each.noise_factor * np.where(each.valid, each.variance, 0)[y, x]
        before = before + weight
        after = after + weight / np.maximum(noise + (1 - noise) * (1 - share**4) ** 2, 1e-12)
    return before / after


def prune_sources(scene: Scene, response: Response, threshold: float) -> int:
    """Drop the sources that the data do not need, one in each neighbourhood, and count them."""
    sources, fwhm = scene.sources, scene.grid.fwhm
    if sources.given.all():
        return 0
    score = np.where(sources.given, np.inf, significance(scene, response))
    weak = np.argsort(score)[: np.sum(score < threshold)]
    keep, spared = np.ones(len(sources), bool), np.zeros(len(sources), bool)
    tree = KDTree(sources.xy)
    for k, near in zip(weak, tree.query_ball_point(sources.xy[weak], 1.2 * fwhm), strict=True):
        others = [n for n in near if n != k and keep[n]]
        negligible = bool(others) and sources.flux[k] < 0.02 * sources.flux[others].min()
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
    for k in np.flatnonzero(dropped) if kept else ():
        _hand_over(sources, k, kept, scene.grid.fwhm)
    scene.sources = sources[~dropped]
    scene.draw_points()


def _hand_over(sources: Sources, leaving: int, others: list[int], fwhm: float) -> None:
    """Merge a source into its nearest neighbour, as far as the two overlap."""
    distances = np.hypot(*(sources.xy[others] - sources.xy[leaving]).T)
    heir = others[int(np.argmin(distances))]
    passed = max(sources.flux[leaving], 0) * np.exp(-2 * (distances.min() / fwhm) ** 4)
    if sources.flux[heir] > 0:
        sources.flux[heir] += passed
        sources.xy[heir] += passed / sources.flux[heir] * (sources.xy[leaving] - sources.xy[heir])
        sources.reach[heir] = LONGEST_MOVE * fwhm
