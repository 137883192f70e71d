"""From the fitted scene to the solution, in the data's units."""

from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np

from magain.solver.inference.background_error import background_error
from magain.solver.inference.draws import draw_scenes
from magain.solver.inference.errors import Errors
from magain.solver.inference.fine_grid import fine_background, fine_sources
from magain.solver.inference.fit import Fit
from magain.solver.inference.normalization import normalization_error
from magain.solver.inference.posterior import Deviation, Posterior
from magain.solver.model import galaxy
from magain.solver.model import parameters as own
from magain.solver.model.components import Analytic
from magain.solver.problem import Array, ComponentSolution, FrameSolution, Solution

_STILL = 1e-3  # pixels: a step too short to count as moving, however well a position is known


def solution_of(fit: Fit, converged: bool, lists_all: bool) -> Solution:
    """Compute the errors, and draw the images on the fine grid."""
    scene, sources, posterior = fit.scene, fit.scene.sources, Posterior(fit)
    listed, layout = ~sources.is_galaxy & (sources.given | lists_all), posterior.layout
    sums = [posterior.picking(each) for each in layout.shared[:, None]]
    covariance, modes = posterior.solve(np.array(sums))
    sources.fluxes = scene.whole_fluxes()
    errors = [Errors(posterior, band, listed) for band in range(len(scene.bands))]
    positions, frames = errors[0].positions, _frame_solutions(posterior)
    has_offset = len(layout.of_offset) > 0
    ends = np.cumsum([len(layout.of_offset), *map(len, layout.of_component)])
    of_components = (covariance[a:b, a:b] for a, b in pairwise(ends))
    least_move = np.maximum(0.25 * np.trace(positions, axis1=1, axis2=2), _STILL**2)
    shared: dict[str, Any] = {
        "positions": sources.xy[listed],
        "position_covariance": positions[listed],
        "settled": (np.sum(sources.move**2, axis=1) < least_move)[listed],
        "close_calls": sources.close_calls[listed],
        "unlisted": sources.xy[~listed & ~sources.is_galaxy],
        "converged": converged,
        "components": tuple(map(_component_solution, scene.components, of_components)),
        "offset": scene.offset if has_offset else None,
        "offset_error": np.sqrt(covariance.diagonal()[:2]) if has_offset else None,
    }
    first, *others = (
        Solution(
            **shared,
            **_of_band(posterior, band, each, listed, modes, frames[scene.exposures.leads[band]]),
            frames=tuple(frames[f] for f in scene.bands[band].frames),
        )
        for band, each in enumerate(errors)
    )
    return replace(first, other_bands=tuple(others))


def _of_band(
    posterior: Posterior,
    band: int,
    errors: Errors,
    listed: Array,
    modes: list[Deviation],
    first: FrameSolution,
) -> dict[str, Any]:
    scene, settings, unit = posterior.scene, posterior.scene.settings, posterior.scene.units[band]
    sources, frames, flux = scene.sources, scene.bands[band].frames, errors.mean_flux
    unlisted, galaxies = ~listed & ~sources.is_galaxy, sources[sources.is_galaxy]
    background = fine_background(scene, band)
    background += fine_sources(scene, band, sources[unlisted], flux[unlisted])
    smoothing = scene.grid.map_to_fine(scene.bands[band].smoothing[scene.grid.inside])
    smoothing *= scene.smoothing_unit * (scene.unit / unit) ** 2
    if not isinstance(settings.smoothing, str):
        smoothing[:] = settings.smoothing
    flux_error, covariance, uncertainty, draws = np.sqrt(errors.flux) * unit, None, None, None
    _, made_up, of_own_light = scene.noise.own_light(sources, scene.weight)
    epochs = errors.epochs * (1 - made_up) ** 2 + of_own_light
    if settings.source_errors:
        uncertainty = background_error(posterior, band, errors, modes, ~listed, smoothing)
    if settings.draws:
        draws = draw_scenes(posterior, band, errors, listed, background, smoothing)
    if settings.covariance:
        (rows, columns, values), place = errors.flux_covariance(), np.cumsum(listed) - 1
        covariance = place[rows], place[columns], values * unit**2
    return {
        "flux": flux[listed] * unit,
        "flux_error": flux_error[listed],
        "fluxes": sources.fluxes[listed][:, frames] * unit,
        "epoch_errors": np.sqrt(epochs[listed][:, frames]) * unit,
        "common_error": np.sqrt(errors.common[listed]) * unit,
        "normalization_error": normalization_error(
            scene, frames[0], first, posterior.variance(errors.common_mode)
        ),
        "galaxies": np.c_[
            galaxies.xy,
            flux[sources.is_galaxy] * unit,
            flux_error[sources.is_galaxy],
            galaxy.describe(galaxies.shape),
        ],
        "background": background,
        "points": fine_sources(scene, band, sources[listed], flux[listed]),
        "smoothing": smoothing,
        "background_error": uncertainty,
        "flux_covariance": covariance,
        "draws": draws,
    }


