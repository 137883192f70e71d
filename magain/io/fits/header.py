"""A frame's header: its cards merged with the primary's, and its WCS."""

import re
from contextlib import suppress

import numpy as np
from astropy.io import fits
from astropy.wcs import WCS

from magain.inputs.archives import RESAMPLED, has_mark
from magain.io.fits.file import StoredImage
from magain.io.fits.notes import Notes

#: Cards on how the pixels were stored, or on an earlier reading.
_STORAGE = re.compile(
    r"SIMPLE|XTENSION|BITPIX|NAXIS\d*|EXTEND|[PG]COUNT|BSCALE|BZERO|Z?BLANK|CHECKSUM|DATASUM"
    r"|INHERIT|NEXTEND|EXT(NAME|VER|TYPE)|BSOFTEN|BOFFSET|MCS(GAIN|X0|Y0|NX|NY|SUB.*|NOTE\d+)|"
)
#: Cards that tie the pixel grid to the sky.
_GEOMETRY = re.compile(
    r"(WCSAXES|(CTYPE|CUNIT|CRVAL|CRPIX|CDELT|CROTA)\d|(CD|PC|PV|PS)\d_\d+|L(ON|AT)POLE)[A-Z]?"
    r"|(PC|CD)\d{6}|[AB]P?_(ORDER|DMAX|\d+_\d+)|(CPDIS|CPERR|D2IMDIS|D2IMERR)\d|(DP|D2IM)\d(\..*)?"
    r"|AXISCORR|D2IMEXT|D2IMERR|CNPIX\d|AMD[XY]\d+|PPO\d|PLT(RA[HMS]|DEC(SN|[DMS]))"
)


def merged_header(image: StoredImage) -> fits.Header:
    """Return the image's cards, and those of the primary header that apply to it."""
    cards = _readable_cards(image.header)
    if image.index:
        own = {card.keyword for card in cards} - {"COMMENT", "HISTORY"}
        primary = image.hdus[0]
        describes_itself = bool(primary.shape)
        inherited = [
            card
            for card in _readable_cards(primary.header)
            if card.keyword not in own
            and not (describes_itself and card.keyword == "BUNIT")
            and not ((describes_itself or "CTYPE1" in own) and _GEOMETRY.fullmatch(card.keyword))
        ]
        cards = inherited + cards
    return fits.Header(cards)


def without_geometry(header: fits.Header) -> fits.Header:
    """Drop the WCS cards, which a cut-out would make wrong."""
    return fits.Header([card for card in header.cards if not _GEOMETRY.fullmatch(card.keyword)])


def number(header: fits.Header, key: str) -> float | None:
    """Return a card's value if it is a finite number, even one in quotes."""
    value = header.get(key)
    with suppress(TypeError, ValueError):
        if not isinstance(value, bool) and np.isfinite(float(value)):
            return float(value)
    return None


def first_positive(header: fits.Header, keys: tuple[str, ...]) -> tuple[str, float] | None:
    """Return the first of these cards that holds a positive number, and that number."""
    for key in keys:
        if (value := number(header, key)) is not None and value > 0:
            return key, value
    return None


def read_wcs(image: StoredImage, header: fits.Header, notes: Notes) -> WCS | None:
    """Return the celestial WCS of a plane of the image, if it has a usable one."""
    lengths = image.hdus[image.index].shape[::-1]
    axes = [axis for axis, length in enumerate(lengths, 1) if length != 1][:2]
    is_plate = "PLTRAH" in header
    if not is_plate and not any(f"CTYPE{axis}" in header for axis in axes):
        return None
    header = header.copy()
    header["NAXIS"] = len(lengths)
    try:
        wcs = WCS(header, image.hdus, naxis=axes)
        wcs.wcs.set()
        if not wcs.has_celestial:
            return None
        _check_cards(header, is_plate)
        if wcs.sip and "-SIP" not in wcs.wcs.ctype[0] and has_mark(header, RESAMPLED):
            wcs.sip = None  # Astropy would apply it
            notes.add("The SIP terms are not used: they are left from before the resampling.")
        wcs.pixel_shape = image.shape[:-3:-1]
    except Exception as error:  # the pixels are still good, whatever wcslib raises
        cause = (str(error).strip() or type(error).__name__).splitlines()[-1].rstrip(".")
        notes.warn(
            f"The WCS of {image} is unusable ({cause}), so there are no sky positions. "
            "Repair the header to have them."
        )
        return None
    return wcs


def set_subarray(image: StoredImage, header: fits.Header) -> None:
    """Record where the file lies on its detector, if JWST's or IRAF's cards say it is a part."""
    for axis, name in enumerate("XY", 1):
        if (start := number(header, f"SUBSTRT{axis}")) is not None:
            first = start - 1
        elif number(header, f"LTM{axis}_{axis}") in (None, 1):
            first = -(number(header, f"LTV{axis}") or 0)
        else:  # binned pixels are not the detector's
            first = 0
        # A cut-out that was saved keeps the cards of the file that it came from.
        if first := round(first + (number(image.header, f"MCS{name}0") or 0)):
            header[f"MCSSUB{name}"] = first, "The file's first pixel on the detector, from 0"
            header["MCSSUBNY"], header["MCSSUBNX"] = image.shape[-2:]


def _check_cards(header: fits.Header, is_plate: bool) -> None:
    """Raise where wcslib would put a default in place of a missing or garbled number."""
    keys = [key for key in header if re.fullmatch(r"(CRVAL|CRPIX|CDELT)\d|(CD|PC)\d_\d", key)]
    for key in keys:
        if type(header[key]) not in (int, float):
            raise ValueError(f"{key} is not a number")
    if not is_plate and not any(key.startswith(("CD", "PC")) for key in keys):
        raise ValueError("it has no pixel scale")


def _readable_cards(header: fits.Header) -> list[fits.Card]:
    cards = []
    for card in header.copy().cards:
        with suppress(fits.VerifyError, ValueError):
            card.verify("silentfix+exception")
            if not _STORAGE.fullmatch(card.keyword) and card.value is not fits.card.UNDEFINED:
                cards.append(fits.Card.fromstring(card.image))
    return cards
