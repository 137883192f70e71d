"""Where a trial is worth its time, as far as the linear model can tell."""

from itertools import compress
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree
from scipy.special import chdtri

from magain.solver.inference.fit import Fit
from magain.solver.inference.jacobian import Jacobian
from magain.solver.inference.star_shapes import Shapes
from magain.solver.model import priors
from magain.solver.model.scene import Scene
from magain.solver.problem import Array
from magain.solver.search.moves import Doubt, Site
from magain.solver.search.peaks import background_bumps
from magain.solver.search.window import Field

CLOSE, CLUMP = 0.8, 1.4  # in FWHM: stars that may be one, and stars that may be one galaxy
ROUGH = 0.6  # of a star's power that the background leaves
_ODD_SHAPE, _WIDE = 9.0, 1.8  # in chi-square, and in sigma
_SHARP = 2.3  # a FWHM in pixels below which a star is like a defect
_STEADY = 0.05  # the scatter that the seeing may give a cusp that is taken for a star
_WEAK = 4.0  # times its price
_BRIGHT, _BLINDING = 30.0, 300.0  # signal to noise
_NEAR_CROWD, _MOST_EXTENT = 7.0, 2.0  # in FWHM


class Standing(NamedTuple):
    """How firmly the data hold each source."""

    #: The rise in the objective if it went, and the share of its power that the background leaves.
    worth: Array
    visible: Array
    #: Whether its flux clearly varies.
    varies: Array
    #: The distance to the next source, in FWHM.
    apart: Array


def standing_of(fit: Fit, jacobian: Jacobian) -> Standing:
    """Judge the sources by the linear model."""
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
    worth, change, loose, most_visible = np.zeros((4, len(sources)))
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
        change = change + np.sum(squares * each, axis=1)
        loose = loose + np.sum(squares / (1 / each + (_STEADY * mean[:, None]) ** 2), axis=1)
    spare = max(len(scene.exposures) - len(scene.bands), 1)
    worth += np.maximum(change - spare - 3 * np.sqrt(2 * spare), 0)  # noise alone gains so much
    apart = KDTree(sources.xy).query(sources.xy, [2])[0][:, 0] / scene.grid.fwhm
    return Standing(worth, most_visible, loose > chdtri(spare, 1e-5), apart)


def source_sites(
    field: Field, shapes: Shapes, standing: Standing, prices: Array, is_early: bool
) -> list[Site]:
    """List the sources that may be something else, the brightest first."""
    scene, sources, fwhm = field.scene, field.sources, field.fwhm
    is_outshone = _is_outshone(scene)
    doubts = _doubts(field, shapes, standing, standing.worth / prices, is_outshone)
    fits_badly = sources.misfit > 0
    if is_early:
        # A galaxy that passes for a star would spoil the PSF. In a crowd it is likelier a blend.
        doubts &= Doubt.EXTENDED * (fits_badly & ~in_crowd(scene, sources.xy))
    sources.close_calls[doubts == 0] = 0
    rows = np.flatnonzero(
        field.alive & (doubts > 0) & (weight_at(scene, sources.xy) > sources.retry_weight)
    )
    of_galaxies = np.clip(1.3 * np.exp(sources.shape[:, 0]) / fwhm, 1, _MOST_EXTENT)
    of_stars = np.where((standing.apart < CLUMP) & ~is_outshone | fits_badly, 1.3, 0.8)
    extent = np.where(sources.is_galaxy, of_galaxies, of_stars) * fwhm
    return [
        Site(sources.xy[k].copy(), extent[k], Doubt(int(doubts[k])), int(k), shapes.stretch[k])
        for k in rows[np.argsort(-scene.signal()[rows], kind="stable")]
    ]


