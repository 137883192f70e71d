"""From the fitted scene to the solution, in the data's units."""

import numpy as np

from magain.solver.inference.background_error import BackgroundError
from magain.solver.inference.draws import draw_scenes
from magain.solver.inference.errors import Errors
from magain.solver.inference.evidence import total_cost
from magain.solver.inference.fine_grid import fine_background
from magain.solver.inference.fit import Fit, change_penalty
from magain.solver.inference.posterior import Posterior
from magain.solver.model.components import Analytic
from magain.solver.model.exposure import Exposure
from magain.solver.model.penalty import Penalty
from magain.solver.model.psf import STRETCH
from magain.solver.numerics.grid import rescale_map
from magain.solver.numerics.stamps import Stamps
from magain.solver.problem import Array, ComponentSolution, FrameSolution, Solution

_STILL = 1e-3  # pixels: a step too short to count as moving, however well a position is known


def solution_of(fit: Fit, converged: bool) -> Solution:
    """Compute the errors, and draw the images on the fine grid."""
    scene, settings = fit.scene, fit.settings
    grid, sources, unit, fine = scene.grid, scene.sources, scene.unit, scene.grid.oversampling
    posterior = Posterior(fit)
    errors = Errors(posterior)
    error_map = BackgroundError(posterior, errors)
    errors.draw(error_map.observe)
    flux, background = errors.mean_flux * unit, fine_background(scene)
    points = Stamps(settings.resolution).draw(
        fine * (sources.xy + 0.5) - 0.5, flux * fine**2, np.zeros(background.shape)
    )
    smoothing = rescale_map(scene.smoothing[grid.inside], background.shape) * scene.smoothing_unit
    if not isinstance(settings.smoothing, str):
        smoothing[:] = settings.smoothing
    covariance = None
    if settings.covariance:
        rows, columns, values = errors.flux_covariance()
        covariance = rows, columns, values * unit**2
    given = [each for each in scene.components if each.given]
    has_offset = len(errors.offset) > 0
    return Solution(
        positions=sources.xy,
        position_covariance=errors.positions,
        flux=flux,
        flux_error=np.sqrt(errors.flux) * unit,
        fluxes=sources.fluxes * unit,
        epoch_errors=np.sqrt(errors.epochs) * unit,
        common_error=np.sqrt(errors.common) * unit,
        settled=np.sum(sources.move**2, axis=1)
        < np.maximum(0.25 * np.trace(errors.positions, axis1=1, axis2=2), _STILL**2),
        background=background,
        points=points,
        smoothing=smoothing if scene.penalty.power == 1 else _paper_smoothing(fit, smoothing.shape),
        frames=tuple(_frame_solution(each, posterior) for each in scene.exposures),
        converged=converged,
        cost=total_cost(fit),
        ambiguous=sources.ambiguous,
        background_error=error_map.on_fine_grid(smoothing) if settings.source_errors else None,
        flux_covariance=covariance,
        draws=draw_scenes(posterior, errors, background, smoothing) if settings.draws else None,
        components=tuple(map(_component_solution, given, errors.components)),
        offset=scene.offset if has_offset else None,
        offset_error=np.sqrt(errors.offset) if has_offset else None,
    )


def _paper_smoothing(fit: Fit, shape: tuple[int, ...]) -> Array:
    """Give the lambda with which the paper's penalty would leave the background as free."""
    alike, grid = Fit(fit.scene.copy()), fit.scene.grid
    change_penalty(alike, Penalty(grid))
    return rescale_map(alike.scene.smoothing[grid.inside], shape) * alike.scene.smoothing_unit


def _component_solution(component: Analytic, of_free: Array) -> ComponentSolution:
    covariance = np.zeros((len(component.values),) * 2)
    covariance[np.ix_(component.free, component.free)] = of_free
    flux, slopes = component.total_flux()
    error = np.sqrt(np.maximum(slopes @ of_free @ slopes, 0)) if np.isfinite(flux) else np.nan
    return ComponentSolution(component.values, covariance, flux, float(error))


def _frame_solution(exposure: Exposure, posterior: Posterior) -> FrameSolution:
    layout, unit = posterior.jacobian.layout, exposure.unit * exposure.scale
    stretch = layout.of_frame[exposure.index][np.isin(layout.free[exposure.index], STRETCH)]
    stretch_variance = np.zeros(3)
    if len(stretch) and exposure.frame.psf_is_guess and len(layout.free) == 1:
        stretch_variance = posterior.covariance(stretch).diagonal()
    matrix, offset = exposure.registration()
    return FrameSolution(
        model=(exposure.points + exposure.extended) * unit + exposure.zero,
        variance=exposure.variance * unit**2,
        psf=exposure.psf.profile,
        psf_stretch=exposure.stretch,
        psf_error=exposure.psf_error,
        noise_factor=exposure.noise_factor,
        outliers=exposure.outliers,
        psf_grid=exposure.psf.grid,
        psf_is_corrected=bool(exposure.correction.any()),
        psf_stretch_error=np.sqrt(stretch_variance),
        matrix=matrix,
        offset=offset,
        sky=float(np.median((exposure.extended * unit + exposure.zero)[exposure.valid])),
        scale=exposure.scale,
        scale_error=exposure.scale_error,
    )
