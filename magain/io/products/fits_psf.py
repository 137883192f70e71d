"""A photutils PSF model as a FITS extension."""

from typing import Any

import numpy as np
from astropy.io import fits
from astropy.nddata import NDData
from photutils.psf import GriddedPSFModel, ImagePSF

from magain.exceptions import InputError
from magain.io.products.fits_image import native_values


def psf_to_hdu(psf: Any, version: int) -> tuple[fits.ImageHDU, dict[str, Any]]:
    """Return an image, or a cube for a gridded model, and the record of the rest."""
    if isinstance(psf, GriddedPSFModel):
        record = {"kind": "gridded", "grid_xypos": psf.grid_xypos}
    elif isinstance(psf, ImagePSF):
        record = {"kind": "image", "origin": psf.origin}
    else:
        raise InputError(
            f"The result's PSF is a {type(psf).__name__}, which the file cannot hold. "
            "Replace it with an ImagePSF or a GriddedPSFModel."
        )
    along_y, along_x = map(int, psf.oversampling)
    record |= {
        "oversampling": [along_y, along_x],
        "parameters": dict(zip(psf.param_names, psf.parameters, strict=True)),
        "fill_value": None if psf.fill_value is None else repr(float(psf.fill_value)),
    }
    hdu = fits.ImageHDU(np.array(psf.data), name="PSF", ver=version)
    if along_x == along_y:
        hdu.header["OVERSAMP"] = along_x, "samples along a data pixel"
    return hdu, record


def psf_from_hdu(hdu: fits.ImageHDU, record: dict[str, Any]) -> Any:
    """Undo `psf_to_hdu`."""
    samples, oversampling = native_values(hdu), tuple(record["oversampling"])
    fill_value = None if record["fill_value"] is None else float(record["fill_value"])
    common = {"fill_value": fill_value, **record["parameters"]}
    if record["kind"] == "image":
        return ImagePSF(samples, origin=record["origin"], oversampling=oversampling, **common)
    grid = {"grid_xypos": [tuple(xy) for xy in record["grid_xypos"]], "oversampling": oversampling}
    return GriddedPSFModel(NDData(samples, meta=grid), **common)
