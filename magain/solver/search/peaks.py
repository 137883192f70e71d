"""Where the residuals ask for another source: at a peak, or as one half of a pair."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree
from scipy.special import chdtri, ndtr

from magain.solver.model.exposure import Exposure
from magain.solver.model.response import Response
from magain.solver.model.scene import Scene
from magain.solver.problem import Array

LEAST_COVERAGE = 0.1
_TWIN_GAP = 0.3  # in FWHM
FWHM_TO_SIGMA = 1 / 2.3548


def _correlate(exposures: Sequence[Exposure], image_of: Callable[[Exposure], Array]) -> Array:
    """Correlate a weighted image of each frame with the whole PSF, at the frame's nodes."""
    grid = exposures[0].grid
    spectrum = sum(each.blur.adjoint(each.weight * image_of(each)) for each in exposures)
    return grid.image(spectrum * grid.resolution.conj())[grid.inside] * grid.sampling**2


def add_sources(scene: Scene, response: Response, threshold: float, most: int | None = None) -> int:
    """Start a source at each significant peak of the residuals, the best first, and count them."""
    grid = scene.grid
    precision = response.star_precision(scene.smoothing)[grid.inside] + 1e-30
    flux = _correlate(scene.exposures, lambda each: each.residual) / precision
    # That takes the background to be at its best. Where a loose one is not, it is far too much:
    # a star cannot have more light than the residuals and the background hold.
    light = _correlate(scene.exposures, lambda e: e.residual + e.extended - e.extended.min())
    most_flux, most_by_wings = (
        2 * np.abs(light) / (each[grid.inside] + 1e-30)
        for each in (response.star_precision(), response.precision_with_wings)
    )
    score = np.clip(flux, -most_flux, most_flux) * np.sqrt(precision)
    flux = np.minimum(flux, most_by_wings)
    peaks = (score == ndimage.maximum_filter(score, 3)) & (score > 0.4 * threshold)
    # Deep inside a mask, a source would be seen by its far wings alone, and have any flux.
    peaks &= scene.coverage[grid.inside] > LEAST_COVERAGE
    # A strong peak's side lobes wait until it has been fitted.
    side = 2 * int(1.5 * grid.fwhm * grid.sampling) + 1
    peaks &= score > 0.4 * ndimage.maximum_filter(np.abs(score), side)
    y, x = np.nonzero(peaks)
    xy = (np.column_stack([x, y]) + 0.5) / grid.sampling - 0.5
    left = _left_by_neighbours(xy, scene.sources.xy, grid.fwhm)
    # Near a bright source, epsilon may be high for want of this very neighbour: give it a trial.
    merit = score[peaks] / np.sqrt(left) / (0.7 + 0.3 * response.trusted[y, x])
    for place in scene.dissolved:
        merit[np.hypot(*(xy - place).T) < 1.5 * grid.fwhm] = 0
    keep = np.argsort(-merit)[: np.sum(merit > threshold)][:most]
    scene.sources += scene.new_sources(xy[keep], 0.5 * flux[peaks][keep, None])
    scene.draw_points()
    return len(keep)


def add_transients(scene: Scene, threshold: float) -> int:
    """Start a source wherever the frames disagree, even if their mean shows none; count them."""
    grid, frames = scene.grid, len(scene.exposures)
    if not scene.settings.variable or frames < 2:
        return 0
    sums, precisions = np.empty((2, frames, *scene.smoothing[grid.inside].shape))
    for n, each in enumerate(scene.exposures):
        sums[n] = _correlate([each], lambda each: each.residual)
        power = grid.dot(*[each.blur.transfer * grid.resolution] * 2) * grid.sampling**4
        width = 0.3 * each.fwhm_on_grid
        precisions[n] = power * grid.blur(each.blur.locate(each.weight), width)[grid.inside] + 1e-9
    chi2 = np.sum(sums**2 / precisions, axis=0) - sums.sum(axis=0) ** 2 / precisions.sum(axis=0)
    side = 2 * int(1.5 * grid.fwhm * grid.sampling) + 1
    peaks = chi2 > chdtri(frames - 1, 0.1 * ndtr(-threshold))
    y, x = np.nonzero(peaks & (chi2 == ndimage.maximum_filter(chi2, side)))
    fluxes = (sums[:, y, x] / precisions[:, y, x]).T
    xy = (np.column_stack([x, y]) + 0.5) / grid.sampling - 0.5
    new = _left_by_neighbours(xy, scene.sources.xy, grid.fwhm) > 0.5
    scene.sources += scene.new_sources(xy[new], 0.5 * np.maximum(fluxes[new], 0))
    scene.draw_points()
    return int(new.sum())


