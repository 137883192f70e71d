"""Sentences on what the fit assumed, measured or corrected, and warnings of what is doubtful."""

import numpy as np

from magain.calibration.own_psf import DOUBT
from magain.exceptions import warn_user
from magain.inputs.job import Job
from magain.inputs.psf_grid import node_profiles
from magain.inputs.settings import Options
from magain.report.fitted_frame import FittedFrame
from magain.solver.problem import Array, Solution

_DOUBTFUL_STRETCH = 0.2
_DOUBTFUL_SHIFT = 0.3  # pixels, between bands
_FAR_SHIFT = 0.5  # of the reference's FWHM: a pattern of stars would have corrected it
_CLEAR = 5.0  # standard deviations


def scene_notes(solution: Solution, job: Job) -> list[str]:
    """Tell of what all frames share."""
    notes = []
    if job.settings.fit_flux_scale:
        if any(each.scale_error for each in solution.frames):
            notes.append("Each frame's flux scale was fitted to the constant point sources.")
        else:
            notes.append("No constant point source was found, so the flux scales were not fitted.")
            warn_user(f"{notes[-1]} Give `flux_scale` a number for each frame.")
    if count := len(solution.unlisted):
        which = "1 point source was" if count == 1 else f"{count} point sources were"
        notes.append(
            f"{which} found besides those given, and fitted as part of the background. "
            "With the search on, each gets a row."
        )
    if not solution.converged:
        notes.append("The fit did not converge within its limit of iterations.")
        warn_user(
            f"{notes[-1]} Look at the result's residual and flags: a wrong PSF, wrong errors and "
            "unmasked defects are the usual causes."
        )
    return notes


def registration_notes(band: Solution, first: Solution, frames: list[FittedFrame]) -> list[str]:
    """Tell of a band whose objects lay off the first's, unless the fit finds colours the cause."""
    frame = next((each for each in frames if each.observation.is_astray), frames[0])
    middle, placed = np.array(frame.observation.grid.shape[::-1]) / 2, frame.observation.affine
    shift = np.hypot(*(frame.affine(middle) - placed(middle)))
    # The centre of a blend may lie on the wrong star by chance, and so seem to be in place.
    is_far = shift > _FAR_SHIFT * first.frames[0].psf.fwhm * placed.zoom
    own, theirs = _are_clear(band), _are_clear(first)
    is_tied = np.sum(own & theirs) >= max(2, min(own.sum(), theirs.sum()) / 2)
    is_settled = is_tied and shift < _DOUBTFUL_SHIFT
    if not is_far and (is_settled or not frame.observation.is_astray):
        return []
    note = (
        f"The objects of frame {frame.observation.index} are not where the reference band has its "
        "own, and too few stars are in common to tell a shift from a difference of colours."
    )
    warn_user(
        f"{note} The colours hold only if the frames' WCS agree or, without one, their pixels do. "
        "Check that, or give larger images with more stars."
    )
    return [note]


def _are_clear(solution: Solution) -> Array:
    flux, error = np.c_[[solution.flux, solution.flux_error], solution.galaxies[:, 2:4].T]
    return flux > _CLEAR * error


def frame_notes(frame: FittedFrame, options: Options, label: str = "") -> tuple[str, ...]:
    """Tell of one frame; ``label`` begins its warnings."""
    observation = frame.observation
    return (
        *observation.image.meta.notes,
        *observation.notes,
        *_noise_notes(frame, options),
        *_pixel_notes(frame),
        *observation.psf.notes,
        *_psf_notes(frame, options, label),
    )


def _noise_notes(frame: FittedFrame, options: Options) -> list[str]:
    image, fit, gain = frame.observation.image, frame.fit, frame.observation.frame.gain
    factor, levels, notes = frame.observation.factor, fit.noise, []
    if image.variance_is_guess:
        noise = f"{np.median(frame.noise[~image.masked]):.3g} {image.units.image}".strip()
        notes.append(
            f"The frame has no uncertainty, so its noise was estimated from it: {noise} a pixel."
        )
    elif options.gain is not None:
        notes.append("The gain was not used, since the frame has its own uncertainty.")
    if gain is not None:
        kind = "typical gain" if np.ndim(gain) else "gain"
        notes.append(
            f"The sources' photon noise was added with a {kind} of {np.median(gain) * factor:g}."
        )
    elif levels.photon * (np.nanmax(fit.model) - fit.sky) > 0.1 * np.nanmedian(fit.variance):
        notes.append(
            "No gain is known, so the sources' photon noise was fitted to the residuals. It is "
            f"that of a gain of {factor / levels.photon:.2g}."
        )
    elif image.variance_is_guess:
        notes.append("No gain is known, and the residuals show no photon noise from the sources.")
    if abs(levels.factor - 1) > 0.1:
        notes.append(
            f"On the scale of a star the noise is {np.sqrt(levels.factor):.2f} times that of "
            "independent pixels of the stated error. Correlated noise, as in a resampled image, "
            "does this, and so do errors that are too small. The fit and its errors allow for it."
        )
    return notes


def _pixel_notes(frame: FittedFrame) -> list[str]:
    fit, notes = frame.fit, []
    if fit.outliers.any():
        notes.append(
            f"{fit.outliers.sum()} pixels, sharper than the PSF allows, were left out as cosmic "
            "rays or bad pixels. They are masked in the residual."
        )
    if fit.saturated.any():
        ceiling = frame.observation.image.data[fit.saturated].max()
        notes.append(
            f"{fit.saturated.sum()} pixels are clipped near {ceiling:.5g}, and were left out as "
            "saturated. The fluxes of their sources come from the wings."
        )
    return notes


def _psf_notes(frame: FittedFrame, options: Options, label: str) -> list[str]:
    fit, psf, notes = frame.fit, frame.observation.psf, []
    if frame.psf_is_uncertain:
        notes.append(DOUBT)
        warn_user(
            f"{label}{DOUBT} Every source is flagged UNCERTAIN_PSF. Pass a PSF, or a frame with "
            "more or brighter stars."
        )
    if psf.detail is not None:
        notes.append(f"The PSF's FWHM is {fit.psf.fwhm:.2f} pixels.")
    if any(frame.psf_stretch):
        x, y, shear = frame.psf_stretch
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
                f"{label}{notes[-1]} That is a great deal: check that the PSF is this frame's, "
                "that its oversampling is right, and that the sources are not galaxies."
            )
    if fit.psf_correction:
        notes.append("The PSF includes a pixel correction, fitted to the frame's stars.")
    if fit.psf_grid is not None:
        widths = [each.fwhm for each in node_profiles(fit.psf_grid, fit.psf.oversampling)]
        notes.append(
            f"The PSF varies across the fitted area, with a FWHM from {min(widths):.2f} to "
            f"{max(widths):.2f} pixels."
        )
    if options.psf_error == "fit" and fit.noise.core >= 0.005:
        notes.append(
            f"Each source's core departs from the shared PSF by about {fit.noise.core:.1%} a "
            "pixel; the errors and the residual allow for it."
        )
    return notes
