"""``BUNIT`` as pipelines spell it, and the gain and saturation level that go with counts."""

import re

import astropy.units as u
import numpy as np
from astropy.io import fits

from magain.exceptions import InputError
from magain.inputs.archives import GAIN_CARDS, SATURATION_CARDS, find_archive
from magain.io.fits.file import StoredImage
from magain.io.fits.header import first_positive, number
from magain.io.fits.notes import Notes
from magain.solver.problem import Array

#: Whole words in any letter case. Astropy alone would read the S of COUNTS/S as siemens.
_SPELLINGS = {
    r"electrons?|elec|e-?(?![+\d])": "electron",
    "counts?|cts?|cnts?": "ct",
    "cps": "ct/s",
    "adus?": "adu",
    "dns?|du|data numbers?": "DN",
    "photons?": "photon",
    "s|secs?|seconds?": "s",
    "pix|pixels?|px": "pix",
    "nanomagg(y|ies)|nmgy": "nanomaggy",
    "magg(y|ies)": "maggy",
    "jy|janskys?": "Jy",
    "ujy|micro-?jy|microjanskys?": "uJy",
    "njy|nanojanskys?": "nJy",
    "(?-i:MJY|mjy)(?= */ *sr)": "MJy",
    "sr|ster|steradians?": "sr",
    "arcsecs?": "arcsec",
    "beam": "beam",
    "ergs?": "erg",
    "cm": "cm",
    "angstroms?|ang": "Angstrom",
    "per": "/",
}
_NO_UNIT = "", "unitless", "dimensionless", "none", "unknown", "n/a", "data value"
_COUNTS = u.adu, u.ct, u.DN
_ELECTRONS = u.electron, u.photon
_DETECTED = *_COUNTS, *_ELECTRONS, u.dimensionless_unscaled
_MAX_DETECTOR_GAIN = 30


def parse_bunit(text: object) -> u.UnitBase | None:
    """Return the unit that is spelled, which is dimensionless for none and `None` if unknown."""
    spelled = "" if text is None else str(text).strip(" []")
    if spelled.lower() in _NO_UNIT:
        return u.dimensionless_unscaled
    # In "e-/s" the minus is a charge, but in "1e-17" it is not.
    for pattern, name in _SPELLINGS.items():
        spelled = re.sub(
            rf"(?<![a-z\d.])(?:{pattern})(?![a-z])", name, spelled, flags=re.IGNORECASE
        )
    try:
        return u.Unit(spelled)
    except (ValueError, ArithmeticError):
        return None


def frame_unit(header: fits.Header, given: object, notes: Notes) -> u.UnitBase | None:
    """Return the user's unit, or else the header's; `None` if the header's is unknown."""
    if given is not None:
        unit = given if isinstance(given, u.UnitBase) else None
        if isinstance(given, str):
            unit = parse_bunit(given)
        if unit is None:
            raise InputError(f"unit={given!r} is not a unit. Give one such as 'adu' or 'MJy/sr'.")
        return unit
    if not header.get("BUNIT") and (archive := find_archive(header)).unit:
        notes.add(f"The unit is taken to be {archive.unit}, as in the frames of {archive.name}.")
        return parse_bunit(archive.unit)
    if (unit := parse_bunit(header.get("BUNIT"))) is None:
        notes.warn(
            f"BUNIT = {header['BUNIT']!r} is not a known unit, so fluxes have none. "
            "Name the unit with unit=."
        )
    return unit


def trusted_gain(
    image: StoredImage, header: fits.Header, unit: u.UnitBase | None, notes: Notes
) -> float | None:
    """Return the electrons per unit of the data, if the data are still in counts."""
    if _is_among(unit, _ELECTRONS):
        return 1.0
    # In ESO's headers GAIN is the inverse, but it has a longer keyword and is never matched.
    if (found := first_positive(header, GAIN_CARDS)) is None:
        return None
    key, gain = found
    if key == "GAINA" and (other := first_positive(header, ("GAINB",))):
        key, gain = "mean of GAINA and GAINB", (gain + other[1]) / 2
    if unit == u.dimensionless_unscaled and not image.is_raw_counts:
        reason = "no unit says that the data are counts; if they are, give unit='adu'"
    elif not _is_among(unit, (*_COUNTS, u.dimensionless_unscaled)):
        reason = "the data are not in counts"
    elif image.is_raw_counts and gain > _MAX_DETECTOR_GAIN:
        reason = "it looks like a camera setting, not electrons per count"
    else:
        return gain
    notes.add(f"The header's {key} of {gain:g} is not used: {reason}.")
    return None


def saturated_pixels(
    data: Array,
    image: StoredImage,
    header: fits.Header,
    unit: u.UnitBase | None,
    level: float | None,
    notes: Notes,
) -> Array:
    """Return where the data reach the user's level, or else the header's or their type's."""
    if level is None:
        level = image.ceiling
        stated = [value for key in SATURATION_CARDS if (value := number(header, key) or 0) > 0]
        # Like a gain, the level outlives a calibration or a stacking that has made it wrong.
        if stated and image.softening:
            notes.add(f"The header's saturation level of {min(stated):g} is not used in a stack.")
        elif stated and _is_among(unit, _DETECTED):
            if np.mean(data >= min(stated)) < 0.5:
                level = min(level, *stated)
            else:
                notes.warn(
                    f"Most pixels exceed the header's saturation level of {min(stated):g}, "
                    "so it is not used. Give the true level with saturation=."
                )
    saturated = np.isfinite(data) & (data >= level)
    if count := np.count_nonzero(saturated):
        notes.add(f"Saturated pixels, at {level:g} or more, are masked: {count} of them.")
    return saturated


def is_detector_unit(unit: u.UnitBase | None) -> bool:
    """Tell whether the data are counts or electrons, or a rate of them, and so not calibrated."""
    return unit is not None and (_is_among(unit, _DETECTED) or _is_among(unit * u.s, _DETECTED))


def _is_among(unit: u.UnitBase | None, units: tuple[u.UnitBase, ...]) -> bool:
    return isinstance(unit, u.UnitBase) and (unit in units or unit * u.pix in units)
