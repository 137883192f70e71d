"""A table as a FITS extension, and the record of what FITS has no place for."""

from typing import Any

import numpy as np
from astropy.io import fits
from astropy.table import MaskedColumn, QTable, Table

from magain.io.products.columns import plain_column
from magain.io.products.spelling import exact_unit, from_ascii, parse_unit, standard_unit, to_ascii


def table_to_hdu(table: QTable, name: str) -> tuple[fits.BinTableHDU, dict[str, Any]]:
    """Return an extension that any program can read, and the record that makes it exact."""
    columns = [plain_column(table, name) for name in table.colnames]
    arrays = {
        to_ascii(column.name): (
            np.array([to_ascii(text) for text in column.values], dtype=str)
            if column.is_text
            else column.values
        )
        for column in columns
    }
    hdu = fits.table_to_hdu(Table(arrays))
    hdu.name = name
    for stored, column in zip(hdu.columns, columns, strict=True):
        if column.unit is not None and (unit := standard_unit(column.unit, "fits")):
            stored.unit = to_ascii(unit)
        if column.mask.any() and column.values.dtype.kind == "i":
            stored.null = column.null
    for number, column in enumerate(columns, 1):
        for key, text in ("TCOMM", column.description), ("TUCD", column.ucd):
            if text:
                hdu.header[f"{key}{number}"] = to_ascii(text)[:60]
    if "ra" in table.colnames:
        hdu.header["RADESYS"] = "ICRS"
    records = [
        {
            "name": column.name,
            "dtype": "str" if (dtype := table[column.name].dtype).kind in "SUO" else dtype.name,
            "unit": None if column.unit is None else exact_unit(column.unit),
            "description": column.description,
            "format": column.format,
            "masked": np.flatnonzero(column.mask),
        }
        for column in columns
    ]
    return hdu, {"columns": records, "meta": table.meta}


def table_from_hdu(hdu: fits.BinTableHDU, record: dict[str, Any]) -> QTable:
    """Undo `table_to_hdu`."""
    table = QTable(meta=record["meta"])
    for column in record["columns"]:
        values = hdu.data[to_ascii(column["name"])]
        if values.dtype.kind in "SU":
            missing = "" if column["dtype"] == "str" else 0
            values = [from_ascii(text) or missing for text in values]
        values = np.array(values, dtype=column["dtype"])
        unit = parse_unit(column["unit"])
        if column["masked"]:
            values = MaskedColumn(values, unit=unit)
            values[column["masked"]] = np.ma.masked
        elif unit is not None:
            values = values << unit
        table[column["name"]] = values
        info = table[column["name"]].info
        info.description, info.format = column["description"], column["format"]
    return table
