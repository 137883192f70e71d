"""Source lists in the formats that a library parses: FITS, VOTable, ECSV and the like, and DS9."""

import io
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from astropy.coordinates import SkyCoord
from astropy.io import fits, votable
from astropy.table import Table

from magain.exceptions import InputError
from magain.inputs.archives import ARCHIVES
from magain.inputs.ds9 import parse_regions
from magain.inputs.limits import check_source_count
from magain.inputs.text import decode, one_line
from magain.io.fits.check import checked_counts
from magain.io.products import spelling
from magain.io.tables.columns import cell_texts, has_positions

_TEXT_FIELD = re.compile(r'<FIELD\b[^<>]*datatype="(char|unicodeChar)"[^<>]*>')
_WIDTH = re.compile(r'arraysize="\d+\*?"')
_MAIN_COLUMNS = {"pos.eq.ra;meta.main": "ra", "pos.eq.dec;meta.main": "dec"}


@contextmanager
def _parsing(format_name: str) -> Iterator[None]:
    """Turn a library's errors into ours, and drop its remarks on the standard."""
    with warnings.catch_warnings(action="ignore"):
        try:
            yield
        except InputError:
            raise
        except Exception as error:  # Damaged files raise errors of every kind.
            raise InputError(
                f"It is not valid {format_name} ({one_line(error)}). "
                "It may be cut short or damaged: copy or save it again."
            ) from error


def from_fits(content: bytes) -> Table:
    """Return the one table of a FITS file that has positions."""
    with _parsing("FITS"), fits.open(checked_counts(io.BytesIO(content))) as hdus:
        tables = [
            hdu
            for hdu in hdus
            if isinstance(hdu, fits.BinTableHDU | fits.TableHDU) and not hdu.is_image
        ]
        if is_own := "MCSVERS" in hdus[0].header:  # a result also lists extended objects
            tables = [hdu for hdu in tables if hdu.name == "CATALOG"] or tables
        for hdu in tables:
            check_source_count(hdu.header["NAXIS2"])
        options = {"character_as_bytes": False, "unit_parse_strict": "silent"}
        table = _only_list([Table.read(hdu, **options) for hdu in tables])
        # The cards that name its maker are in the header of the image beside it.
        cards = {card for each in ARCHIVES if each.catalog for mark in each.marks for card in mark}
        table.meta |= {key: hdu.header[key] for hdu in hdus for key in cards if key in hdu.header}
        # magain's own files escape the characters that FITS cannot hold.
        if is_own and "name" in table.colnames:
            table["name"] = [
                spelling.from_ascii(name) for name in cell_texts(table["name"], "name")
            ]
        return table


def from_votable(content: bytes, encoding: str | None) -> Table:
    """Return the one table of a VOTable that has positions, with their coordinate system."""
    with _parsing("VOTable"):
        # The parser knows few encodings, so it is given UTF-8, which needs no declaration.
        declared = re.match(rb"""\s*<\?xml[^>]*encoding=["']([\w-]+)""", content)
        text, _ = decode(content, encoding or (declared[1].decode() if declared else None))
        text = re.sub(r"\A\s*<\?xml[^>]*>", "", text)
        # It would cut a name that an edit has made longer than its column's declared width.
        if "<TABLEDATA" in text and "<BINARY" not in text:
            text = _TEXT_FIELD.sub(lambda tag: _WIDTH.sub('arraysize="*"', tag[0]), text)
        # It would fetch such a stream, from wherever it points.
        if re.search(r"<(\w+:)?STREAM\b[^<]*\bhref\s*=", text):
            raise InputError("Its rows are in another file. Save it with the rows inside.")
        document = votable.parse(io.BytesIO(text.encode()), verify="ignore")
        systems = {system.ID: system for system in document.iter_coosys()}
        tables = []
        for element in document.iter_tables():
            table = element.to_table(use_names_over_ids=True)
            recognised = has_positions(table)
            for field, name in zip(element.fields, table.colnames, strict=True):
                if system := systems.get(field.ref):
                    table[name].meta.update(RADESYS=system.system, EQUINOX=system.equinox)
                if not recognised and field.ucd in _MAIN_COLUMNS:
                    table.rename_column(name, _MAIN_COLUMNS[field.ucd])
            tables.append(table)
        return _only_list(tables)


def from_ascii(text: str, format_name: str) -> Table:
    """Read text in one of astropy's formats that declare their columns."""
    with _parsing(format_name):
        lines = text.strip("\n").split("\n")
        return Table.read(lines, format=f"ascii.{format_name.lower()}", guess=False)


def _only_list(tables: list[Table]) -> Table:
    lists = [table for table in tables if has_positions(table)]
    if len(lists) > 1:
        raise InputError(f"It has {len(lists)} tables of positions. Save the right one by itself.")
    if not tables:
        raise InputError("It holds no table. Give the file that lists the sources.")
    return (lists or tables)[0]


def from_ds9(text: str) -> Table:
    """Return the centres and labels of DS9 regions. Free-standing text marks no source."""
    from regions import PixelRegion, TextPixelRegion, TextSkyRegion

    regions = list(parse_regions(text))
    marks = [r for r in regions if not isinstance(r, TextPixelRegion | TextSkyRegion)] or regions
    for mark in marks:
        if not mark.meta.get("include", True) or not hasattr(mark, "center"):
            raise InputError(
                "It has an excluded region, a line or a polygon, which marks no source. "
                "Mark sources with points or circles, and give a mask as `region`."
            )
    in_pixels = [isinstance(mark, PixelRegion) for mark in marks]
    if all(in_pixels):
        table = Table(np.reshape([mark.center.xy for mark in marks], (-1, 2)), names=("x", "y"))
    elif any(in_pixels):
        raise InputError("It mixes pixel and sky positions. Save it from DS9 in one frame.")
    else:
        frame = marks[0].center.frame.replicate_without_data()
        centres = [
            c if c.frame.name == frame.name else c.transform_to(frame)
            for c in (mark.center for mark in marks)
        ]
        angles = [(c.data.lon.deg, c.data.lat.deg) for c in centres]
        table = Table({"skycoord": SkyCoord(*np.transpose(angles), unit="deg", frame=frame)})
    labels = [str(getattr(mark, "text", mark.meta.get("text", ""))) for mark in marks]
    if any(labels):
        table["name"] = labels
    return table
