"""One pass of the search: the linear model settles what is clear, and trials settle the rest."""

import numpy as np
from scipy.spatial import KDTree

from magain.solver.inference.fit import Fit
from magain.solver.inference.jacobian import Jacobian
from magain.solver.inference.star_shapes import Shapes
from magain.solver.model import priors
from magain.solver.model.scene import Scene
from magain.solver.problem import Array, CloseCall
from magain.solver.search.moves import Site, explore
from magain.solver.search.peaks import residual_peaks, transients
from magain.solver.search.sites import (
    CLOSE,
    CLUMP,
    ROUGH,
    Standing,
    blank_sites,
    in_crowd,
    source_sites,
    standing_of,
    weight_at,
)
from magain.solver.search.window import Field, Window

_STIFFER = 2  # levels of lambda
#: A source is tried again once its weight has risen by this factor: after a near miss, or else.
_SOON, _LATE = 1.5, 6.0
_SAME_PLACE = 0.12  # in FWHM
_SURE = 100.0  # signal to noise
_COMEBACK = 1.5  # times its price: what a point must promise for each one dropped there


def edit_sources(
    fit: Fit, jacobian: Jacobian, shapes: Shapes, unexplained: Array, is_early: bool
) -> tuple[int, Array]:
    """Add, drop and change sources wherever that lowers the cost.

    Give the number of edits, and the least lambda that suits them in each band.
    """
    scene, field, standing = fit.scene, Field(fit, jacobian), standing_of(fit, jacobian)
    sources, peaks = scene.sources, residual_peaks(fit, unexplained)
    field.varying = np.flatnonzero(standing.varies)
    prices = field.surroundings.price(sources.xy, scene.signal(), sources.is_galaxy)
    needless = _needless(scene, standing, prices, is_early)
    field.views.add(sources[needless], 1.0)
    field.alive[needless] = False

    price = field.surroundings.price(peaks.xy, np.sqrt(peaks.flux**2 @ field.precision), False)
    price *= _COMEBACK ** KDTree(scene.dropped).query_ball_point(
        peaks.xy, 0.5 * field.fwhm, return_length=True
    )
    is_clear = (peaks.gain > price) & (peaks.visible > 0.5 * ROUGH)
    is_doubtful = ~is_clear & (peaks.gain > 0.6 * price) & (peaks.visible < ROUGH)
    sites = source_sites(field, shapes, standing, prices, is_early) if scene.has_trials else []
    if scene.has_trials and not is_early:
        sites += blank_sites(fit, field, peaks.xy[is_doubtful])
    count = needless.sum() + sum(_try(field, site) for site in sites)

    is_clear &= _is_new(field, peaks.xy) & (in_crowd(scene, peaks.xy) | (not is_early))
    new = scene.new_sources(peaks.xy[is_clear], peaks.flux[is_clear][:, scene.exposures.band])
    if scene.found_are_variable:
        xy, fluxes = transients(fit, unexplained)
        is_new = _is_new(field, xy) & (KDTree(new.xy).query(xy)[0] > field.fwhm)
        new += scene.new_sources(xy[is_new], fluxes[is_new])
        new.variable[:] = True
    scene.sources = field.sources[field.alive] + new
    _return_given(scene)
    scene.dropped = np.r_[scene.dropped, field.sources.xy[~field.alive & (not is_early)]]
    changed = KDTree(np.r_[new.xy, sources.xy[needless]])
    scene.sources.retry_weight[changed.query(scene.sources.xy)[0] < CLUMP * field.fwhm] = 0
    return int(count + len(new)), np.exp(field.background.least)


def try_again(scene: Scene) -> None:
    """Let the next pass return to the near misses, and to all places with no source."""
    scene.sources.retry_weight /= np.sqrt(_SOON * _LATE)
    scene.tried_in_vain = scene.tried_in_vain[:0]


