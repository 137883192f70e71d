"""The table of each source's flux in each frame."""

from collections.abc import Sequence

import numpy as np
from astropy.table import QTable

from magain.flags import SourceFlag
from magain.inputs.footprints import distance_outside
from magain.inputs.job import Campaign, Job
from magain.photometry.fluxes import flux_flags, magnitudes
from magain.report.barycentre import barycentric_dates
from magain.report.catalog import unfitted_flags
from magain.report.fitted_frame import FittedFrame, as_bits, is_poor_fit
from magain.report.frame_table import FRAME_AND_TIME, mid_times
from magain.solver.problem import Array, Solution

_DESCRIPTIONS = {
    "id": "The source's id in the catalogue",
    **FRAME_AND_TIME,
    "bjd_tdb": "Barycentric Julian Date of the middle of the exposure, in TDB",
    "flux": "Total flux, corrected for the frame's flux scale",
    "flux_err": "Standard error of flux in this frame alone",
    "flux_err_common": "Standard error that all frames share, as from the background beneath",
    "mag": "Magnitude; NaN unless flux is positive",
    "mag_err": "Standard error of mag in this frame alone, to first order",
    "flags": "Sum of magain.SourceFlag bits",
}
#: What is wrong with a source in every frame, if it is in the catalogue.
_INHERITED = int(
    SourceFlag.NOT_CONVERGED
    | SourceFlag.MOVED_FAR
    | SourceFlag.MAYBE_EXTENDED
    | SourceFlag.MAYBE_DEFECT
    | SourceFlag.TILE_FAILED
)


def build_light_curves(
    solution: Solution, job: Job, campaign: Campaign, frames: Sequence[FittedFrame], catalog: QTable
) -> QTable:
    """Return a row for each source of the catalogue in each of the band's frames, by source."""
    times, indices = mid_times(campaign), np.array(campaign.indices)
    image, shape = frames[0].observation.grid, (len(catalog), len(times))
    reasons = unfitted_flags(solution, job.sources)
    used = np.searchsorted(indices, [each.observation.index for each in frames])
    rows = np.flatnonzero(reasons == 0)[:, None]
    values, flags = np.full((3, *shape), np.nan), np.zeros(shape, dtype=reasons.dtype)
    measured, flags[rows, used] = _measure(solution, job, frames)
    values[:, rows, used] = measured * image.flux_per_value(solution.positions)[:, None]
    flags |= (reasons | np.asarray(catalog["flags"]) & _INHERITED)[:, None]
    flags[:, np.setdiff1d(range(len(times)), used)] |= int(SourceFlag.FRAME_SKIPPED)

    source, frame = np.indices(shape).reshape(2, -1)
    table = QTable(
        {name: catalog[name][source] for name in ("id", "name") if name in catalog.columns}
    )
    table["frame"], table["time"] = indices[frame], times[frame]
    if "ra" in catalog.columns and not np.all(times.mask):
        sites = campaign.times_and_sites[indices, 1:]
        table["bjd_tdb"] = barycentric_dates(times, sites, catalog["ra"], catalog["dec"]).ravel()
    for name, column in zip(("flux", "flux_err", "flux_err_common"), values, strict=True):
        table[name] = column.ravel() << image.units.flux
    table.update(magnitudes(values[0].ravel(), values[1].ravel(), catalog.meta.get("zero_point")))
    table["flags"] = flags.ravel()
    for name in _DESCRIPTIONS.keys() & table.colnames:
        table[name].info.description = _DESCRIPTIONS[name]
    return table


def _measure(solution: Solution, job: Job, frames: Sequence[FittedFrame]) -> tuple[Array, Array]:
    """Return the fluxes stacked with their two errors, and the flags, as the solver orders them."""
    flux, given = solution.fluxes, len(job.start.given)
    variable, present = np.full(len(flux), job.settings.variable), np.ones(flux.shape, bool)
    variable[:given], present[:given] = job.start.variable, job.start.present

    of_scale = [np.hypot(each.observation.scale_error, each.fit.scale_error) for each in frames]
    own = np.hypot(solution.epoch_errors, flux * of_scale)
    own[~variable] = solution.flux_error[~variable, None]
    common = np.where(variable, solution.common_error, solution.flux_error)
    values = np.array(np.broadcast_arrays(flux, own, common[:, None]))

    flags = np.column_stack([_pixel_flags(each) for each in frames])
    unseen = np.column_stack([each.unseen(solution.positions) for each in frames])
    flags |= np.where(unseen, unseen, flux_flags(flux, own))
    values[:, unseen != 0] = np.nan
    values[:, ~present], flags[~present] = 0.0, SourceFlag.ABSENT
    return values, flags


def _pixel_flags(frame: FittedFrame) -> Array:
    image, cores, positions = frame.observation.image, frame.cores, frame.affine(frame.positions)
    pixels = np.maximum(cores.pixels, 1)
    uncertain = np.full(len(positions), frame.psf_is_uncertain)
    return as_bits(
        {
            SourceFlag.OUTSIDE_IMAGE: distance_outside(positions, image.shape) > 0,
            SourceFlag.POOR_FIT: is_poor_fit(cores.squares / pixels, pixels),
            SourceFlag.INCOMPLETE_CORE: cores.incomplete,
            SourceFlag.OUTLIER_IN_CORE: cores.has_outlier,
            SourceFlag.SATURATED: cores.is_saturated,
            SourceFlag.UNCERTAIN_PSF: uncertain,
        }
    )