def split_sources(scene: Scene, threshold: float) -> int:
    """Split each source whose residuals say that it is two, and count them.

    Two sources too close to leave a peak still leave a second moment: flux times separation
    squared.
    """
    sources = scene.sources
    if sources.given.all():
        return 0
    angles = np.pi * np.arange(6) / 6
    directions = np.column_stack([np.cos(angles), np.sin(angles)])
    moments = [_second_moments(each, sources.xy, directions) for each in scene.exposures]
    score, precision = np.sum(moments, axis=0)
    best = np.argmax(score / np.sqrt(precision), axis=1)
    score, precision = (values[np.arange(len(sources)), best] for values in (score, precision))
    split = (score > threshold * np.sqrt(precision)) & ~sources.given & (sources.flux > 0)
    sources.fluxes[split] /= 2
    half_gap = np.sqrt((score / precision)[split] / sources.flux[split])
    shift = np.minimum(half_gap, scene.grid.fwhm / 2)[:, None] * directions[best[split]]
    twins = scene.new_sources(sources.xy[split] + shift, sources.fluxes[split])
    sources.xy[split] -= shift
    scene.sources += twins
    scene.draw_points()
    return len(twins)


def unbalance_twins(scene: Scene) -> bool:
    """Turn each near-equal pair that is all but unresolved into a star and a faint companion.

    The data fix only such a pair's second moment. Faint companions further out are far commoner
    than twins, and steps lead back if the data insist. Say if there were any.
    """
    sources, fwhm = scene.sources, scene.grid.fwhm
    pairs = KDTree(sources.xy).query_pairs(_TWIN_GAP * fwhm, output_type="ndarray")
    movable = ~sources.given & ~sources.variable & (sources.flux > 0)
    changed = False
    for pair in pairs[movable[pairs].all(axis=1)]:
        faint, bright = pair[np.argsort(sources.flux[pair])]
        total, gap = sources.flux[pair].sum(), sources.xy[faint] - sources.xy[bright]
        share, length = sources.flux[faint] / total, np.hypot(*gap)
        if share < 0.15 or not 0 < length < _TWIN_GAP * fwhm:
            continue
        centroid, stretch = sources.xy[bright] + share * gap, 2 * _TWIN_GAP * fwhm / length
        share = 0.5 - np.sqrt(0.25 - share * (1 - share) / stretch**2)
        sources.xy[[faint, bright]] = centroid + np.outer([1 - share, -share], stretch * gap)
        sources.fluxes[[faint, bright]] = total * np.array([[share], [1 - share]])
        changed = True
    if changed:
        scene.draw_points()
    return changed


def looks_wide(scene: Scene) -> Array:
    """Pick the sources that the residuals make wider than a star, clearly and by much."""
    xy, flux = scene.sources.xy, scene.sources.flux
    if not len(xy):
        return np.zeros(0, bool)
    moments = [_second_moments(each, xy, np.eye(2)) for each in scene.exposures]
    score, precision = np.sum(moments, axis=(0, 3))
    precision *= 4 / 3  # the curvatures along x and y are correlated
    added_variance = 2 * score / precision / np.maximum(flux, 1e-30)
    own_variance = (scene.grid.fwhm * FWHM_TO_SIGMA) ** 2
    return (score > 3 * np.sqrt(precision)) & (added_variance > 0.1 * own_variance)


def _second_moments(exposure: Exposure, xy: Array, directions: Array) -> tuple[Array, Array]:
    """Correlate the residuals with each source's curvature along each direction.

    What a change of its flux or position could give is left out. Also give the variances.
    """
    radius, step = min(exposure.core_radius, int(1.5 * exposure.fwhm + 1)), 0.1 * exposure.grid.fwhm
    corners, here = exposure.psf.columns(exposure.to_pixels(xy), radius)
    y, x = (corners[:, axis, None] + np.arange(here.shape[3 - axis]) for axis in (1, 0))
    window = y[:, :, None], x[:, None, :]
    weight = exposure.weight[window].reshape(len(xy), 1, -1)
    own = here.reshape(len(xy), 3, -1).astype(float)
    bends = np.empty((len(xy), len(directions), own.shape[2]))
    for n, direction in enumerate(directions):
        ahead, behind = (
            exposure.psf.columns(exposure.to_pixels(xy + sign * step * direction), radius, corners)[
                1
            ]
            for sign in (1, -1)
        )
        bends[:, n] = (ahead + behind - 2 * here)[:, 0].reshape(len(xy), -1) / step**2
    gram = (own * weight) @ own.mT
    gram += 1e-9 * gram.max(initial=1e-30) * np.eye(3)
    bends -= np.linalg.solve(gram, (own * weight) @ bends.mT).mT @ own
    score = (weight * bends) @ exposure.residual[window].reshape(len(xy), -1, 1)
    return score[..., 0], np.sum(weight * bends**2, axis=2) + 1e-30


def _left_by_neighbours(xy: Array, others: Array, fwhm: float) -> Array:
    """Estimate the share of a new star's power that its neighbours cannot mimic by moving."""
    if not len(others):
        return np.ones(len(xy))
    distance = KDTree(others).query(xy, 3, distance_upper_bound=3 * fwhm)[0]
    q = np.minimum(distance / (1.15 * fwhm * FWHM_TO_SIGMA), 30) ** 2 / 2
    return np.maximum(np.prod(1 - np.exp(-q) * (1 + q), axis=1), 0.4)
