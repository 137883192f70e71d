"""The whole result as one FITS file."""

import textwrap
from typing import Any

import astropy.units as u
import numpy as np
from astropy.io import fits
from astropy.table import QTable, Table
from astropy.wcs import WCS

import magain
from magain.exceptions import warn_user
from magain.io.atomic import atomic_path
from magain.result import MCSResult
from magain.solver.problem import Array

#: The header cards that point to a distortion's lookup tables.
_LOOKUP_CARDS = "DP1.EXTVER", "DP2.EXTVER", "D2IM1.EXTVER", "D2IM2.EXTVER"


def write_fits(result: MCSResult, path: str, *, overwrite: bool = False) -> None:
    """Write the images, the PSF and the catalogue, each in a named extension."""
    with atomic_path(path, overwrite=overwrite) as temporary:
        _to_hdus(result).writeto(temporary)


def _to_hdus(result: MCSResult) -> fits.HDUList:
    if not isinstance(result.model.wcs, WCS | None):
        warn_user(
            "The frame's WCS is not a FITS WCS, so the images are written without one. "
            "The catalogue keeps its sky positions."
        )
    fine, fine_tables = _wcs_header(result.background.wcs, first_table=1)
    coarse, coarse_tables = _wcs_header(result.model.wcs, first_table=3)
    psf = fits.Header([("OVERSAMP", int(result.psf.oversampling[0]), "samples along a data pixel")])
    return fits.HDUList(
        [
            _primary(result),
            _image("DECONVOLVED", result.deconvolved.data, fine, result.deconvolved.unit),
            _image("BACKGROUND", result.background.data, fine, result.background.unit),
            _image("MODEL", result.model.data, coarse, result.model.unit),
            _image("RESIDUAL", result.residual.data, coarse),
            _image("MASK", result.residual.mask.astype(np.uint8), coarse),
            _image("SMOOTHING", result.smoothing.value, fine, result.smoothing.unit),
            _image("PSF", result.psf.data, psf),
            _catalog(result.catalog),
            *fine_tables,
            *coarse_tables,
        ]
    )


def _primary(result: MCSResult) -> fits.PrimaryHDU:
    hdu = fits.PrimaryHDU()
    oversampling = len(result.background.data) // len(result.model.data)
    hdu.header["CREATOR"] = f"magain {magain.__version__}"
    hdu.header["OVERSAMP"] = oversampling, "fine pixels along a data pixel"
    hdu.header["CONVERGE"] = result.converged, "whether the fit came to rest"
    hdu.header["REDCHI2"] = result.reduced_chi2, "mean squared normalised residual"
    hdu.header["PSFERROR"] = result.psf_error, "relative error of the PSF"
    for note in result.notes:
        for line in textwrap.wrap(_ascii(note), 72, subsequent_indent="  "):
            hdu.header.add_comment(line)
    return hdu


def _wcs_header(wcs: Any, first_table: int) -> tuple[fits.Header, list[fits.ImageHDU]]:
    """Return a WCS's cards and its lookup tables, numbered so that two WCS can share a file."""
    if not isinstance(wcs, WCS):
        return fits.Header(), []
    primary, *tables = wcs.to_fits(relax=True)  # without relax, SIP is dropped
    header = primary.header.copy(strip=True)
    for table in tables:
        table.ver += first_table - 1
    for card in _LOOKUP_CARDS:
        if card in header:
            header[card] += first_table - 1
    return header, tables


def _image(name: str, data: Array, header: fits.Header, unit: Any = None) -> fits.ImageHDU:
    hdu = fits.ImageHDU(data, header, name=name)
    if unit is not None and (text := _unit_text(unit)):
        hdu.header["BUNIT"] = text
    return hdu


def _catalog(catalog: QTable) -> fits.BinTableHDU:
    table = Table(catalog, meta={})
    table.meta.clear()  # the notes are in the primary header
    units = [column.unit for column in table.itercols()]
    for name in table.colnames:
        table[name].unit = None
        if table[name].dtype.kind == "U":
            texts = np.ma.filled(table[name], "")
            table[name] = np.array([_ascii(text) for text in texts], dtype=str)
    hdu = fits.table_to_hdu(table)
    hdu.name = "CATALOG"
    for column, unit in zip(hdu.columns, units, strict=True):
        if unit is not None and (text := _unit_text(unit)):
            column.unit = text
    return hdu


def _unit_text(unit: u.UnitBase) -> str:
    """Spell a unit as FITS does or, for those it lacks (electron, DN), as Astropy does."""
    try:
        return unit.to_string("fits")
    except ValueError:
        return unit.to_string()


def _ascii(text: str) -> str:
    return text.encode("ascii", "backslashreplace").decode()
