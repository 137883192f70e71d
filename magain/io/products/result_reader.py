"""A result from its FITS file."""

import gzip
import os
import warnings
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.utils.exceptions import AstropyWarning

from magain._records import ResultRecord
from magain.exceptions import InputError
from magain.io.fits.check import BLOCK, checked_counts
from magain.io.products import layout
from magain.io.products.fits_components import components_from_hdus
from magain.io.products.fits_document import document_from_hdu
from magain.io.products.fits_image import image_from_hdus
from magain.io.products.fits_posterior import covariance_from_hdu, draws_from_hdus
from magain.io.products.fits_psf import psf_from_hdu
from magain.io.products.fits_table import table_from_hdu


def read_result(kind: type[ResultRecord], source: Any) -> ResultRecord:
    """Read a result that this or any earlier version of magain wrote."""
    with ExitStack() as stack:
        # Astropy's registry hands over an open file if it had to identify the format.
        is_path = isinstance(source, str | os.PathLike)
        name = source if is_path else getattr(source, "name", "the file")
        try:
            file = stack.enter_context(Path(source).expanduser().open("rb")) if is_path else source
        except OSError as error:
            raise InputError(f"Cannot open '{name}': {error.strerror}. Check the name.") from error
        stack.enter_context(warnings.catch_warnings())
        warnings.simplefilter("ignore", AstropyWarning)  # damage is found and named below
        try:
            return _to_result(kind, stack.enter_context(_open_checked(file, name)))
        except (InputError, MemoryError):
            raise
        except Exception as error:  # Astropy raises nearly every kind on a damaged file
            raise _damaged(name, " ".join(f"{type(error).__name__}: {error}".split())) from error


def _damaged(name: Any, cause: str) -> InputError:
    return InputError(
        f"'{name}' is truncated or damaged ({cause}). Copy it again, or repeat the deconvolution."
    )


def _open_checked(file: Any, name: Any) -> fits.HDUList:
    file.seek(0)
    is_packed = file.read(2) == b"\x1f\x8b"
    file.seek(0)
    if is_packed:
        file = gzip.GzipFile(fileobj=file, mode="rb")
    if file.read(6) != b"SIMPLE":
        raise InputError(
            f"'{name}' is not a FITS file. Only the FITS result reads back as a result; "
            "read a catalogue with astropy.table.QTable.read."
        )
    file.seek(0)
    _check_version(fits.Header.fromfile(file), name)
    if file.seek(0, os.SEEK_END) % BLOCK:  # this also checks a gzip stream to its end
        raise _damaged(name, "it ends within a FITS block")
    hdus = fits.open(checked_counts(file), memmap=False, lazy_load_hdus=False)
    if layout.METADATA not in hdus:
        raise _damaged(name, f"it has no {layout.METADATA} extension")
    for hdu in hdus:
        # Not CHECKSUM: a header that someone has annotated is no damage.
        if hdu.verify_datasum() == 0:
            raise _damaged(name, f"the data of {hdu.name} do not match their DATASUM")
    return hdus


def _check_version(header: fits.Header, name: Any) -> None:
    version = header.get(layout.FORMAT_CARD)
    if version is None:
        raise InputError(
            f"'{name}' is not a magain result: it has no {layout.FORMAT_CARD} card. Read an image "
            "with magain.read_frame, and a catalogue with astropy.table.QTable.read."
        )
    if type(version) is not int or version < 1:
        raise _damaged(name, f"{layout.FORMAT_CARD} is {version!r}")
    if version > layout.FORMAT_VERSION:
        raise InputError(
            f"'{name}' is in result format {version}, from {header.get('CREATOR', 'magain')}, and "
            f"this magain reads up to format {layout.FORMAT_VERSION}. Upgrade magain to read it."
        )


def _to_result(kind: type[ResultRecord], hdus: fits.HDUList) -> ResultRecord:
    document = document_from_hdu(hdus[layout.METADATA])
    result, bands = _to_band(kind, hdus, document, ""), {}
    for number, (label, own) in enumerate(document.get("bands", {}).items(), 1):
        prefix = layout.BAND_PREFIX.format(number)
        bands[label] = result if own is None else _to_band(kind, hdus, own, prefix)
    return replace(result, bands=bands)


def _to_band(
    kind: type[ResultRecord], hdus: fits.HDUList, document: dict[str, Any], prefix: str
) -> ResultRecord:
    lists = document["lists"]
    # Looking every one up finds any that was removed, such as a mask.
    stored = {
        (each["name"].removeprefix(prefix), each["version"]): (
            hdus[each["name"], each["version"]],
            each,
        )
        for each in document["extensions"]
    }

    def objects(name: str, convert: Callable[..., Any]) -> Any:
        keys = [(name.upper(), index + 1) for index in range(lists.get(name, 1))]
        items = [convert(*stored[key]) if key in stored else None for key in keys]
        return items if name in lists else items[0]

    def numbers(name: str) -> Any:
        value = document[name]
        if name not in lists:
            return _numbers(value)
        skipped = document.get("skipped", {}).get(name, [])
        return [None if index in skipped else _numbers(item) for index, item in enumerate(value)]

    image = partial(image_from_hdus, hdus)
    smoothing = objects("smoothing", image)
    tables = {name: objects(name, table_from_hdu) for name in layout.TABLES}
    optional = *layout.OFFSETS, *layout.NORMALIZATION
    return kind(
        psf=objects("psf", psf_from_hdu),
        smoothing=smoothing.data << smoothing.unit,
        converged=document["converged"],
        reduced_chi2=numbers("reduced_chi2"),
        notes=tuple(document["notes"]),
        settings=document["settings"],
        components=components_from_hdus(tables["component_table"], stored),
        flux_covariance=objects("flux_covariance", covariance_from_hdu),
        draws=draws_from_hdus(stored),
        **{name: objects(name, image) for name in (*layout.FINE_IMAGES, *layout.FRAME_IMAGES)},
        **tables,
        **{name: numbers(name) for name in optional if name in document},
        **{name: numbers(name) for name in layout.FRAME_NUMBERS},
    )


def _numbers(value: Any) -> Any:
    """Return a number or a tuple of them; JSON has null for NaN."""
    if isinstance(value, list):
        return tuple(_numbers(item) for item in value)
    return np.nan if value is None else value
