"""From the fitted scene to the solution, in the data's units."""

import numpy as np

from .errors import Posterior
from .fit import Fit
from .grid import rescale_map
from .problem import FrameSolution, Solution
from .stamps import Stamps

_UNCONSTRAINED = 1e14  # an error that only the damping keeps finite


def solution_of(fit: Fit, converged: bool) -> Solution:
    """Compute the errors, and draw the images on the fine grid."""
    scene = fit.scene
    grid, sources, unit, fine = scene.grid, scene.sources, scene.unit, scene.grid.oversampling
    covariance = Posterior(fit).source_covariance()
    flux_error = np.sqrt(covariance[:, 0, 0])
    position_error = np.sqrt(covariance[:, 1, 1] + covariance[:, 2, 2])
    background = grid.to_fine(scene.background) * unit
    y, x = ((np.arange(side) + 0.5) / fine - 0.5 for side in background.shape)
    background += scene.plane[0] + scene.plane[1] * x + scene.plane[2] * y[:, None]
    points = Stamps(scene.settings.resolution).render(
        fine * (sources.xy + 0.5) - 0.5, sources.flux * unit * fine**2, background.shape
    )
    smoothing = rescale_map(scene.smoothing[grid.inside], background.shape) * scene.smoothing_unit
    if not isinstance(scene.settings.smoothing, str):
        smoothing[:] = scene.settings.smoothing
    return Solution(
        positions=sources.xy,
        position_covariance=covariance[:, 1:, 1:],
        flux=sources.flux * unit,
        flux_error=np.where(flux_error < _UNCONSTRAINED, flux_error * unit, np.inf),
        settled=np.hypot(*sources.move.T) < 0.5 * position_error,
        background=background,
        points=points,
        smoothing=smoothing,
        frames=tuple(
            FrameSolution(
                model=(each.points + each.extended) * unit + each.zero,
                variance=each.variance * unit**2,
                psf=each.psf.profile,
                psf_stretch=each.stretch,
                psf_error=each.psf_error,
                noise_factor=each.noise_factor,
                outliers=each.outliers,
            )
            for each in scene.exposures
        ),
        converged=converged,
    )
