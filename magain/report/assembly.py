"""From the solver's arrays to a result with units, coordinates and notes."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import astropy.units as u
import numpy as np
from astropy.nddata import NDData, StdDevUncertainty

from magain.inputs.job import Campaign, Job, unseen_pixels
from magain.inputs.psf_models import as_photutils_model
from magain.report.bands import join_bands, without_unseen
from magain.report.catalog import build_catalog
from magain.report.comparison import add_check_star, build_comparison, measure_zero_point
from magain.report.components import build_component_table, component_notes, fitted_models
from magain.report.extended import build_extended
from magain.report.fine_wcs import fine_wcs
from magain.report.fitted_frame import FittedFrame
from magain.report.frame_table import build_frame_table
from magain.report.light_curves import build_light_curves
from magain.report.notes import frame_notes, registration_notes, scene_notes
from magain.report.posterior import build_draws, build_flux_covariance
from magain.result import MCSResult
from magain.solver.problem import Array, Solution


def assemble_result(solution: Solution, job: Job, campaign: Campaign) -> MCSResult:
    """Return the result of a fit to one frame, and warn of what went wrong."""
    (frame,) = _fitted_frames(solution, campaign)
    notes = (*frame_notes(frame, job.options), *job.notes)
    return MCSResult(
        **_scene_fields(solution, job, [frame], notes, job.options.zero_point, solution),
        **_frame_fields(frame),
        settings=job.options.as_json(),
        draws=build_draws(solution, job, [frame], None),
    )


def assemble_series_result(solution: Solution, job: Job, campaign: Campaign) -> MCSResult:
    """Return the result of a fit to several frames, which it lists in the user's order."""
    if not campaign.band:
        return _band_result(solution, job, campaign, solution)
    solutions, campaigns = (solution, *solution.other_bands), (campaign, *campaign.other_bands)
    bands = [
        (without_unseen(fitted, _fitted_frames(fitted, band)), band)
        for fitted, band in zip(solutions, campaigns, strict=True)
    ]
    first = bands[0][0]
    return join_bands(
        [_band_result(seen, _job_of_band(job, band, campaign), band, first) for seen, band in bands]
    )


def _job_of_band(job: Job, band: Campaign, first: Campaign) -> Job:
    bands = band.series.bands
    assert bands is not None
    assert job.start.present is not None
    own = np.isin([each.index for each in first.all_observations], band.indices)
    zero_point = bands.zero_points.get(band.band, job.options.zero_point)
    is_scaled = job.settings.fit_flux_scale and len(band.observations) > 1
    return replace(
        job,
        options=replace(job.options, zero_point=zero_point),
        settings=replace(job.settings, fit_flux_scale=is_scaled),
        start=replace(job.start, present=job.start.present[:, own]),
        unseen=unseen_pixels(band.observations),
    )


def _band_result(solution: Solution, job: Job, campaign: Campaign, first: Solution) -> MCSResult:
    frames = _fitted_frames(solution, campaign)
    own_fields = {each.observation.index: _frame_fields(each) for each in frames}
    lists: dict[str, Any] = {
        name: [own_fields.get(index, {}).get(name) for index in range(campaign.series.count)]
        for name in own_fields[campaign.series.reference]
    }
    own_notes = {
        each.observation.index: frame_notes(each, job.options, f"Frame {each.observation.index}: ")
        for each in frames
    }
    comparison, zero_point = build_comparison(campaign), job.options.zero_point
    notes = (*campaign.notes, *job.notes, *registration_notes(solution, first, frames))
    if zero_point is None:
        zero_point, remarks = measure_zero_point(comparison)
        notes += remarks
    fields = _scene_fields(solution, job, frames, notes, zero_point, first)
    table, catalog = build_frame_table(frames, campaign, own_notes), fields["catalog"]
    if comparison is not None:
        add_check_star(table, campaign, comparison, np.nanmax(catalog["flux_fit"].value, initial=0))
    settings = job.options.as_json() | {
        "variable": job.settings.variable,
        "reference": campaign.series.reference,
        **({"band": campaign.band} if campaign.band else {}),
    }
    return MCSResult(
        **fields,
        **lists,
        settings=settings,
        frames=table,
        draws=build_draws(solution, job, frames, campaign.series.count),
        light_curves=build_light_curves(solution, job, campaign, frames, catalog),
        comparison=comparison,
    )


