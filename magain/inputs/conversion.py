"""From a frame's values to the reference frame's unit of flux."""

import astropy.units as u

from magain.exceptions import InputError, warn_user
from magain.inputs.frame import Image

_DETECTOR_COUNTS = u.adu, u.ct, u.DN


def conversion_factor(image: Image, reference: Image, label: str, is_scaled: bool) -> float:
    """Return the factor that makes a sum over pixels of ``image`` one over the reference's.

    ``is_scaled`` tells that a flux scale will make up for what is unknown.
    """
    own, wanted = _pixel_flux(image), _pixel_flux(reference)
    exposures = image.meta.exposure, reference.meta.exposure
    if None not in exposures:
        own, wanted = _per_second(own, image), _per_second(wanted, reference)
    if image.meta.gain and reference.meta.gain and not own.unit.is_equivalent(wanted.unit):
        own, wanted = _in_electrons(own, image), _in_electrons(wanted, reference)

    if not own.unit.is_equivalent(wanted.unit):
        if is_scaled:
            return 1.0
        raise InputError(
            f"{label} is in '{image.units.image}', which does not convert to the reference "
            f"frame's '{reference.units.image}'. Convert it, or give `flux_scale`."
        )
    if image.units.is_counts and not is_scaled and exposures[0] != exposures[1]:
        if None in exposures:
            warn_user(
                f"{label} and the reference frame are taken to be exposed equally long, since "
                "only one has an EXPTIME. If they are not, give `flux_scale`."
            )
        elif image.units.flux == u.one:
            warn_user(
                f"{label} has no unit. It is taken to be in counts, and scaled by its exposure "
                "time. If it is already calibrated, give the frames their unit."
            )
    return float((own / wanted).to_value(u.one))


def _pixel_flux(image: Image) -> u.Quantity:
    """Return the flux of a pixel that reads 1, with all names for a detector's counts as adu."""
    units = image.units
    flux = u.Quantity(1.0, units.flux)
    for counts in set(_DETECTOR_COUNTS) & set(units.flux.bases):
        flux = flux * u.adu / counts
    if image.sky is None or units.flux_per_square_degree is None:
        return flux
    return flux * units.flux_per_square_degree * image.sky.pixel_scale() ** 2


def _per_second(flux: u.Quantity, image: Image) -> u.Quantity:
    return flux / (image.meta.exposure * u.s) if image.units.is_counts else flux


def _in_electrons(flux: u.Quantity, image: Image) -> u.Quantity:
    return flux * image.meta.gain * u.electron / u.adu if u.adu in flux.unit.bases else flux
