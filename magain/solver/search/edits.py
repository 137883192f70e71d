"""One pass of the search: the linear model settles what is clear, and trials settle the rest."""

import numpy as np
from scipy.spatial import KDTree
from scipy.special import chdtri

from magain.solver.inference.fit import Fit
from magain.solver.inference.jacobian import Jacobian
from magain.solver.inference.star_shapes import Shapes
from magain.solver.model import priors
from magain.solver.model.scene import Scene
from magain.solver.problem import Array
from magain.solver.search.moves import Doubt, Site, explore
from magain.solver.search.peaks import background_bumps, residual_peaks, transients
from magain.solver.search.window import Field, Window

_CLOSE, _CLUMP = 0.8, 1.4  # in FWHM: stars that may be one, and stars that may be one galaxy
_ODD_SHAPE, _WIDE = 9.0, 1.8  # in chi-square, and in sigma
_ROUGH = 0.6  # of a star's power that the background leaves
_SHARP = 2.3  # a FWHM in pixels below which a faint star is like a defect
_STEADY = 0.05  # the scatter that the seeing may give a cusp that is taken for a star
_WEAK = 4.0  # times its price
_STALE = 1.5  # the factor by which a source's weight changes before it is tried again
_STIFFER = 2  # levels of lambda
_BLINDING = 300.0  # signal to noise
_NEAR_CROWD = 7.0  # in FWHM
_MOST_EXTENT = 2.0  # in FWHM


def edit_sources(
    fit: Fit, jacobian: Jacobian, shapes: Shapes, unexplained: Array, is_early: bool
) -> tuple[int, Array]:
    """Add, drop and change sources wherever that lowers the cost.

    Give the number of edits, and the least lambda that suits them in each band.
    """
    scene, field = fit.scene, Field(fit, jacobian)
    sources, peaks = scene.sources, residual_peaks(fit, unexplained)
    worth, visible, varies = _worth(fit, jacobian)
    field.varying = np.flatnonzero(varies)
    prices = field.surroundings.price(sources.xy, scene.signal(), sources.is_galaxy)
    apart = KDTree(sources.xy).query(sources.xy, [2])[0][:, 0] / field.fwhm
    needless = (
        ~sources.given
        & ~sources.is_galaxy
        & ((worth < prices) & ((apart > _CLOSE) | is_early) | (scene.signal() < 1) | (worth < 0))
    )
    needless = _one_of_each_clump(sources.xy, needless, worth, _CLUMP * field.fwhm) | (
        needless & (worth < 1)
    )
    field.views.add(sources[needless], 1.0)
    field.alive[needless] = False
    sites = _source_sites(field, shapes, worth / prices, visible, apart, is_early)
    signal = np.sqrt(peaks.flux**2 @ field.precision)
    price = field.surroundings.price(peaks.xy, signal, False)
    is_clear = (peaks.gain > price) & (peaks.visible > 0.5 * _ROUGH)
    is_doubtful = ~is_clear & (peaks.gain > 0.6 * price) & (peaks.visible < _ROUGH)
    sites += [] if is_early else _blank_sites(fit, field, peaks.xy[is_doubtful])
    count = needless.sum() + sum(_try(field, site) for site in sites)
    is_clear &= _is_untouched(field, peaks.xy) & (
        KDTree(scene.tried_in_vain).query(peaks.xy)[0] > 0.5 * field.fwhm
    )
    is_clear &= _in_crowd(field, peaks.xy) | (not is_early)
    new = scene.new_sources(peaks.xy[is_clear], peaks.flux[is_clear][:, scene.exposures.band])
    if scene.found_are_variable:
        xy, fluxes = transients(fit, unexplained)
        is_new = _is_untouched(field, xy) & (KDTree(new.xy).query(xy)[0] > field.fwhm)
        new += scene.new_sources(xy[is_new], fluxes[is_new])
        new.variable[:] = True
    scene.sources = field.sources[field.alive] + new
    _return_given(scene)
    scene.tried_in_vain = np.r_[
        scene.tried_in_vain, field.sources.xy[~field.alive & (not is_early)]
    ]
    changed = np.concatenate([new.xy, sources.xy[needless]])
    scene.sources.tried[KDTree(changed).query(scene.sources.xy)[0] < _CLUMP * field.fwhm] = 0
    return int(count + len(new)), np.exp(field.background.least)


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