def _fitted_frames(solution: Solution, campaign: Campaign) -> list[FittedFrame]:
    return [
        FittedFrame(observation, fit, solution.positions, solution.flux / solution.flux_error)
        for observation, fit in zip(campaign.observations, solution.frames, strict=True)
    ]


def _scene_fields(
    solution: Solution,
    job: Job,
    frames: Sequence[FittedFrame],
    notes: tuple[str, ...],
    zero_point: float | None,
    first: Solution,
) -> dict[str, Any]:
    """Return the fields of the result that a band's frames share; ``first`` is the first band."""
    image = frames[0].observation.grid
    oversampling, unit = job.options.oversampling, image.units.image
    share = image.units.fine_share(oversampling)
    wcs = fine_wcs(image.wcs, oversampling, image.shape)

    def scaled(values: Array, factor: float) -> Array:
        # A large frame has no room for copies, and a tiled solution's images are its own.
        return np.multiply(values, factor, out=values if job.tile_size else None, dtype=float)

    def on_fine_grid(values: Array, error: Array | None = None) -> NDData:
        mask = job.unseen.repeat(oversampling, axis=0).repeat(oversampling, axis=1)
        mask |= np.isnan(values)
        uncertainty = None if error is None else StdDevUncertainty(scaled(error, share), copy=False)
        return NDData(values, uncertainty, mask, wcs, unit=unit)

    notes = (*notes, *scene_notes(solution, job), *component_notes(solution, job))
    catalog = build_catalog(solution, job, frames, zero_point)
    normalization = _normalization(solution, frames[0])
    catalog.meta.update(normalization, notes=list(notes))
    pixels = np.array([np.count_nonzero(~each.unused) for each in frames])
    background, deconvolved = scaled(solution.background, share), scaled(solution.points, share)
    deconvolved += background
    return {
        **normalization,
        "catalog": catalog,
        "extended": build_extended(solution, image, catalog.meta.get("zero_point"), first),
        "background": on_fine_grid(background, solution.background_error),
        "deconvolved": on_fine_grid(deconvolved),
        "smoothing": scaled(solution.smoothing, share**-2) << unit**-2,
        "converged": bool(solution.converged),
        "reduced_chi2": float(
            np.nansum(pixels / pixels.sum() * [each.reduced_chi2 for each in frames])
        ),
        "notes": notes,
        "origin": image.origin,
        "flux_covariance": build_flux_covariance(solution, job, image),
        "components": fitted_models(solution, job),
        "component_table": build_component_table(solution, job, image),
        "offset": _pair(solution.offset),
        "offset_error": _pair(solution.offset_error),
    }


def _normalization(solution: Solution, reference: FittedFrame) -> dict[str, float]:
    """Join the fit's error to those of the reference's PSF and scale, which it took as given."""
    psf, scale_error = reference.observation.psf, reference.observation.scale_error
    return {
        "normalization_err": math.hypot(
            solution.normalization_error, psf.normalization_error, scale_error
        ),
        "normalization_radius": float(
            (psf.normalization_radius or reference.fit.normalization_radius)
            / reference.observation.affine.zoom
        ),
    }


def _pair(values: Array | None) -> tuple[float, ...] | None:
    return None if values is None else tuple(values.tolist())


def _frame_fields(frame: FittedFrame) -> dict[str, Any]:
    """Return the fields of the result that each frame has for itself, in its own unit."""
    image, fit = frame.observation.image, frame.fit
    unit, wcs = image.units.image, image.wcs
    return {
        "data": NDData(
            np.where(image.masked, np.nan, image.data),
            uncertainty=StdDevUncertainty(np.where(image.masked, np.nan, frame.noise), copy=False),
            unit=unit,
            mask=image.masked,
            wcs=wcs,
        ),
        "model": NDData(fit.model / frame.observation.factor, unit=unit, wcs=wcs),
        "residual": NDData(
            frame.residual, unit=u.dimensionless_unscaled, mask=frame.unused, wcs=wcs
        ),
        "psf": as_photutils_model(fit.psf, fit.psf_grid, image.shape, image.origin),
        "psf_error": fit.noise.core,
        "psf_stretch": frame.psf_stretch,
    }
