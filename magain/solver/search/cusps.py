"""Bright galaxies, whose cusps no smooth background can hold: each is offered a Sersic profile."""

import numpy as np
from scipy import ndimage
from scipy.special import gammaincinv, gammaln

from magain.solver.inference.evidence import total_cost
from magain.solver.inference.fit import Fit, change_penalty
from magain.solver.inference.smoothing import FINAL_WINDOW, for_cutoff
from magain.solver.model.components import Analytic
from magain.solver.model.penalty import Penalty
from magain.solver.model.scene import LONGEST_MOVE, Scene
from magain.solver.problem import Array, Component
from magain.solver.search.galaxies import CLOSE_CALL, light_around, search_again
from magain.solver.search.pruning import steady
from magain.solver.search.ridges import GRADIENT
from magain.solver.search.rounds import add_sources, prune_sources, relax_background

_MOST_GALAXIES = 3
_SCALES = np.array([0.9, 2.2])  # in FWHM
_LEAST_SIGNIFICANCE = 25.0
_LEAST_PLUNGE = 3.8  # of log lambda, below its surroundings
_HOST_MISFIT, _FEW_SOURCES = 0.03, 8
_LEAST_RADIUS = 0.2  # in FWHM; anything smaller may as well be a star


def sersic(x: Array, y: Array, values: Array) -> Array:
    """Evaluate a profile from its flux, x, y, log radius, log index and two parts of its shear."""
    flux, x0, y0, log_radius, log_index, plus, cross = values
    index, x, y = np.exp(log_index), x - x0, y - y0
    b = gammaincinv(2 * index, 0.5)
    mean = np.sqrt(1 + plus**2 + cross**2)  # so that the shear keeps areas
    squared = ((mean - plus) * x) * x + ((mean + plus) * y - 2 * cross * x) * y + 1e-30
    peak = 2 * index * np.log(b) - 2 * log_radius - gammaln(2 * index) - np.log(2 * np.pi * index)
    return flux * np.exp(peak - b * np.exp((0.5 * np.log(squared) - log_radius) / index))


def _centre(values: Array) -> Array:
    return values[1:3]


def try_cusps(fit: Fit, search: bool) -> Fit:
    """Give a profile to each of the brightest extended peaks for which that raises the evidence."""
    for _ in range(_MOST_GALAXIES):
        peak = _brightest_cusp(
            fit, np.reshape([each.centre for each in fit.scene.components], (-1, 2))
        )
        trial = peak and _with_profile(fit, *peak, search)
        if not trial:
            break
        fit = search_again(trial) if search else trial
        fit.scene.free_profiles(False)
    return fit


def try_host(fit: Fit, search: bool) -> Fit:
    """Try whether what passes for a wrong PSF is a galaxy beneath one of a few sources.

    The trial starts afresh, since all that was fitted under that PSF would lead it back there.
    """
    old, sources = fit.scene, fit.scene.sources
    misfit = max(old.widening, *(each.psf_error * each.fits_psf_error for each in old.exposures))
    is_guess = any(each.frame.psf_is_guess for each in old.exposures)
    if is_guess or old.components or misfit < _HOST_MISFIT or not 0 < len(sources) <= _FEW_SOURCES:
        return fit
    lights = light_around(old, old.grid.image(old.background), sources.xy) + 0.2 * sources.flux
    xy, light = sources.xy[np.argmax(lights)], abs(lights.max())
    scene = old.copy()
    near = ~sources.given & (np.hypot(*(sources.xy - xy).T) < 2 * old.grid.fwhm)
    scene.sources = scene.sources[~near | (sources.flux == sources.flux[near].max(initial=0))]
    given = scene.sources.given
    scene.sources.xy[given] -= scene.strayed[given]
    scene.sources.fluxes[scene.sources.flux_precision == 0] = 0
    scene.sources.reach[:] = LONGEST_MOVE * old.grid.fwhm
    scene.background = 0 * scene.background
    scene.reset_psf()
    for exposure in scene.exposures:
        exposure.psf_error, exposure.outliers = (
            exposure.known_psf_error,
            exposure.outliers & False,
        )
    trial = Fit(scene)
    trial.weigh()
    trial.set_smoothing(
        np.full(old.grid.shape, for_cutoff(scene, trial.response, 8 * old.grid.fwhm))
    )
    trial.start_with([_galaxy(scene, xy, 3 * light)])
    if search and add_sources(trial, fit.settings.threshold, most=1):  # before lambda can hide it
        trial.descend(10)
    # With one lambda for the whole frame, a background that rings to mend the PSF costs dearly.
    relax_background(trial, np.inf, 3)
    if total_cost(trial) > total_cost(fit):
        return fit
    trial = _finish(trial, light, search)
    trial.scene.refine_psf = old.refine_psf
    trial.update_noise()
    trial.descend(4)
    if total_cost(trial) > total_cost(fit):
        return fit
    trial.scene.free_profiles(False)
    return search_again(trial) if search else trial


