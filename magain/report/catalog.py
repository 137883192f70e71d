"""The table of point sources: units, magnitudes, sky positions and flags."""

from collections.abc import Sequence

import astropy.units as u
import numpy as np
from astropy.table import MaskedColumn, QTable

from magain.flags import SourceFlag
from magain.inputs.footprints import distance_outside, values_around
from magain.inputs.frame import Image
from magain.inputs.job import Job
from magain.inputs.sources import Sources
from magain.photometry.fluxes import flux_flags, magnitudes
from magain.report.fitted_frame import FittedFrame, as_bits, is_poor_fit
from magain.solver.problem import Array, CloseCall, Solution

_NEAR_FAILURE = 2.0  # in FWHM

_DESCRIPTIONS = {
    "id": "Row number, from 1",
    "name": "The name or id given with the source",
    "x_fit": "Column of the whole frame, 0-based",
    "y_fit": "Row of the whole frame, 0-based",
    "flux_fit": "Total flux",
    "x_err": "Standard error of x_fit",
    "y_err": "Standard error of y_fit",
    "flux_err": "Standard error of flux_fit",
    "snr": "flux_fit / flux_err",
    "mag": "Magnitude; NaN unless flux_fit is positive",
    "mag_err": "Standard error of mag, to first order",
    "local_chi2": "Mean squared normalised residual within one FWHM",
    "ra": "Right ascension, ICRS",
    "dec": "Declination, ICRS",
    "ra_err": "Standard error of ra * cos(dec)",
    "dec_err": "Standard error of dec",
    "flags": "Sum of magain.SourceFlag bits",
}


def build_catalog(
    solution: Solution, job: Job, frames: Sequence[FittedFrame], zero_point: float | None
) -> QTable:
    """Return a row for each given source, in order, and then for each that the search found."""
    image, sources, fit = frames[0].observation.grid, job.sources, frames[0].fit
    is_ab = zero_point is None and image.units.ab_zero_point is not None
    if is_ab:
        zero_point = image.units.ab_zero_point
    flags = unfitted_flags(solution, sources)
    fitted, found = flags == 0, len(flags) - len(sources.flags)

    local_chi2, core_flags = _judge_cores(frames)
    measurements = _measurements(solution, image, local_chi2, zero_point)
    of_flux = core_flags | flux_flags(solution.flux, solution.flux_error)
    lost = np.isnan(solution.flux)  # as in a band that does not cover the source
    if (unseen := frames[0].unseen(solution.positions[lost])).any():
        of_flux[lost] = unseen
    flags[fitted] = of_flux | _fit_flags(solution, job, image, fit.psf.fwhm / frames[0].affine.zoom)
    if all(each.psf_is_uncertain for each in frames):
        flags |= int(SourceFlag.UNCERTAIN_PSF)

    columns: dict[str, Array] = {"id": np.arange(1, len(flags) + 1)}
    if (names := sources.names) is not None:
        unnamed = np.ma.array(np.zeros(found, dtype=names.dtype), mask=True)
        names = np.ma.concatenate([names, unnamed])
        columns["name"] = MaskedColumn(names) if np.ma.is_masked(names) else names.data
    for name, values in measurements.items():
        columns[name] = np.full_like(values, np.nan, shape=len(flags))
        columns[name][fitted] = values
    columns["flags"] = flags

    catalog = QTable(columns, copy=False, descriptions=[_DESCRIPTIONS[name] for name in columns])
    if zero_point is not None:
        catalog.meta["zero_point"] = zero_point
    if is_ab:  # not in the unit: VOTable has none for it
        catalog["mag"].info.description = "AB magnitude; NaN unless flux_fit is positive"
    return catalog


def unfitted_flags(solution: Solution, sources: Sources) -> Array:
    """Tell why each row of the catalogue was not fitted; the rows with 0 are the solution's."""
    found = len(solution.flux) - np.count_nonzero(sources.usable)
    return np.concatenate([sources.flags, np.zeros(found, dtype=sources.flags.dtype)])


