"""A frame's uncertainty, from a map of errors, variances or weights."""

import re

import astropy.units as u
import numpy as np
from astropy.io import fits
from astropy.nddata import InverseVariance, NDUncertainty, StdDevUncertainty, VarianceUncertainty

from magain.exceptions import InputError
from magain.inputs.archives import DRIZZLED, RELATIVE_WEIGHTS, find_archive, has_mark
from magain.inputs.noise import guess_variance
from magain.io.fits.file import StoredImage, only_image
from magain.io.fits.header import merged_header, number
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
#: Weights are no exposure times if they fall this far below EXPTIME, or lie this far above it.
_MAX_DEPTH_RATIO, _MAX_OVERLAP = 100, 1.5


def own_noise_map(images: list[StoredImage], frame: StoredImage) -> tuple[str, StoredImage] | None:
    """Return the kind and the image of the noise map in the frame's own file."""
    for role in NOISE_ROLES:
        if found := own_companions(images, frame, role):
            return role, only_image(found, f"{role}='file[number]'")
    return None


def apply_noise_map(
    values: Array,
    role: str,
    source: StoredImage,
    data: Array,
    masked: Array,
    header: fits.Header,
    notes: Notes,
    *,
    is_given: bool,
) -> tuple[NDUncertainty | None, Array]:
    """Return the uncertainty, if the map gives one, and the mask with the map's gaps."""
    if not is_given and role != "weight" and not values.any():
        notes.warn(f"{source} is zero everywhere, so the noise will be measured from the pixels.")
        return None, masked
    gaps = ~(np.isfinite(values) & (values > 0))
    if gaps.all() and not masked.all():
        raise InputError(
            f"{source} has no positive value in the part that was read. "
            "Give another map with error=, variance= or weight=, or another region."
        )
    if count := np.count_nonzero(gaps & ~masked):
        notes.add(f"Pixels with no positive value in {source} are masked: {count} of them.")
    masked = masked | gaps
    if is_drizzle_weight(source, header, is_given):
        return None, masked
    variances = find_archive(header).variance_name
    if role == "weight" and variances and re.search(variances, source.path.name):
        role = "variance"
    kind, power, meaning = _KINDS[role]
    notes.add(f"The noise is from {source}, read as {meaning}.")
    values = values * _conversion(source, header, power)
    if role == "weight" and "UTYPE" not in source.header:
        values *= _weight_scale(data, values, masked, source, notes)
    return kind(values, copy=False), masked


def scale_uncertainty(uncertainty: NDUncertainty, factor: Array) -> None:
    """Change an uncertainty in place, for data that are multiplied by ``factor``."""
    powers = {kind: power for kind, power, _ in _KINDS.values()}
    uncertainty.array *= factor ** powers[type(uncertainty)]


def is_drizzle_weight(image: StoredImage, header: fits.Header, is_given: bool) -> bool:
    """Whether this is Drizzle's weight, by default an exposure time, and no inverse variance."""
    if not has_mark(header, DRIZZLED):
        return False
    if is_given:  # the user's word holds, unless the map's own header says otherwise
        own = merged_header(image)
        return bool(re.search(r"WHT\]|_wht\.", str(image))) and _is_weighted_by_time(own) is True
    return image.name == "WHT"


def drizzle_gain(
    weights: Array, source: StoredImage, header: fits.Header, unit: u.UnitBase | None, notes: Notes
) -> Array | None:
    """Return the electrons per unit of the data at each pixel, if Drizzle's weights tell them."""
    # Drizzle shares a pixel's weight among the finer pixels that it covers, though each of them
    # was exposed all that time.
    new, old = number(header, "D001SCAL"), number(header, "D001ISCL")
    seconds = weights / ((new / old) ** 2 if new and old else 1)
    total, usable = number(header, "EXPTIME"), seconds[np.isfinite(seconds) & (seconds > 0)]
    if (is_time := _is_weighted_by_time(header)) is None and len(usable):
        is_time = (
            not total or 1 / _MAX_DEPTH_RATIO < float(np.median(usable)) / total < _MAX_OVERLAP
        )
    # Data in electrons are the rate times the whole exposure.
    per_unit = {u.electron / u.s: 1.0, u.electron: total}.get(unit)
    if not (is_time and per_unit and len(usable)):
        notes.add(
            f"{source} only masks, since Drizzle's weights are often exposure times. "
            "If they are inverse variances, name the extension with weight=."
        )
        return None
    notes.add(
        f"{source} is read as exposure times, typically {np.median(usable):.4g} s, which give the "
        "sources' photon noise. The sky's noise is measured from the pixels."
    )
    return seconds / per_unit


def middle_of(shape: tuple[int, ...]) -> tuple[slice, ...]:
    """Return a part of an image that is large enough for statistics."""
    return tuple(slice(max(n - _SAMPLE_SIDE, 0) // 2, (n + _SAMPLE_SIDE) // 2) for n in shape)


def sky_scatter(data: Array, masked: Array) -> float | None:
    """Return the sky's standard deviation, if it can be measured."""
    try:
        return float(np.sqrt(guess_variance(data, masked).min()))
    except InputError:
        return None


def _is_weighted_by_time(header: fits.Header) -> bool | None:
    """Compare the first input's weight with its exposure time, if Drizzle recorded both."""
    weight, time = number(header, "D001WTSC"), number(header, "D001DEXP")
    return bool(np.isclose(weight, time, rtol=1e-3)) if weight and time else None


def _weight_scale(
    data: Array, weight: Array, masked: Array, image: StoredImage, notes: Notes
) -> float:
    """Return the factor for a weight map that says it is only relative; warn of others that are."""
    part = middle_of(data.shape)
    if (scatter := sky_scatter(data[part], masked[part])) is None:
        return 1.0
    ratio = scatter * float(np.sqrt(np.median(weight[part][~masked[part]])))
    if has_mark(merged_header(image), RELATIVE_WEIGHTS):
        notes.add(
            f"Those are relative, and are multiplied by {ratio**-2:.3g} to match the sky's "
            "scatter. They lack the sources' photon noise."
        )
        return ratio**-2
    if not 1 / _MAX_SCATTER_RATIO < ratio < _MAX_SCATTER_RATIO:
        notes.warn(
            f"The pixels scatter {ratio:.2g} times as much as {image} says, so it may not hold "
            "inverse variances. Scale it, or give the right map as error= or variance=."
        )
    return 1.0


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