def _brightest_cusp(fit: Fit, tried: Array) -> tuple[Array, float] | None:
    """Find a peak of the background that is significant on several scales, and its light."""
    scene, grid = fit.scene, fit.scene.grid
    image = grid.image(scene.background)
    blurred = np.array([grid.blur(image, scale * grid.fwhm)[grid.inside] for scale in _SCALES])
    peak = blurred[0] - blurred[1]
    light = 2 * np.pi * (_SCALES[0] * grid.fwhm) ** 2 * peak
    score = light * np.sqrt(fit.response.star_precision(np.full(grid.shape, np.inf))[grid.inside])
    tops = peak == ndimage.maximum_filter(peak, 2 * int(2 * grid.fwhm * grid.sampling) + 1)
    # A cusp makes lambda plunge, unless a source stands in for it; a cloud does not.
    logs = np.log(scene.smoothing)
    plunge = grid.blur(logs, 2.5 * grid.fwhm) - logs
    nuclei = np.zeros(grid.shape)
    nuclei[grid.node_of(scene.sources.xy)] = 1
    plunge += 1.5 * ndimage.maximum_filter(nuclei, 2 * int(0.4 * grid.fwhm * grid.sampling) + 1)
    y, x = np.nonzero(tops & (score > _LEAST_SIGNIFICANCE) & (plunge[grid.inside] > _LEAST_PLUNGE))
    for k in np.argsort(-score[y, x]):
        xy = (np.array([x[k], y[k]]) + 0.5) / grid.sampling - 0.5
        if np.all(np.hypot(*(tried - xy).T) > 3 * grid.fwhm):
            return xy, float(light[y[k], x[k]])
    return None


def _with_profile(fit: Fit, xy: Array, light: float, search: bool) -> Fit | None:
    scene = fit.scene.copy()
    scene.refine_psf = False
    scene.knots = scene.knots[np.hypot(*(scene.knots - xy).T) > scene.grid.fwhm]
    scene.components = [*scene.components, _galaxy(scene, xy, 3 * light)]
    scene.background = scene.background - scene.components[-1].spectrum
    _stiffen_around(scene, xy)
    scene.draw_points()
    scene.draw_background()
    trial = Fit(scene)
    change_penalty(trial, Penalty(scene.grid, GRADIENT))
    trial.descend(6)
    trial = _finish(trial, light, search)
    trial.scene.refine_psf = fit.scene.refine_psf
    return trial if total_cost(trial) < total_cost(fit) else None


def _finish(fit: Fit, light: float, search: bool) -> Fit:
    fit.scene.level_plane()
    fit.descend(2)
    _relax(fit)
    return _judge_nucleus(fit, light) if search else fit


def _relax(fit: Fit) -> None:
    cost = total_cost(fit)
    for _ in range(12):
        fit.update_smoothing(FINAL_WINDOW)
        prune_sources(fit)
        fit.descend(3)
        before, cost = cost, total_cost(fit)
        if before - cost < 1:
            break


def _judge_nucleus(fit: Fit, light: float) -> Fit:
    """Try the newest profile with a source on its centre if it has none, and else without."""
    scene, sources = fit.scene, fit.scene.sources
    centre = scene.components[-1].centre
    nucleus = np.hypot(*(sources.xy - centre).T) < 0.6 * scene.grid.fwhm
    if not nucleus.any():
        trial = Fit(scene.copy())
        trial.scene.sources += scene.new_sources(centre[None], 0.1 * light)
        trial.scene.draw_points()
        trial.descend(6)
        if total_cost(trial) > total_cost(fit):
            return fit
        _relax(trial)
        trial.scene.sources.ambiguous[-1:] |= total_cost(fit) - total_cost(trial) < CLOSE_CALL
        return trial
    nucleus &= ~sources.given & steady(scene)
    if not nucleus.any():
        return fit
    trial = Fit(scene.copy())
    trial.scene.sources = trial.scene.sources[~nucleus]
    trial.scene.draw_points()
    trial.descend(6)
    _relax(trial)
    loss = total_cost(trial) - total_cost(fit)
    sources.ambiguous[nucleus] = loss < CLOSE_CALL
    return trial if loss < 0 else fit


def _galaxy(scene: Scene, xy: Array, flux: float) -> Analytic:
    fwhm = scene.grid.fwhm
    sizes = np.log([_LEAST_RADIUS * fwhm, max(scene.grid.frame_shape) / 2])
    component = Component(
        sersic,
        values=np.r_[flux * scene.unit, xy, np.log([1.5 * fwhm, 2.0]), 0, 0],
        free=np.ones(7, bool),
        lower=np.r_[0, xy - 2 * fwhm, sizes[0], np.log(0.5), -3, -3],
        upper=np.r_[np.inf, xy + 2 * fwhm, sizes[1], np.log(6.0), 3, 3],
        scales=np.r_[flux * scene.unit / 3, 0.25 * fwhm, 0.25 * fwhm, 0.3, 0.3, 0.3, 0.3],
        centre=_centre,
    )
    return Analytic(component, scene.grid, scene.unit, given=False)


def _stiffen_around(scene: Scene, xy: Array) -> None:
    """Stiffen the background around a place, so that a profile there must take the light."""
    grid = scene.grid
    x, y = grid.coordinates
    near = np.exp(-((np.hypot(x - xy[0], y[:, None] - xy[1]) / (5 * grid.fwhm)) ** 4))
    logs = np.log(scene.smoothing)
    rise = np.clip(np.median(logs[grid.inside]) - logs, 0, 4)
    scene.smoothing = grid.extend(np.exp(logs + near * rise)[grid.inside])
