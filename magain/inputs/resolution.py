"""The PSF of the deconvolved image, as a `Profile` in fine pixels."""

import astropy.units as u
import numpy as np
from astropy.modeling import Model
from astropy.stats import gaussian_fwhm_to_sigma
from photutils.psf import ImagePSF

from magain.exceptions import InputError, warn_user
from magain.inputs.arrays import as_floats
from magain.inputs.profiles import core_centre, directional_fwhm, sample_image, sample_model
from magain.inputs.sky import SkyMapping
from magain.solver.problem import Profile

_OVERSAMPLING = 8
_MAX_RADIUS = 64
_DEFAULT_FWHM = 2.0
#: Shares of the PSF's FWHM: the most that is allowed, and what the default falls back to.
_WIDEST, _NARROWED = 0.95, 0.8
#: FWHM at which the sum of a Gaussian's samples varies with its position by 0.1% and by 10%.
_WELL_SAMPLED, _NARROWEST = 1.5, 1.0
_ROUNDING = 1.01  # a measured width may be this far off


def parse_resolution(
    resolution: float | u.Quantity | Model | None,
    psf: Profile,
    oversampling: int,
    sky: SkyMapping | None,
    zoom: float = 1.0,
) -> tuple[Profile, tuple[str, ...]]:
    """Return the resolution with unit flux, and a note if it is not the one asked for.

    ``zoom`` is the number of the PSF's pixels along one of the reference frame.
    """
    psf_widths = directional_fwhm(psf) * oversampling / zoom
    if resolution is None:
        return _default(float(psf_widths.min()))

    if isinstance(resolution, Model):
        profile = _from_model(resolution)
        _check_widths(directional_fwhm(profile), psf_widths)
        return profile, ()
    fwhm = _fine_pixels(resolution, oversampling, sky)
    _check_widths(np.full_like(psf_widths, fwhm), psf_widths)
    return gaussian_resolution(fwhm), ()


def _default(psf_width: float) -> tuple[Profile, tuple[str, ...]]:
    if _WIDEST * psf_width >= _DEFAULT_FWHM:
        return gaussian_resolution(_DEFAULT_FWHM), ()
    fwhm = _NARROWED * psf_width
    note = (
        f"The PSF is only {psf_width:.2f} fine pixels wide, so the resolution was narrowed from "
        f"{_DEFAULT_FWHM:g} to {fwhm:.2f} fine pixels."
    )
    warn_user(f"{note} Raise `oversampling` to have the result well sampled.")
    return gaussian_resolution(fwhm), (note,)


def _check_widths(widths: np.ndarray, psf_widths: np.ndarray) -> None:
    worst = np.argmax(widths / psf_widths)
    if widths[worst] > _WIDEST * psf_widths[worst]:
        raise InputError(
            f"The resolution (FWHM {widths[worst]:.3g} fine pixels) is too wide for the PSF "
            f"({psf_widths[worst]:.3g} fine pixels in the same direction): the result must be "
            f"sharper than the data. Keep it below {_WIDEST * psf_widths[worst]:.3g} fine pixels."
        )
    narrow = f"The resolution (FWHM {widths.min():.3g} fine pixels) is too narrow for the fine grid"
    remedy = f"Use {_DEFAULT_FWHM:g} fine pixels, and raise `oversampling` for a sharper result."
    if widths.min() * _ROUNDING < _NARROWEST:
        raise InputError(f"{narrow} to sample. {remedy}")
    if widths.min() * _ROUNDING < _WELL_SAMPLED:
        warn_user(f"{narrow} to sample well, so the deconvolved image is aliased. {remedy}")


def _fine_pixels(fwhm: float | u.Quantity, oversampling: int, sky: SkyMapping | None) -> float:
    if not isinstance(fwhm, u.Quantity):
        return fwhm
    if not fwhm.unit.is_equivalent(u.deg):
        return float(fwhm.to_value(u.pix))
    if sky is None:
        raise InputError(
            "The resolution is an angle, but the frame has no celestial WCS. "
            "Give it in fine pixels instead."
        )
    return float(fwhm.to_value(u.deg)) / sky.pixel_scale() * oversampling


def gaussian_resolution(fwhm: float) -> Profile:
    """Sample a Gaussian of this FWHM in fine pixels."""
    sigma = fwhm * gaussian_fwhm_to_sigma
    reach = max(int(np.ceil(5.5 * sigma)), 2) * _OVERSAMPLING
    section = np.exp(-0.5 * (np.arange(-reach, reach + 1) / (_OVERSAMPLING * sigma)) ** 2)
    return _with_unit_flux(np.outer(section, section))


def _from_model(model: Model) -> Profile:
    if isinstance(model, ImagePSF):
        image = as_floats(model.data, "The resolution")
        profile = sample_image(
            image, model.origin[::-1], model.oversampling, _OVERSAMPLING, _MAX_RADIUS
        )
    else:
        profile = sample_model(model, "The resolution", _OVERSAMPLING, _MAX_RADIUS, integrate=False)
    if not profile.samples.sum() > 0:
        raise InputError("The resolution has no flux. Pass a model with a positive sum.")
    if np.hypot(*core_centre(profile)) > 0.25:
        raise InputError(
            "The resolution's peak is off its centre, which would displace every source in the "
            "deconvolved image. Centre the model."
        )
    return _with_unit_flux(profile.samples)


def _with_unit_flux(samples: np.ndarray) -> Profile:
    return Profile(samples * (_OVERSAMPLING**2 / samples.sum()), _OVERSAMPLING)
