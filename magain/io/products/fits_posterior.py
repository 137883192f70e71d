"""The fluxes' covariance and the posterior's draws as FITS extensions."""

from collections.abc import Iterator
from dataclasses import fields
from typing import Any

import astropy.units as u
import numpy as np
from astropy.io import fits
from astropy.table import QTable
from scipy import sparse

from magain._records import PosteriorDraws
from magain.io.products import layout
from magain.io.products.fits_image import native_values
from magain.io.products.fits_table import table_from_hdu, table_to_hdu
from magain.io.products.spelling import exact_unit, parse_unit, standard_unit, to_ascii


def covariance_to_hdu(covariance: Any, flux_unit: Any) -> tuple[fits.BinTableHDU, dict[str, Any]]:
    """Return a table with a row for each entry that is stored, in both triangles."""
    entries = sparse.coo_array(covariance)
    table = QTable(
        {"row": entries.row, "column": entries.col, "covariance": entries.data << flux_unit**2},
        meta={"sources": entries.shape[0]},
    )
    return table_to_hdu(table, layout.FLUX_COVARIANCE)


def covariance_from_hdu(hdu: fits.BinTableHDU, record: dict[str, Any]) -> Any:
    """Undo `covariance_to_hdu`."""
    table = table_from_hdu(hdu, record)
    values, rows, columns = (np.asarray(table[name]) for name in ("covariance", "row", "column"))
    return sparse.csr_array((values, (rows, columns)), shape=(table.meta["sources"],) * 2)


def draws_to_hdus(draws: PosteriorDraws) -> Iterator[tuple[list[Any], dict[str, Any]]]:
    """Yield an image for each of the arrays, and its record."""
    for field in fields(draws):
        if (values := getattr(draws, field.name)) is None:
            continue
        # A copy, since Astropy swaps an array's bytes in place while it writes.
        hdu = fits.ImageHDU(np.array(values, order="C"), name=_extension_of(field.name), ver=1)
        unit = values.unit if isinstance(values, u.Quantity) else None
        if unit is not None:
            hdu.header["BUNIT"] = to_ascii(standard_unit(unit, "fits"))
        yield [hdu], {"unit": None if unit is None else exact_unit(unit)}


def draws_from_hdus(stored: layout.Stored) -> PosteriorDraws | None:
    """Undo `draws_to_hdus`."""
    arrays = {}
    for field in fields(PosteriorDraws):
        if (key := (_extension_of(field.name), 1)) in stored:
            hdu, record = stored[key]
            values = native_values(hdu) if all(hdu.shape) else np.empty(hdu.shape)
            unit = parse_unit(record["unit"])
            arrays[field.name] = values if unit is None else values << unit
    return PosteriorDraws(**arrays) if arrays else None


def _extension_of(name: str) -> str:
    return f"DRAWS_{name.upper()}"