def _measurements(
    solution: Solution, image: Image, local_chi2: Array, zero_point: float | None
) -> dict[str, Array]:
    units, covariance = image.units, solution.position_covariance
    patches = None if image.sky is None else image.sky.patches(solution.positions)
    scale = image.flux_per_value(solution.positions)

    columns = {
        "x_fit": solution.positions[:, 0] + image.origin[0],
        "y_fit": solution.positions[:, 1] + image.origin[1],
        "flux_fit": solution.flux * scale << units.flux,
        "x_err": np.sqrt(covariance[:, 0, 0]),
        "y_err": np.sqrt(covariance[:, 1, 1]),
        "flux_err": solution.flux_error * scale << units.flux,
        "snr": solution.flux / solution.flux_error,
    }
    columns |= magnitudes(solution.flux * scale, solution.flux_error * scale, zero_point)
    columns["local_chi2"] = local_chi2
    if patches is not None:
        known = np.isfinite(covariance).all(axis=(1, 2))
        jacobian = patches.jacobian[known]
        errors = np.full((len(covariance), 2), np.inf)
        errors[known] = np.sqrt(np.einsum("nij,njk,nik->ni", jacobian, covariance[known], jacobian))
        columns |= {
            "ra": patches.ra << u.deg,
            "dec": patches.dec << u.deg,
            "ra_err": errors[:, 0] << u.deg,
            "dec_err": errors[:, 1] << u.deg,
        }
    return columns


def _judge_cores(frames: Sequence[FittedFrame]) -> tuple[Array, Array]:
    """Return each source's local chi-square, and the flags that its pixels earn, in all frames."""
    cores = [each.cores for each in frames]
    pixels = np.sum([each.pixels for each in cores], axis=0)
    pixels = np.where(pixels > 0, pixels, np.nan)
    chi2 = np.sum([each.squares for each in cores], axis=0) / pixels
    return chi2, as_bits(
        {
            SourceFlag.POOR_FIT: is_poor_fit(chi2, pixels),
            SourceFlag.SATURATED: np.any([each.is_saturated for each in cores], axis=0),
            SourceFlag.INCOMPLETE_CORE: np.all([each.incomplete for each in cores], axis=0),
            SourceFlag.OUTLIER_IN_CORE: np.any([each.has_outlier for each in cores], axis=0),
        }
    )


def _fit_flags(solution: Solution, job: Job, image: Image, fwhm: float) -> Array:
    given, priors = job.start.given, job.start.priors
    if priors is not None and solution.offset is not None:
        given = given + np.outer(np.isfinite(priors.position_sigma).any(axis=1), solution.offset)
    moved = np.zeros(len(solution.flux))
    moved[: len(given)] = np.linalg.norm(solution.positions[: len(given)] - given, axis=1)
    near_failure = np.zeros(len(solution.flux), bool)
    if (failed := np.isnan(solution.frames[0].model)).any():
        around = values_around(failed, solution.positions, _NEAR_FAILURE * fwhm)[0]
        near_failure = np.any(around == 1, axis=1)
    return as_bits(
        {
            SourceFlag.TILE_FAILED: near_failure,
            SourceFlag.OUTSIDE_IMAGE: distance_outside(solution.positions, image.shape) > 0,
            SourceFlag.NOT_CONVERGED: ~solution.settled,
            SourceFlag.NO_COVARIANCE: np.any(
                ~np.isfinite(solution.position_covariance), axis=(1, 2)
            ),
            SourceFlag.MOVED_FAR: moved > fwhm,
            SourceFlag.MAYBE_EXTENDED: solution.close_calls & CloseCall.EXTENDED != 0,
            SourceFlag.MAYBE_DEFECT: solution.close_calls & CloseCall.DEFECT != 0,
        }
    )
