"""The whole result, or its catalogue alone, as a FITS file."""

import textwrap
from collections.abc import Iterator
from importlib import metadata
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.nddata import NDData

from magain._records import ResultRecord
from magain.io.products import layout
from magain.io.products.fits_components import components_to_hdus
from magain.io.products.fits_document import document_to_hdu
from magain.io.products.fits_image import image_to_hdus
from magain.io.products.fits_posterior import covariance_to_hdu, draws_to_hdus
from magain.io.products.fits_psf import psf_to_hdu
from magain.io.products.fits_table import table_to_hdu
from magain.io.products.fits_wcs import ERROR_CARD, WCSStore
from magain.io.products.provenance import creator, provenance
from magain.io.products.spelling import to_ascii, to_json
from magain.machine.atomic import atomic_file


def write_result(result: ResultRecord, path: str, *, overwrite: bool = False) -> None:
    """Write the images, the PSF, the tables and the settings, each in a named extension."""
    with atomic_file(path, overwrite=overwrite) as file:
        hdus, records = fits.HDUList(_primary(result)), []
        for (first, *companions), record in _extensions(result):
            hdus.extend([first, *companions])
            records.append({"name": first.name, "version": first.ver, **record})
            records.extend({"name": hdu.name, "version": hdu.ver} for hdu in companions)
        hdus.append(_metadata(result, records))
        header = hdus[0].header
        header.insert("CREATOR", (layout.FORMAT_CARD, layout.FORMAT_VERSION, "result format"))
        hdus.writeto(file, checksum=True)


def write_fits_catalog(result: ResultRecord, path: str, *, overwrite: bool = False) -> None:
    """Write the catalogue as the file's only extension."""
    with atomic_file(path, overwrite=overwrite) as file:
        catalog, _ = table_to_hdu(result.catalog, "CATALOG")
        fits.HDUList([_primary(result), catalog]).writeto(file, checksum=True)


def _extensions(result: ResultRecord) -> Iterator[tuple[list[Any], dict[str, Any]]]:
    """Yield each object's extensions and record. DS9 shows the first."""
    store = WCSStore()
    for name in *layout.FINE_IMAGES, *layout.FRAME_IMAGES:
        for version, image in _numbered(getattr(result, name)):
            yield image_to_hdus(image, name.upper(), version, store)
    fine = result.background
    accuracy = {key: fine.meta[key] for key in [ERROR_CARD] if key in fine.meta}
    smoothing = NDData(result.smoothing, wcs=fine.wcs, meta=accuracy)
    yield image_to_hdus(smoothing, "SMOOTHING", 1, store)
    for version, psf in _numbered(result.psf):
        hdu, record = psf_to_hdu(psf, version)
        yield [hdu], record
    for name in layout.TABLES:
        if (rows := getattr(result, name)) is not None:
            hdu, record = table_to_hdu(rows, name.upper())
            yield [hdu], record
    yield from components_to_hdus(result.components)
    if result.flux_covariance is not None:
        hdu, record = covariance_to_hdu(result.flux_covariance, result.catalog["flux_fit"].unit)
        yield [hdu], record
    if result.draws is not None:
        yield from draws_to_hdus(result.draws)
    for table in store.tables:
        yield [table], {}


def _numbered(value: Any) -> list[tuple[int, Any]]:
    """Pair each frame's item with its EXTVER. A frame that has none leaves a gap."""
    items = value if isinstance(value, list) else [value]
    return [(version, item) for version, item in enumerate(items, 1) if item is not None]


def _primary(result: ResultRecord) -> fits.PrimaryHDU:
    """Return a summary for people; the reader takes the exact values from the metadata."""
    hdu = fits.PrimaryHDU()
    header = hdu.header
    header["CREATOR"] = creator()
    header["MCSVERS"] = metadata.version("magain"), "version of magain"
    header["CONVERGE"] = bool(result.converged), "whether the fit came to rest"
    if np.isfinite(result.reduced_chi2):
        header["REDCHI2"] = result.reduced_chi2, "mean squared normalised residual"
    if np.isfinite(result.normalization_err):
        header["NORMERR"] = result.normalization_err, "relative error that all fluxes share"
    settings = [f"{name} = {to_json(value)}" for name, value in result.settings.items()]
    for key, texts in ("COMMENT", result.notes), ("HISTORY", settings):
        for text in texts:
            for line in textwrap.wrap(to_ascii(text), 72, subsequent_indent="  ", max_lines=20):
                header[key] = line
    return hdu


def _metadata(result: ResultRecord, records: list[dict[str, Any]]) -> fits.BinTableHDU:
    per_frame = {
        name: getattr(result, name) for name in (*layout.FRAME_IMAGES, "psf", *layout.FRAME_NUMBERS)
    }
    document = {
        **provenance(result),
        **{name: per_frame[name] for name in layout.FRAME_NUMBERS},
        **{name: value for name in layout.OFFSETS if (value := getattr(result, name)) is not None},
        "lists": {name: len(item) for name, item in per_frame.items() if isinstance(item, list)},
        "skipped": {
            name: [index for index, item in enumerate(per_frame[name]) if item is None]
            for name in layout.FRAME_NUMBERS
            if isinstance(per_frame[name], list)
        },
        "extensions": records,
    }
    return document_to_hdu(document)
