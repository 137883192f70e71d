"""The fluxes' covariance and the posterior's draws, in the catalogue's rows and units."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from magain._records import PosteriorDraws
from magain.inputs.frame import Image
from magain.inputs.job import Job
from magain.report.catalog import unfitted_flags
from magain.report.fitted_frame import FittedFrame
from magain.solver.problem import Array, Solution


def build_flux_covariance(solution: Solution, job: Job, image: Image) -> Any:
    """Return a sparse array whose diagonal is ``flux_err**2``, if one was asked for."""
    if solution.flux_covariance is None:
        return None
    one, two, values = solution.flux_covariance
    flags, scale = unfitted_flags(solution, job.sources), image.flux_per_value(solution.positions)
    fitted, unfitted = np.flatnonzero(flags == 0), np.flatnonzero(flags)
    values = np.r_[values * scale[one] * scale[two], np.full(len(unfitted), np.nan)]
    places = np.r_[fitted[one], unfitted], np.r_[fitted[two], unfitted]
    return sparse.csr_array((values, places), shape=(len(flags), len(flags)))


def build_draws(
    solution: Solution, job: Job, frames: Sequence[FittedFrame], frame_count: int | None
) -> PosteriorDraws | None:
    """Return the draws, if any; ``frame_count`` is the user's, or `None` for a single frame."""
    if (draws := solution.draws) is None:
        return None
    image, fitted = frames[0].observation.grid, unfitted_flags(solution, job.sources) == 0
    units, scale = image.units, image.flux_per_value(solution.positions)

    def by_row(values: Array) -> Array:
        rows = np.full((len(values), len(fitted), *values.shape[2:]), np.nan)
        rows[:, fitted] = values
        return rows

    fluxes = None
    if frame_count is not None:
        fluxes = np.full((*draws.flux.shape, frame_count), np.nan)
        fluxes[..., [each.observation.index for each in frames]] = draws.fluxes * scale[:, None]
        fluxes = by_row(fluxes) << units.flux
    return PosteriorDraws(
        x=by_row(draws.positions[..., 0] + image.origin[0]),
        y=by_row(draws.positions[..., 1] + image.origin[1]),
        flux=by_row(draws.flux * scale) << units.flux,
        fluxes=fluxes,
        background=draws.background * units.fine_share(job.options.oversampling) << units.image,
    )
