"""An `~astropy.nddata.NDData` as FITS extensions: its values, its mask and its uncertainty."""

import warnings
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.nddata import InverseVariance, NDData, StdDevUncertainty, VarianceUncertainty

from magain.io.products.fits_wcs import ERROR_CARD, WCSStore, read_wcs, state_error
from magain.io.products.spelling import parse_unit, standard_unit, to_ascii
from magain.solver.problem import Array

_UNCERTAINTIES = {
    kind.__name__: kind for kind in (StdDevUncertainty, VarianceUncertainty, InverseVariance)
}


def image_to_hdus(
    image: NDData, name: str, version: int, store: WCSStore
) -> tuple[list[fits.ImageHDU], dict[str, Any]]:
    """Return the extensions, each with the WCS, and the record of the rest."""
    shape = image.data.shape
    cards = store.cards(image.wcs, shape)
    if ERROR_CARD in image.meta and ERROR_CARD not in cards:  # it was fitted for an earlier file
        state_error(cards, image.meta[ERROR_CARD])

    def extension(suffix: str, values: Array, unit: Any) -> fits.ImageHDU:
        # A copy, since Astropy swaps an array's bytes in place while it writes.
        values = np.array(np.broadcast_to(values, shape), order="C")
        hdu = fits.ImageHDU(values, cards, name=name + suffix, ver=version)
        if unit is not None:
            hdu.header["BUNIT"] = to_ascii(standard_unit(unit, "fits"))
        return hdu

    hdus = [extension("", image.data, image.unit)]
    if image.mask is not None:
        hdus.append(extension("_MASK", np.asarray(image.mask, dtype=bool).view(np.uint8), None))
    if (uncertainty := image.uncertainty) is not None:
        if type(uncertainty) not in _UNCERTAINTIES.values():
            uncertainty = uncertainty.represent_as(StdDevUncertainty)
        hdus.append(extension("_UNCERT", uncertainty.array, uncertainty.unit))
        hdus[-1].header["UTYPE"] = type(uncertainty).__name__
    if not isinstance(image.meta, fits.Header):
        return hdus, {"meta": image.meta}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fits.verify.VerifyWarning)  # the instrument's odd cards
        return hdus, {"header": image.meta.copy().tostring(endcard=False, padding=False)}


def image_from_hdus(hdus: fits.HDUList, hdu: fits.ImageHDU, record: dict[str, Any]) -> NDData:
    """Undo `image_to_hdus`, given the extension with the values."""
    mask = uncertainty = None
    if (key := (f"{hdu.name}_MASK", hdu.ver)) in hdus:
        mask = hdus[key].data != 0
    if (key := (f"{hdu.name}_UNCERT", hdu.ver)) in hdus:
        header = hdus[key].header
        kind = _UNCERTAINTIES[header["UTYPE"]]
        uncertainty = kind(native_values(hdus[key]), unit=parse_unit(header.get("BUNIT")))
    meta = fits.Header.fromstring(record["header"]) if "header" in record else record["meta"]
    if ERROR_CARD in hdu.header:
        meta[ERROR_CARD] = hdu.header[ERROR_CARD]
    return NDData(
        native_values(hdu),
        uncertainty=uncertainty,
        mask=mask,
        wcs=read_wcs(hdu.header, hdus),
        meta=meta,
        unit=parse_unit(hdu.header.get("BUNIT")),
    )


def native_values(hdu: fits.ImageHDU) -> Array:
    """Return a copy of the data, in this machine's byte order."""
    return hdu.data.astype(hdu.data.dtype.newbyteorder("="))
