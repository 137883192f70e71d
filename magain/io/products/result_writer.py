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
        hdus, store = fits.HDUList(_primary(result)), WCSStore()
        document = _append(hdus, result, store, "")
        for number, (label, band) in enumerate(result.bands.items(), 1):
            is_own, prefix = label == result.settings["band"], layout.BAND_PREFIX.format(number)
            stored = None if is_own else _append(hdus, band, store, prefix)
            document.setdefault("bands", {})[label] = stored
        document["extensions"] += ({"name": hdu.name, "version": hdu.ver} for hdu in store.tables)
        hdus.extend([*store.tables, document_to_hdu(document)])
        header = hdus[0].header
        header.insert("CREATOR", (layout.FORMAT_CARD, layout.FORMAT_VERSION, "result format"))
        hdus.writeto(file, checksum=True)


def write_fits_catalog(result: ResultRecord, path: str, *, overwrite: bool = False) -> None:
    """Write the catalogue as the file's only extension."""
    with atomic_file(path, overwrite=overwrite) as file:
        catalog, _ = table_to_hdu(result.catalog, "CATALOG")
        fits.HDUList([_primary(result), catalog]).writeto(file, checksum=True)


def _append(
    hdus: fits.HDUList, result: ResultRecord, store: WCSStore, prefix: str
) -> dict[str, Any]:
    """Add the extensions of one band, and return its metadata."""
    records = []
    for (first, *companions), record in _extensions(result, store):
        for hdu in first, *companions:
            hdu.name = prefix + hdu.name
            if "band" in result.settings:
                hdu.header["BAND"] = to_ascii(result.settings["band"])
            hdus.append(hdu)
            records.append(
                {"name": hdu.name, "version": hdu.ver, **(record if hdu is first else {})}
            )
    return _metadata(result, records)


def _extensions(
    result: ResultRecord, store: WCSStore
) -> Iterator[tuple[list[Any], dict[str, Any]]]:
    """Yield each object's extensions and record. DS9 shows the first."""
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


def _metadata(result: ResultRecord, records: list[dict[str, Any]]) -> dict[str, Any]:
    per_frame = {
        name: getattr(result, name) for name in (*layout.FRAME_IMAGES, "psf", *layout.FRAME_NUMBERS)
    }
    return {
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