def _worth(fit: Fit, jacobian: Jacobian) -> tuple[Array, Array, Array]:
    """Give the rise in the objective if each source went, by the linear model.

    Also give the share of its power that the background leaves, and whether it clearly varies.
    """
    scene, layout, sources = fit.scene, jacobian.layout, fit.scene.sources
    # Dropping a source frees its neighbours' positions, but not its own.
    unknowns = np.concatenate(
        [layout.of_flux[..., None], np.repeat(layout.of_xy[:, None], len(scene.exposures), 1)], 2
    )
    covariance = jacobian.held_covariance(unknowns)
    shared = covariance[..., 1:, :1]
    variance = (
        covariance[..., 0, 0]
        - (shared.mT @ np.linalg.solve(covariance[..., 1:, 1:], shared))[..., 0, 0]
    )
    precision = sources.present / np.maximum(variance, 1e-30)
    nodes = scene.grid.node_of(sources.xy)
    worth, change, loose, most_visible, total = np.zeros((5, len(sources)))
    for response in fit.responses:
        frames, smoothing = response.band.frames, response.band.smoothing
        each, fluxes = precision[:, frames] + 1e-300, sources.fluxes[:, frames]
        mean = np.average(fluxes, axis=1, weights=each)
        whole = np.where(sources.variable, each.sum(axis=1), each.max(axis=1))
        # What neighbours cannot mimic is finer than a star, and the background takes less of it.
        distinct = np.clip(
            each[:, 0] / (jacobian.normal.diagonal[layout.of_flux[:, frames[0]]] + 1e-30), 0, 1
        )
        visible = response.visible(smoothing, nodes)
        most_visible = np.maximum(most_visible, visible)
        worth += (
            np.maximum(mean, 0) ** 2
            * whole
            * (distinct * visible + (1 - distinct) * response.visible(smoothing, nodes, 2))
        )
        squares = (fluxes - mean[:, None]) ** 2 * sources.variable[:, None]
        change, loose = (
            change + np.sum(squares * each, axis=1),
            loose + np.sum(squares / (1 / each + (_STEADY * mean[:, None]) ** 2), axis=1),
        )
    spare = max(len(scene.exposures) - len(scene.bands), 1)
    worth += np.maximum(change - spare - 3 * np.sqrt(2 * spare), 0)  # noise alone gains so much
    return worth, most_visible, loose > chdtri(spare, 1e-5)


def _one_of_each_clump(xy: Array, chosen: Array, worth: Array, distance: float) -> Array:
    rows = np.flatnonzero(chosen)
    one, two = rows[KDTree(xy[rows]).query_pairs(distance, output_type="ndarray").T]
    chosen = chosen.copy()
    chosen[np.where(worth[one] > worth[two], one, two)] = False
    return chosen


def _source_sites(
    field: Field, shapes: Shapes, margin: Array, visible: Array, apart: Array, is_early: bool
) -> list[Site]:
    """List the sources that may be something else, the brightest first."""
    scene, sources, fwhm = field.scene, field.sources, field.fwhm
    chi2, wider = shapes.significance(scene.noise.width)
    stars, signal = ~sources.is_galaxy, scene.signal()
    # The PSF may have taken up the odd shape of a star that it rests on.
    odd = (
        (chi2 > _ODD_SHAPE) & (wider > -1)
        | (wider > _WIDE)
        | (sources.misfit > 0)
        | (field.psf.shares > 0.15)
    )
    one, two = KDTree(sources.xy).query_pairs(_CLUMP * fwhm, output_type="ndarray").T
    is_fainter, spread = np.zeros(len(sources), bool), np.zeros(len(sources))
    is_fainter[np.where(signal[one] * stars[one] < signal[two] * stars[two], one, two)] = True
    # Only where one of them is weak may points side by side be a galaxy that leaves no residual.
    rough, paired, is_weak = (
        visible < _ROUGH,
        np.zeros(len(sources), bool),
        np.minimum(margin[one], margin[two]) < _WEAK,
    )
    paired[one[is_weak]] = paired[two[is_weak]] = True
    on_galaxy = scene.exposures.at(scene.exposures.galaxies, sources.xy).max(axis=1) > 0.1 * signal
    doubts = (
        Doubt.MORE * odd
        | Doubt.FEWER
        * (
            ((apart <= _CLOSE) & is_fainter & (margin < _WEAK))
            | ((rough | on_galaxy) & (margin < 4))
            | (on_galaxy & (apart <= _CLOSE))
        )
        | Doubt.DEFECT
        * (
            (wider < -1.5)
            | (sources.misfit > 0)
            | ((signal < 12) & (field.views.fwhm.min() < _SHARP))
        )
        * (not scene.settings.is_plain)
    )
    if scene.settings.chooses_prior:
        doubts |= Doubt.EXTENDED * (
            odd | (rough | on_galaxy) & (margin < 5 * _WEAK) | (paired & ~is_fainter)
        ) | Doubt.BENEATH * ((sources.misfit > 0) | (odd & (signal > 30)))
    # Few galaxies are bright enough to saturate, and a star's wings alone may pass for one.
    is_hidden = scene.exposures.at(
        scene.exposures.saturated | ~scene.exposures.valid, sources.xy
    ).all(axis=1)
    doubts[is_hidden & (signal > _BLINDING)] &= ~Doubt.EXTENDED
    doubts[~stars] = Doubt.EXTENDED
    if is_early:
        # A galaxy that passes for a star would spoil the PSF. In a crowd it is likelier a blend.
        doubts &= Doubt.EXTENDED * ((sources.misfit > 0) & ~_in_crowd(field, sources.xy))
    weight = np.sum(scene.exposures.at(scene.fair_weight, sources.xy), axis=1) + 1e-30
    stale = np.abs(np.log(weight / (sources.tried + 1e-300))) > np.log(_STALE)
    sources.close_calls[doubts == 0] = 0
    rows = np.flatnonzero(field.alive & stale & (doubts > 0))
    sources.tried[rows] = weight[rows]
    extent = np.where(
        stars,
        np.where((apart < _CLUMP) & ~is_fainter | (sources.misfit > 0), 1.3, 0.8),
        np.clip(1.3 * np.exp(sources.shape[:, 0]) / fwhm, 1, _MOST_EXTENT),
    )
    return [
        Site(
            sources.xy[k].copy(), extent[k] * fwhm, Doubt(int(doubts[k])), int(k), shapes.stretch[k]
        )
        for k in rows[np.argsort(-signal[rows], kind="stable")]
    ]


