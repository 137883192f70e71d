"""Every form of PSF, as one normalised `Profile`."""

from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
from astropy.modeling import Model
from astropy.nddata import NDData
from photutils.psf import GriddedPSFModel, ImagePSF

from magain.exceptions import InputError, warn_user
from magain.inputs.arrays import as_floats
from magain.inputs.profiles import core_centre, includes_pixel_response, sample_image, sample_model
from magain.solver.problem import Array, Profile

OVERSAMPLING = 4
#: A stamp that holds this share of a unit flux has real light outside it, and is not rescaled.
_PLAUSIBLE_LIGHT = 0.8, 1.0001
_MAX_VARIATION = 0.02  # of a gridded PSF over the frame, relative to its peak


@dataclass(frozen=True)
class PSF:
    """A PSF ready for the solver, and what the user should know of how it was read."""

    profile: Profile
    fwhm: float
    notes: tuple[str, ...]


def parse_psf(psf: Any, shape: tuple[int, int], first_pixel: tuple[int, int] = (0, 0)) -> PSF:
    """Sample a model or an array for a frame whose first pixel is this ``(x, y)`` of a detector."""
    max_radius = max(shape)  # light from farther away cannot fall on the frame
    notes: list[str] = []
    if isinstance(psf, Model) and not isinstance(psf, (ImagePSF, GriddedPSFModel)):
        integrate = not includes_pixel_response(psf)
        profile = sample_model(psf, "The PSF", OVERSAMPLING, max_radius, integrate=integrate)
    else:
        if isinstance(psf, GriddedPSFModel):
            low = np.array(first_pixel)
            high = low + shape[::-1] - 1
            image = _central_psf(psf, low, high)
            x, y = (low + high) / 2
            notes.append(f"The gridded PSF was taken at the fitted area's centre, ({x:g}, {y:g}).")
        else:
            image = _parse_image(psf)
        origin = psf.origin[::-1] if isinstance(psf, ImagePSF) else (np.array(image.shape) - 1) / 2
        oversampling = np.asarray(psf.oversampling if isinstance(psf, Model) else (1, 1))
        scale, note = _normalisation(float(image.sum()), int(oversampling.prod()))
        notes += note
        profile = sample_image(scale * image, origin, oversampling, OVERSAMPLING, max_radius)

    if not profile.samples.sum() > 0:
        raise InputError("The PSF has no flux near its centre. Centre it, or correct its origin.")
    fwhm = profile.fwhm
    if fwhm > min(shape):
        raise InputError(
            f"The PSF (FWHM {fwhm:.3g} pixels) is wider than the frame {shape}. Pass a larger "
            "frame or region or, if the PSF is oversampled, ImagePSF(array, oversampling=...)."
        )
    x, y = core_centre(profile)
    if np.hypot(x, y) > max(0.5, 0.1 * fwhm):
        warn_user(
            f"The PSF's peak is ({x:+.2f}, {y:+.2f}) pixels off its centre, which shifts every "
            "fitted position the other way. An array's centre is at (n - 1) / 2; "
            "ImagePSF(array, origin=(x, y)) names another."
        )
    return PSF(profile, fwhm, tuple(notes))


def _parse_image(psf: Any) -> Array:
    values = psf.data if isinstance(psf, (ImagePSF, NDData)) else psf
    image = as_floats(values, "A PSF that is not a photutils or Astropy model")
    if image.ndim != 2 or min(image.shape) < 3:
        raise InputError(
            f"The PSF must be a model or a 2-D array of at least 3 x 3, but has shape "
            f"{image.shape}. For a Gaussian, pass photutils' CircularGaussianPRF(fwhm=...)."
        )
    if not np.isfinite(image).all() or (isinstance(psf, NDData) and np.any(psf.mask)):
        raise InputError("The PSF has NaN, infinite or masked values. Fill them in, or crop it.")
    return image


def _normalisation(total: float, samples_per_pixel: int) -> tuple[float, list[str]]:
    """Return the factor that gives an image of this sum unit flux, and a note of it."""
    if not total > 0:
        raise InputError(
            f"The PSF has no flux: it sums to {total:.3g}. Pass the image of a star, "
            "with its sky (and no more) subtracted."
        )
    low, high = _PLAUSIBLE_LIGHT
    light = total / samples_per_pixel
    if low <= light <= high:
        note = f"The PSF holds {light:.1%} of a unit flux; the rest is taken to lie beyond it."
        return 1.0, [note] if light < 0.995 else []
    # An oversampled PSF is often normalised to 1, and then too it may lack its far wings.
    scale = samples_per_pixel if low <= total <= high else 1 / light
    return scale, [f"The PSF summed to {total:.6g} and was rescaled to sum to {total * scale:.6g}."]


def _central_psf(model: GriddedPSFModel, low: Array, high: Array) -> Array:
    """Interpolate the grid midway between two corners, and warn if that misrepresents the rest."""
    planes, nodes = as_floats(model.data, "The PSF"), np.asarray(model.grid_xypos, dtype=float)
    axes = np.unique(nodes[:, 0]), np.unique(nodes[:, 1])

    def interpolate(x: float, y: float) -> Array:
        weights = [
            np.interp(x, axes[0], axes[0] == node_x) * np.interp(y, axes[1], axes[1] == node_y)
            for node_x, node_y in nodes
        ]
        return np.tensordot(weights, planes, 1)

    centre = interpolate(*(low + high) / 2)
    corners = product(*zip(low, high, strict=True))
    change = max(np.abs(interpolate(x, y) - centre).max() for x, y in corners)
    if change > _MAX_VARIATION * centre.max() > 0:
        warn_user(
            f"The gridded PSF varies by {change / centre.max():.0%} of its peak over the frame, "
            "but only the one at the frame's centre is used. Fit smaller parts of the frame "
            "with `region`."
        )
    return centre
