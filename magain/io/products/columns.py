"""A table's columns, taken apart for the formats that know nothing of Astropy's classes."""

import re
from dataclasses import dataclass
from typing import Any

import astropy.units as u
import numpy as np
from astropy.table import QTable
from astropy.time import Time

from magain.exceptions import InputError
from magain.io.products.spelling import printable
from magain.solver.problem import Array

#: The IVOA's Unified Content Descriptors, by which TOPCAT and Aladin know a column.
_UCDS = {
    "id": "meta.id;meta.main",
    "name": "meta.id",
    "x_fit": "pos.cartesian.x;instr.det",
    "y_fit": "pos.cartesian.y;instr.det",
    "flux_fit": "phot.flux",
    "x_err": "stat.error;pos.cartesian.x",
    "y_err": "stat.error;pos.cartesian.y",
    "flux_err": "stat.error;phot.flux",
    "mag": "phot.mag",
    "mag_err": "stat.error;phot.mag",
    "snr": "stat.snr",
    "local_chi2": "stat.fit.chi2",
    "ra": "pos.eq.ra;meta.main",
    "dec": "pos.eq.dec;meta.main",
    "ra_err": "stat.error;pos.eq.ra",
    "dec_err": "stat.error;pos.eq.dec",
    "frame": "meta.id;obs.image",
    "time": "time.epoch",
    "bjd_tdb": "time.epoch;pos.barycenter",
    "flux": "phot.flux",
    "flux_err_common": "stat.error;phot.flux",
    "x": "pos.cartesian.x;instr.det",
    "y": "pos.cartesian.y;instr.det",
    "axis_ratio": "phys.size.axisRatio",
    "sky_radius": "phys.angSize.smajAxis",
    "position_angle": "pos.posAng",
    "flags": "meta.code.qual",
}


@dataclass(frozen=True)
class PlainColumn:
    """One column. ``values`` is a copy, with `null` in the masked rows."""

    name: str
    values: Array
    mask: Array
    null: Any
    unit: Any
    description: str | None
    format: str | None
    #: For a column of times, whose values are then MJD.
    time_scale: str | None = None

    @property
    def ucd(self) -> str | None:
        """What the column holds, if it is one of magain's."""
        of_band = re.match(r"(flux|mag)(_err)?(?=_)", self.name)
        return _UCDS.get(self.name, of_band and _UCDS[of_band[0]])

    @property
    def is_text(self) -> bool:
        """Whether the values are strings."""
        return self.values.dtype.kind == "U"

    def printable_values(self) -> Array:
        """Return the values, with any text kept to one line."""
        if not self.is_text:
            return self.values
        return np.array([printable(text) for text in self.values], dtype=str)


def plain_column(table: QTable, name: str) -> PlainColumn:
    """Take a column of numbers, booleans, text or times apart."""
    column = table[name]
    if isinstance(column, Time) and column.ndim == 1:
        mask = np.broadcast_to(column.mask, len(column))
        days = np.where(mask, np.nan, column.unmasked.mjd)
        description = column.info.description
        return PlainColumn(name, days, mask, np.nan, u.day, description, None, column.scale)
    is_simple = isinstance(column, np.ndarray) and column.ndim == 1
    if not is_simple or column.dtype.kind not in "biufSUO":
        raise InputError(
            f"The column '{name}' does not hold one number or text a row, so this "
            "format cannot keep it. Remove the column, or write ECSV."
        )
    values = np.array(getattr(column, "unmasked", column))
    mask = np.broadcast_to(getattr(column, "mask", False), len(values))
    if values.dtype.kind == "S":
        values = np.char.decode(values, "utf-8", "backslashreplace")
    elif values.dtype.kind == "O":
        values = values.astype(str)
    elif values.dtype.kind in "iu" and not (values.dtype.kind == "i" and values.itemsize > 1):
        # VOTable has no unsigned integers, and neither it nor FITS has signed bytes.
        values = values.astype(np.int64 if values.max(initial=0) < 2**63 else str)
    values[mask] = null = _null(values, mask)
    info = column.info
    layout = info.format if isinstance(info.format, str) else None
    return PlainColumn(name, values, mask, null, info.unit, info.description, layout)


def _null(values: Array, mask: Array) -> Any:
    if values.dtype.kind != "i":
        return {"U": "", "f": np.nan, "b": False}[values.dtype.kind]
    null = np.iinfo(values.dtype).min
    while null in values[~mask]:
        null += 1
    return null