def _component_solution(component: Analytic, of_free: Array) -> ComponentSolution:
    covariance = np.zeros((len(component.values),) * 2)
    covariance[np.ix_(component.free, component.free)] = of_free
    flux, slopes = component.total_flux()
    error = np.sqrt(np.maximum(slopes @ of_free @ slopes, 0)) if np.isfinite(flux) else np.nan
    return ComponentSolution(component.values, covariance, flux, float(error))


def _frame_solutions(posterior: Posterior) -> list[FrameSolution]:
    scene, exposures, jacobian = posterior.scene, posterior.scene.exposures, posterior.jacobian
    psfs, unit, parameters = exposures.psfs, exposures.units, exposures.parameters
    model = exposures.model * unit + exposures.zero
    variance = (scene.noise.of_counts + scene.noise.private(smooth=False)) * unit**2
    sky = (exposures.extended + exposures.galaxies) * unit + exposures.zero
    scale_errors, is_scaled = np.zeros(len(exposures)), exposures.widths[:, own.SCALE[0]] > 0
    scales = posterior.layout.of_frame[is_scaled, own.SCALE[0]]
    scale_errors[is_scaled] = np.sqrt(jacobian.normal.inverse_entries(scales, scales))
    solutions = []
    for f, frame in enumerate(exposures.frames):
        is_changed = parameters[f, own.STRETCH[0] :].any() or frame.psf_is_guess
        knots = parameters[f, own.WHOLE :].reshape(own.LEVELS, -1)
        correction = np.sum(knots**2, axis=1) @ psfs.spacings[f] ** 2
        solutions.append(
            FrameSolution(
                model=exposures.crop(model, f),
                variance=exposures.crop(variance, f),
                psf=psfs.profile(f) if is_changed else frame.psf,
                psf_grid=psfs.grid(f) if is_changed else frame.psf_grid,
                psf_stretch=parameters[f, own.STRETCH],
                psf_correction=float(0.5 * np.sqrt(correction / psfs.whole_power[f])),
                width_error=_width_error(posterior, f) if frame.psf_is_guess else 0.0,
                normalization_radius=float(psfs.normalization_radius[f]),
                noise=scene.noise.levels(f),
                outliers=exposures.crop(exposures.outliers | exposures.defects, f),
                saturated=exposures.crop(exposures.saturated, f),
                matrix=psfs.optics.registration[f, :, :2],
                offset=psfs.optics.registration[f, :, 2],
                sky=float(np.median(sky[f][exposures.valid[f]])),
                scale=float(np.exp(parameters[f, own.SCALE[0]])),
                scale_error=float(scale_errors[f]),
            )
        )
    return solutions


def _width_error(posterior: Posterior, f: int) -> float:
    """Give the error of the widening that all of a PSF's parameters together amount to."""
    jacobian, unknowns = posterior.jacobian, posterior.layout.of_frame[f]
    wider = np.zeros_like(jacobian.root_weight)
    stars = jacobian.whitened(posterior.scene.exposures.points)[f]
    if not stars.any():
        return np.inf
    jacobian.subtract(-posterior.picking(unknowns[own.STRETCH[:2]]), wider)
    wider[f] -= stars * np.sum(stars * wider[f]) / np.sum(stars**2)
    of_psf = unknowns[own.STRETCH[0] :][unknowns[own.STRETCH[0] :] >= 0]
    weights = posterior.picking(of_psf, jacobian.transposed(wider)[of_psf])
    weights /= np.sum(wider**2, dtype=float)
    held = weights @ jacobian.normal.solve(weights)
    # Among several frames, the background is pinned down by the others.
    return float(np.sqrt(posterior.variance(weights) if len(wider) == 1 else held))