def _needless(scene: Scene, standing: Standing, prices: Array, is_early: bool) -> Array:
    """Tell which sources are not worth their price. Of neighbours, one goes at a time."""
    sources, worth = scene.sources, standing.worth
    is_cheap = (worth < prices) & ((standing.apart > CLOSE) | is_early)
    if is_early:  # the brightest may be a blend, of which the background has taken much
        is_cheap &= scene.signal() < max(0.3 * scene.signal().max(initial=0), _SURE)
    # A galaxy's worth is not known, but is less than that of a point with its flux.
    needless = ~sources.given & np.where(
        sources.is_galaxy,
        scene.signal() < scene.settings.threshold,
        is_cheap | (scene.signal() < 1) | (worth < 0),
    )
    rows, distance = np.flatnonzero(needless), CLUMP * scene.grid.fwhm
    one, two = rows[KDTree(sources.xy[rows]).query_pairs(distance, output_type="ndarray").T]
    better = np.where(worth[one] > worth[two], one, two)
    needless[better] = worth[better] < 1
    # Twins that have met can share out their light in any way, which passes for variation.
    pairs = KDTree(sources.xy).query_pairs(_SAME_PLACE * scene.grid.fwhm, output_type="ndarray")
    one, two = pairs[~sources.is_galaxy[pairs].any(axis=1)].T
    is_kept = sources.given[one] | (sources.flux[one] > sources.flux[two]) & ~sources.given[two]
    needless[np.where(is_kept, two, one)] = True
    needless[np.where(is_kept, one, two)] = False
    needless &= ~sources.given
    return needless


def _is_new(field: Field, xy: Array) -> Array:
    """Tell which places no trial has settled, or changed since the residuals were taken."""
    is_new = KDTree(field.scene.tried_in_vain).query(xy)[0] > 0.5 * field.fwhm
    if not field.edited:
        return is_new
    edited = np.array(field.edited)
    distance, nearest = KDTree(edited[:, :2]).query(xy)
    return is_new & (distance > edited[nearest, 2] + 1.2 * field.fwhm)


def _try(field: Field, site: Site) -> bool:
    """Run one trial, and say whether it changed anything."""
    scene = field.scene
    if site.row >= 0 and not field.alive[site.row]:
        return False
    scene.meter.tick(0.0)
    window = Window(field, site.xy, site.extent)
    if not window.pixels.root_weight.any():
        return False
    start, best, calls, is_near = explore(window, site)
    if site.row < 0:
        scene.tried_in_vain = np.r_[scene.tried_in_vain, site.xy[None]]
    else:
        field.sources.close_calls[site.row] = calls
        field.sources.retry_weight[site.row] = weight_at(scene, site.xy[None])[0] * (
            _SOON if is_near else _LATE
        )
    if best is start:
        return False
    # The window's evidence is not quite the whole fit's, so two explanations could take turns.
    again = np.sum(np.hypot(*(scene.edited - site.xy).T) < site.extent)
    if best.cost > start.cost - 0.1 - priors.ONCE_MORE * max(again - 1, 0) ** 2:
        if site.row >= 0 and site.row not in best.rows:  # it stays, though it lost
            field.sources.close_calls[site.row] |= (
                CloseCall.DEFECT if best.defects else CloseCall.EXTENDED
            )
        return False
    rows = window.adopt(best)
    scene.edited = np.r_[scene.edited, site.xy[None]]
    if best.level > start.level + _STIFFER and best.is_galaxy.any():
        field.background.stiffen(site.xy, site.extent + 1.5 * field.fwhm, best.level)
    is_touched = np.hypot(*(best.xy - site.xy).T) < site.extent + 0.4 * field.fwhm
    field.sources.retry_weight[rows[is_touched]] = 0
    return True


def _return_given(scene: Scene) -> None:
    """Where a given source has slid onto a neighbour and a found one has its star, swap the two."""
    sources, strayed = scene.sources, scene.strayed
    found = np.flatnonzero(~sources.given & ~sources.is_galaxy)
    distance, nearest = KDTree(sources.xy[found]).query(sources.xy - strayed)
    is_free = sources.given & (sources.flux_precision == 0) & sources.present.all(axis=1)
    rows = np.flatnonzero(is_free & (distance < 0.5 * np.hypot(*strayed.T)))
    others, first = np.unique(found[nearest[rows]], return_index=True)
    one, two = np.r_[rows[first], others], np.r_[others, rows[first]]
    for values in sources.xy, sources.fluxes, sources.shape, sources.misfit, sources.close_calls:
        values[one] = values[two]
    for band in scene.bands:  # a constant source has one flux in a band
        constant = np.ix_(one[~sources.variable[one]], band.frames)
        sources.fluxes[constant] = sources.fluxes[constant].mean(axis=1, keepdims=True)
