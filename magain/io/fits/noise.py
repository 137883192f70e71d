"""A frame's uncertainty, from a map of errors, variances or weights."""

import astropy.units as u
import numpy as np
from astropy.io import fits
from astropy.nddata import InverseVariance, NDUncertainty, StdDevUncertainty, VarianceUncertainty

from magain.exceptions import InputError
from magain.inputs.noise import guess_variance
from magain.io.fits.file import StoredImage, only_image
from magain.io.fits.layout import NOISE_ROLES, own_companions
from magain.io.fits.notes import Notes
from magain.io.fits.units import parse_bunit
from magain.solver.problem import Array

#: The class, the power of the standard deviation, and the name of what each kind of map holds.
_KINDS = {
    "error": (StdDevUncertainty, 1, "standard deviations"),
    "variance": (VarianceUncertainty, 2, "variances"),
    "weight": (InverseVariance, -2, "inverse variances"),
}
#: Resampling and crowding change the scatter between neighbouring pixels by less than this.
_MAX_SCATTER_RATIO = 4
_SAMPLE_SIDE = 512


def own_noise_map(images: list[StoredImage], frame: StoredImage) -> tuple[str, StoredImage] | None:
    """Return the kind and the image of the noise map in the frame's own file."""
    for role in NOISE_ROLES:
        if found := own_companions(images, frame, role):
            return role, only_image(found, f"{role}='file[number]'")
    return None


def is_drizzle_weight(image: StoredImage, header: fits.Header) -> bool:
    """Whether this is Drizzle's weight, which by default is an exposure time."""
    return image.name == "WHT" and ("NDRIZIM" in header or "D001DATA" in header)


def as_uncertainty(
    values: Array, role: str, image: StoredImage, header: fits.Header, notes: Notes
) -> NDUncertainty:
    """Wrap a map's values, converted to the unit of the frame that has this header."""
    kind, power, meaning = _KINDS[role]
    notes.add(f"The noise is from {image}, read as {meaning}.")
    return kind(values * _conversion(image, header, power), copy=False)


def check_weight_scale(
    data: Array, weight: Array, masked: Array, image: StoredImage, notes: Notes
) -> None:
    """Warn of a weight map that is only relative, as many are."""
    centre = tuple(
        slice(max(n - _SAMPLE_SIDE, 0) // 2, (n + _SAMPLE_SIDE) // 2) for n in data.shape
    )
    data, weight, masked = data[centre], weight[centre], masked[centre]
    try:
        ratio = np.sqrt(guess_variance(data, masked).min() * np.median(weight[~masked]))
    except InputError:  # the scatter cannot be measured
        return
    if not 1 / _MAX_SCATTER_RATIO < ratio < _MAX_SCATTER_RATIO:
        notes.warn(
            f"The pixels scatter {ratio:.2g} times as much as {image} says, so it may not hold "
            "inverse variances. Scale it, or give the right map as error= or variance=."
        )


def _conversion(image: StoredImage, header: fits.Header, power: int) -> float:
    unit, own = parse_bunit(header.get("BUNIT")), parse_bunit(image.header.get("BUNIT"))
    if unit is None or own is None or u.dimensionless_unscaled in (unit, own):
        return 1.0
    if own.is_equivalent(unit**power):
        return own.to(unit**power)
    if own.is_equivalent(unit):  # variances and weights often carry the image's own BUNIT
        return own.to(unit) ** power
    if power == 1 and not {own, unit} <= {u.adu, u.ct, u.DN}:
        raise InputError(
            f"{image} is in '{own}' but the frame is in '{unit}'. "
            "Correct its BUNIT, or give errors in the frame's unit with error=."
        )
    return 1.0
