"""From the fitted scene to the solution, in the data's units."""

import numpy as np

from .errors import Posterior
from .evidence import total_cost
from .exposure import Exposure
from .fit import Fit
from .grid import rescale_map
from .problem import FrameSolution, Solution
from .psf import STRETCH
from .stamps import Stamps


def solution_of(fit: Fit, converged: bool) -> Solution:
    """Compute the errors, and draw the images on the fine grid."""
    scene = fit.scene
    grid, sources, unit, fine = scene.grid, scene.sources, scene.unit, scene.grid.oversampling
    posterior = Posterior(fit)
    errors = posterior.source_errors()
    flux = np.sum(errors.shares * sources.fluxes, axis=1)
    background = grid.to_fine(scene.background) * unit
    y, x = ((np.arange(side) + 0.5) / fine - 0.5 for side in background.shape)
    background += scene.plane[0] + scene.plane[1] * x + scene.plane[2] * y[:, None]
    points = Stamps(scene.settings.resolution).draw(
        fine * (sources.xy + 0.5) - 0.5, flux * unit * fine**2, np.zeros(background.shape)
    )
    smoothing = rescale_map(scene.smoothing[grid.inside], background.shape) * scene.smoothing_unit
    if not isinstance(scene.settings.smoothing, str):
        smoothing[:] = scene.settings.smoothing
    return Solution(
        positions=sources.xy,
        position_covariance=errors.positions,
        flux=flux * unit,
        flux_error=np.sqrt(errors.flux) * unit,
        fluxes=sources.fluxes * unit,
        epoch_errors=np.sqrt(errors.epochs) * unit,
        common_error=np.sqrt(errors.common) * unit,
        settled=np.sum(sources.move**2, axis=1)
        < 0.25 * np.trace(errors.positions, axis1=1, axis2=2),
        background=background,
        points=points,
        smoothing=smoothing,
        frames=tuple(_frame_solution(each, posterior) for each in scene.exposures),
        converged=converged,
        cost=total_cost(fit),
    )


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
