"""A measured PSF and its diagnostics as a FITS file, laid out as the result is."""

from typing import Any

import astropy.units as u
import numpy as np
from astropy.io import fits

from magain._records import PSFRecord
from magain.exceptions import InputError
from magain.io.fits.file import StoredImage, open_images, reporting_damage
from magain.io.products import layout
from magain.io.products.fits_document import document_from_hdu, document_to_hdu
from magain.io.products.fits_image import native_values
from magain.io.products.fits_psf import psf_from_hdu, psf_to_hdu
from magain.io.products.fits_table import table_from_hdu, table_to_hdu
from magain.io.products.provenance import creator
from magain.machine.atomic import atomic_file

#: Raise this only for a change that an earlier reader would misread.
_FORMAT_VERSION = 1
_FORMAT_CARD = "MCSPSFMT"
_NUMBERS = "fwhm", "fwhm_error", "ellipticity"


def write_psf_result(result: PSFRecord, path: str, *, overwrite: bool = False) -> None:
    """Write the PSF, the stars and their residuals, each in a named extension."""
    with atomic_file(path, overwrite=overwrite) as file:
        primary = fits.PrimaryHDU()
        primary.header[_FORMAT_CARD] = _FORMAT_VERSION, "measured PSF's format"
        primary.header["CREATOR"] = creator()
        parts = [
            psf_to_hdu(result.psf, 1),
            table_to_hdu(result.stars, "STARS"),
            (fits.ImageHDU(np.array(result.residuals), name="RESIDUALS"), {}),
        ]
        document = {
            "creator": creator(),
            **{name: getattr(result, name) for name in (*_NUMBERS, *layout.NORMALIZATION)},
            "angle": result.angle.to_value(u.deg),
            "notes": result.notes,
            "extensions": [{"name": hdu.name, "version": hdu.ver, **rest} for hdu, rest in parts],
        }
        hdus = fits.HDUList([primary, *(hdu for hdu, _ in parts), document_to_hdu(document)])
        hdus.writeto(file, checksum=True)


def read_psf_result(kind: type[PSFRecord], path: str) -> PSFRecord:
    """Undo `write_psf_result`."""
    with open_images(path) as images, reporting_damage(images[0].path):
        hdus = images[0].hdus
        if _FORMAT_CARD not in hdus[0].header:
            raise InputError(
                f"'{path}' is not a PSF that magain measured: it has no {_FORMAT_CARD} card. "
                "Read any other PSF with magain.read_psf."
            )
        document = _checked_document(images[0])
        return kind(
            psf=psf_from_hdu(hdus["PSF"], _record(document, hdus["PSF"])),
            stars=table_from_hdu(hdus["STARS"], _record(document, hdus["STARS"])),
            residuals=native_values(hdus["RESIDUALS"]),
            angle=document["angle"] * u.deg,
            notes=tuple(document["notes"]),
            **{name: np.inf if document[name] is None else document[name] for name in _NUMBERS},
            **{key: document[key] for key in layout.NORMALIZATION if document.get(key) is not None},
        )


def is_own_psf(image: StoredImage) -> bool:
    """Tell whether this is the PSF in a file of magain's: a measured one, or a result's."""
    cards = _FORMAT_CARD, layout.FORMAT_CARD
    return image.name == "PSF" and any(card in image.hdus[0].header for card in cards)


def read_own_psf(image: StoredImage) -> Any:
    """Return such a PSF as it was written, a grid included."""
    with reporting_damage(image.path):
        hdu = image.hdus[image.index]
        return psf_from_hdu(hdu, _record(_checked_document(image), hdu))


def _checked_document(image: StoredImage) -> dict[str, Any]:
    hdus = image.hdus
    for card, newest in (
        (_FORMAT_CARD, _FORMAT_VERSION),
        (layout.FORMAT_CARD, layout.FORMAT_VERSION),
    ):
        if (version := hdus[0].header.get(card, newest)) > newest:
            raise InputError(
                f"'{image.path}' is in format {version}, and this magain reads up to format "
                f"{newest}. Upgrade magain to read it."
            )
    for hdu in hdus:
        if hdu.verify_datasum() == 0:
            raise ValueError(f"the data of {hdu.name} do not match their DATASUM")
    return document_from_hdu(hdus[layout.METADATA])


def _record(document: dict[str, Any], hdu: Any) -> dict[str, Any]:
    records = {(each["name"], each["version"]): each for each in document["extensions"]}
    return records[hdu.name, hdu.ver]