def _blank_sites(fit: Fit, field: Field, doubtful: Array) -> list[Site]:
    """List the places with no source where the background may hold a galaxy or a star."""
    scene, fwhm = fit.scene, field.fwhm
    sites = [Site(xy, 0.8 * fwhm, Doubt.MORE) for xy in doubtful]
    if scene.settings.chooses_prior:
        xy, score = background_bumps(fit)
        galaxies = field.sources.xy[field.sources.is_galaxy & field.alive]
        is_new = KDTree(galaxies).query(xy)[0] > fwhm
        extent = np.clip(0.6 * np.log(score[is_new]), 1.5, _MOST_EXTENT) * fwhm
        sites += [
            Site(*each, Doubt.MORE | Doubt.BENEATH) for each in zip(xy[is_new], extent, strict=True)
        ]
    # What was tried in vain is left until the picture there has changed.
    tried = KDTree(scene.tried_in_vain)
    return [site for site in sites if tried.query(site.xy)[0] > 0.5 * fwhm]


def _in_crowd(field: Field, xy: Array) -> Array:
    return KDTree(field.scene.crowd).query(xy)[0] < _NEAR_CROWD * field.fwhm


def _is_untouched(field: Field, xy: Array) -> Array:
    if not field.edited:
        return np.ones(len(xy), bool)
    edited = np.array(field.edited)
    distance, nearest = KDTree(edited[:, :2]).query(xy)
    return distance > edited[nearest, 2] + 1.2 * field.fwhm


def _try(field: Field, site: Site) -> bool:
    """Run one trial, and say whether it changed anything."""
    if site.row >= 0 and not field.alive[site.row]:
        return False
    field.scene.meter.tick(0.0)
    window = Window(field, site.xy, site.extent)
    if not window.pixels.root_weight.any():
        return False
    start, best, calls = explore(window, site)
    # The window's evidence is not quite the whole fit's, so two explanations could take turns.
    again = np.sum(np.hypot(*(field.scene.edited - site.xy).T) < site.extent)
    changed = best.cost < start.cost - 0.1 - priors.ONCE_MORE * max(again - 1, 0) ** 2
    if changed:
        rows = window.adopt(best)
        field.scene.edited = np.r_[field.scene.edited, site.xy[None]]
        if best.level > start.level + _STIFFER and best.is_galaxy.any():
            field.background.stiffen(site.xy, site.extent + 1.5 * field.fwhm, best.level)
        field.sources.tried[
            rows[np.hypot(*(best.xy - site.xy).T) < site.extent + 0.4 * field.fwhm]
        ] = 0
    if site.row < 0:
        field.scene.tried_in_vain = np.r_[field.scene.tried_in_vain, site.xy[None]]
    if site.row >= 0:
        field.sources.close_calls[site.row] = calls
    return changed
