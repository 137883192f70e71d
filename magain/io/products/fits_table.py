"""A table as a FITS extension, and the record of what FITS has no place for."""

from typing import Any

import numpy as np
from astropy.io import fits
from astropy.table import MaskedColumn, QTable, Table
from astropy.time import Time

from magain.io.products.columns import plain_column
from magain.io.products.spelling import exact_unit, from_ascii, parse_unit, standard_unit, to_ascii
from magain.solver.problem import Array

_MJD_ZERO = 2400000.5
#: Under a mask: a date that converts to any time scale without a warning.
_PLACEHOLDER_MJD = 51544.0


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
    if scales := {column.time_scale for column in columns} - {None}:
        hdu.header["MJDREF"] = 0.0, "times are MJD"
        if len(scales) == 1:
            hdu.header["TIMESYS"] = str(*scales).upper()
    records = [
        {
            "name": column.name,
            "dtype": _dtype(table[column.name]),
            "unit": None if column.unit is None else exact_unit(column.unit),
            "description": column.description,
            "format": column.format,
            "masked": np.flatnonzero(column.mask),
            **_time_record(table[column.name], column.values),
        }
        for column in columns
    ]
    return hdu, {"columns": records, "meta": table.meta}


def _dtype(column: Any) -> str:
    if isinstance(column, Time):
        return "float64"
    return "str" if column.dtype.kind in "SUO" else column.dtype.name


def _time_record(column: Any, days: Array) -> dict[str, Any]:
    """Keep what an MJD lacks: one float resolves only a microsecond."""
    if not isinstance(column, Time):
        return {}
    time = column.unmasked
    whole = np.floor(days)
    remainder = (time.jd1 - _MJD_ZERO - whole - (days - whole)) + time.jd2
    return {"time": {"scale": time.scale, "format": time.format, "remainder": remainder}}


def _times(days: Array, record: dict[str, Any]) -> Time:
    remainder = np.array(record["remainder"], dtype=float)
    unknown = np.isnan(days)
    days, remainder = np.where(unknown, _PLACEHOLDER_MJD, days), np.nan_to_num(remainder)
    time = Time(days, remainder, format="mjd", scale=record["scale"])
    time.format = record["format"]
    if unknown.any():
        time[unknown] = np.ma.masked
    return time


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
        if "time" in column:
            values = _times(values, column["time"])
        elif column["masked"]:
            values = MaskedColumn(values, unit=unit)
            values[column["masked"]] = np.ma.masked
        elif unit is not None:
            values = values << unit
        table[column["name"]] = values
        info = table[column["name"]].info
        info.description, info.format = column["description"], column["format"]
    return table
