"""From the solver's arrays to a result with units, coordinates and notes."""

import astropy.units as u
import numpy as np
from astropy.nddata import NDData, StdDevUncertainty

from magain._catalog import build_catalog
from magain._fine_wcs import fine_wcs
from magain._psf_models import as_photutils_model
from magain.exceptions import warn_user
from magain.inputs.job import Job, Observation
from magain.inputs.psf import PSF
from magain.inputs.psf_grid import node_profiles
from magain.inputs.settings import Options
from magain.result import MCSResult
from magain.solver.problem import Array, FrameSolution, Solution

_DOUBTFUL_STRETCH = 0.2


def assemble_result(solution: Solution, job: Job, observation: Observation) -> MCSResult:
    """Return the result of a fit to one frame, and warn of what went wrong."""
    if not solution.converged:
        warn_user(
            "The fit did not converge. Look at the result's residual and flags: a wrong PSF, "
            "wrong errors and unmasked defects are the usual causes."
        )
    image, options = observation.image, job.options
    (fit,) = solution.frames
    oversampling, unit = options.oversampling, image.units.image
    share = image.units.fine_share(oversampling)
    wcs = fine_wcs(image.wcs, oversampling, image.shape)

    def on_fine_grid(values: Array) -> NDData:
        mask = image.masked.repeat(oversampling, axis=0).repeat(oversampling, axis=1)
        return NDData(share * np.asarray(values, dtype=float), unit=unit, mask=mask, wcs=wcs)

    unused = image.masked | fit.outliers
    residual = np.where(unused, np.nan, (image.data - fit.model) / np.sqrt(fit.variance))
    notes = (
        *image.meta.notes,
        *_noise_notes(fit, observation, options),
        *observation.psf.notes,
        *job.notes,
        *_psf_notes(fit, observation.psf, options),
    )
    catalog = build_catalog(solution, job, observation, residual)
    stretch_x, stretch_y, shear = map(float, fit.psf_stretch)
    catalog.meta["notes"] = list(notes)
    return MCSResult(
        catalog=catalog,
        background=on_fine_grid(solution.background),
        deconvolved=on_fine_grid(solution.background + solution.points),
        model=NDData(fit.model, unit=unit, wcs=image.wcs),
        residual=NDData(residual, unit=u.dimensionless_unscaled, mask=unused, wcs=image.wcs),
        psf=as_photutils_model(fit.psf, fit.psf_grid, image.shape, image.origin),
        psf_error=float(fit.psf_error),
        smoothing=np.asarray(solution.smoothing, dtype=float) / share**2 << unit**-2,
        converged=bool(solution.converged),
        reduced_chi2=float(np.nanmean(residual**2)),
        notes=notes,
        data=NDData(
            np.where(image.masked, np.nan, image.data),
            uncertainty=StdDevUncertainty(np.where(image.masked, np.nan, np.sqrt(fit.variance))),
            unit=unit,
            mask=image.masked,
            wcs=image.wcs,
        ),
        origin=image.origin,
        settings=options.as_json(),
        psf_stretch=(stretch_x, stretch_y, shear),
    )


def _noise_notes(fit: FrameSolution, observation: Observation, options: Options) -> list[str]:
    image, gain = observation.image, observation.frame.gain
    notes = []
    if image.variance_is_guess:
        noise = f"{np.sqrt(np.median(fit.variance[~image.masked])):.3g} {image.units.image}".strip()
        notes.append(
            f"The frame has no uncertainty, so its noise was estimated from it: {noise} a pixel."
        )
        notes.append(
            "No gain is known, so the errors leave out the sources' own photon noise."
            if gain is None
            else f"The sources' photon noise was added with a gain of {gain:g}."
        )
    elif options.gain is not None:
        notes.append("The gain was not used, since the frame has its own uncertainty.")
    if abs(fit.noise_factor - 1) > 0.1:
        notes.append(
            f"On the scale of a star the noise is {np.sqrt(fit.noise_factor):.2f} times that of "
            "independent pixels of the stated error. Correlated noise, as in a resampled image, "
            "does this, and so do errors that are too small. The fit and its errors allow for it."
        )
    if fit.outliers.any():
        notes.append(
            f"{fit.outliers.sum()} pixels, sharper than the PSF allows, were left out as cosmic "
            "rays or bad pixels. They are masked in the residual."
        )
    return notes


def _psf_notes(fit: FrameSolution, psf: PSF, options: Options) -> list[str]:
    notes = []
    if np.any(fit.psf_stretch):
        x, y, shear = fit.psf_stretch
        subject = (
            "In the final fit the measured PSF"
            if psf.is_measured
            else "The data rejected the PSF as given. It"
        )
        notes.append(
            f"{subject} was stretched by {x:+.1%} in x and {y:+.1%} in y, and sheared by "
            f"{shear:+.1%}."
        )
    if not psf.is_measured and np.abs(fit.psf_stretch).max() > _DOUBTFUL_STRETCH:
        warn_user(
            f"{notes[-1]} That is a great deal: check that the PSF is this frame's, that its "
            "oversampling is right, and that the sources are not galaxies."
        )
    if psf.is_corrected or fit.psf_is_corrected:
        notes.append("The PSF includes a pixel correction, fitted to the frame's stars.")
    if fit.psf_grid is not None:
        widths = [each.fwhm for each in node_profiles(fit.psf_grid, fit.psf.oversampling)]
        notes.append(
            f"The PSF varies across the fitted area, with a FWHM from {min(widths):.2f} to "
            f"{max(widths):.2f} pixels."
        )
    if options.psf_error is None and fit.psf_error >= 0.005:
        notes.append(
            f"The sources' light is off by about {fit.psf_error:.1%} a pixel, from a wrong PSF or "
            "from noise that the errors given leave out; the fitted errors allow for it."
        )
    return notes