def _doubts(
    field: Field, shapes: Shapes, standing: Standing, margin: Array, is_outshone: Array
) -> Array:
    scene, sources, exposures = field.scene, field.sources, field.scene.exposures
    (chi2, wider), signal = shapes.significance(scene.noise.width), scene.signal()
    fits_badly = sources.misfit > 0
    # The PSF may have taken up the odd shape of a star that it rests on.
    is_odd = (chi2 > _ODD_SHAPE) & (wider > -1) | (wider > _WIDE) | fits_badly
    is_odd |= field.psf.shares > 0.15
    on_galaxy = exposures.at(exposures.galaxies, sources.xy).max(axis=1) > 0.1 * signal
    is_close, is_weak = standing.apart <= CLOSE, margin < _WEAK
    is_mimicked = (standing.visible < ROUGH) & (margin < _WEAK / 2) | on_galaxy & is_weak
    doubts = Doubt.MORE * is_odd
    is_nucleus = (
        KDTree(sources.xy[sources.is_galaxy]).query(sources.xy)[0] < priors.MIDDLE * field.fwhm
    )
    doubts |= Doubt.FEWER * (
        is_nucleus | is_mimicked | is_close & (on_galaxy | is_outshone & (margin < _WEAK / 2))
    )
    if not scene.settings.is_plain:
        is_sharp = field.views.fwhm.min() < _SHARP
        is_narrow = (wider < -1.5) | (signal < 12) if is_sharp else wider < -2.5
        doubts |= Doubt.DEFECT * (is_narrow | fits_badly)
    if scene.settings.chooses_prior and not scene.trusts_psf:
        # Points side by side may be a galaxy that leaves no residual, if one of them is weak.
        beside_weak = KDTree(sources.xy[is_weak]).query(sources.xy)[0] < CLUMP * field.fwhm
        is_paired = np.where(is_weak, standing.apart < CLUMP, beside_weak) & ~is_outshone
        is_paired &= field.surroundings.stars(sources.xy) <= priors.CROWD
        # Few galaxies are bright enough to saturate, and a star's wings alone may pass for one.
        is_hidden = exposures.at(exposures.saturated | ~exposures.valid, sources.xy).all(axis=1)
        is_hidden &= signal > _BLINDING
        doubts |= Doubt.EXTENDED * (
            (is_odd | is_mimicked | is_paired | is_nucleus | on_galaxy & (margin < 5 * _WEAK))
            & ~is_hidden
        )
        doubts |= Doubt.BENEATH * (fits_badly | is_odd & (signal > _BRIGHT)) * (not scene.has_arcs)
    return np.where(sources.is_galaxy, Doubt.EXTENDED, doubts)


def _is_outshone(scene: Scene) -> Array:
    """Tell which sources have a brighter star in their clump."""
    signal = scene.signal() * ~scene.sources.is_galaxy
    one, two = (
        KDTree(scene.sources.xy).query_pairs(CLUMP * scene.grid.fwhm, output_type="ndarray").T
    )
    return np.bincount(np.where(signal[one] < signal[two], one, two), minlength=len(signal)) > 0


def weight_at(scene: Scene, xy: Array) -> Array:
    """Give the weight of the pixels at some places. It rises as the PSF gets known."""
    return np.sum(scene.exposures.at(scene.fair_weight, xy), axis=1) + 1e-30


def blank_sites(fit: Fit, field: Field, doubtful: Array) -> list[Site]:
    """List the places with no source where the background may hold a galaxy or a star."""
    scene, fwhm = fit.scene, field.fwhm
    sites = [Site(xy, 0.8 * fwhm, Doubt.MORE) for xy in doubtful]
    if scene.settings.chooses_prior and not (scene.trusts_psf or scene.has_arcs):
        xy, score = background_bumps(fit)
        galaxies = field.sources.xy[field.sources.is_galaxy & field.alive]
        is_new = KDTree(galaxies).query(xy)[0] > fwhm
        extent = np.clip(0.6 * np.log(score[is_new]), 1.5, _MOST_EXTENT) * fwhm
        sites += [
            Site(*each, Doubt.MORE | Doubt.BENEATH) for each in zip(xy[is_new], extent, strict=True)
        ]
    # What was tried in vain is left until the picture there has changed.
    distances = KDTree(scene.tried_in_vain).query(np.reshape([each.xy for each in sites], (-1, 2)))
    return list(compress(sites, distances[0] > 0.5 * fwhm))


def in_crowd(scene: Scene, xy: Array) -> Array:
    """Tell which places lie among many of the first stars."""
    return KDTree(scene.crowd).query(xy)[0] < _NEAR_CROWD * scene.grid.fwhm
