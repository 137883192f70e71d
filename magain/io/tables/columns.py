"""From a source list's own columns to ``name``, ``x`` and ``y`` or ``skycoord``."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import astropy.units as u
import numpy as np
from astropy.coordinates import FK4, FK5, SkyCoord
from astropy.table import Column, MaskedColumn, QTable, Table

from magain.exceptions import InputError
from magain.inputs.archives import ARCHIVES, has_mark
from magain.inputs.meta import NOTES_KEY
from magain.inputs.priors import BOOLEAN_COLUMNS, NUMBER_COLUMNS
from magain.inputs.sources import is_direction
from magain.io.tables import headings
from magain.io.tables.text import Cells
from magain.io.tables.values import (
    decimal_mark,
    is_missing,
    parse_angle,
    parse_boolean,
    parse_number,
)

_HOURS = re.compile(r"h|hr|hours?|hourangle|h+[: ]?m+[: ]?s+(\.s+)?")
_DEGREES = re.compile(r"°|d|deg|degs|degrees?|d+[: ]?m+[: ]?s+(\.s+)?")
_PIXELS = re.compile(r"^(pix(els?)?|px)$")
_EQUINOX = re.compile(r"[jb]?(19|20)\d\d(\.\d*)?|icrs|fk[45]")


@dataclass(frozen=True)
class Listing:
    """A table as its file has it."""

    table: Table
    #: The text that it was split from, if the file gives its columns no types.
    cells: Cells | None = None

    @classmethod
    def from_cells(cls, cells: Cells) -> "Listing":
        """Make a column of text from each column of cells that is not blank."""
        table = Table()
        for index, heading in enumerate(cells.headings):
            values = [row[index] for row in cells.rows]
            if heading or any(values):
                name = _unused(heading or f"col{index + 1}", table.colnames)
                table[name] = np.array(values, dtype=str)
        return cls(table, cells)

    def parse(self, name: str, parser: Callable[[str], Any]) -> np.ndarray:
        """Apply a parser to the text of each cell in a column."""
        values = []
        for row, text in enumerate(cell_texts(self.table[name], name)):
            try:
                values.append(parser(text))
            except ValueError as error:
                raise self.fault(name, row, str(error)) from None
        return np.array(values)

    def fault(self, name: str, row: int, problem: str) -> InputError:
        """Return the error for one cell."""
        place = f"on line {self.cells.lines[row]}" if self.cells else f"in row {row + 1}"
        return InputError(f"The {name} '{self.table[name][row]}' {place} {problem}.")

    def decimal(self, *names: str) -> str | None:
        """Return the decimal mark of some columns, or else the one used elsewhere in the list."""
        separator = self.cells.separator if self.cells else ""
        texts = [text for name in names for text in cell_texts(self.table[name], name)]
        mark = decimal_mark(texts, separator)
        if mark is None and self.cells and any("," in text for text in texts):
            return decimal_mark(cell for row in self.cells.rows for cell in row)
        return mark


def has_positions(table: Table) -> bool:
    """Whether a table could be a source list."""
    return bool(headings.first_pair(table.colnames) or _skycoord_name(table))


def standardize(listing: Listing, origin: int | None) -> QTable:
    """Return the names and positions, followed by the list's other columns."""
    table = listing.table
    notes: list[str] = []
    positions, used = _positions(listing, origin, notes)
    columns: dict[str, Any] = {}
    if name := headings.find(table.colnames, headings.NAMES):
        names = np.array(cell_texts(table[name], name), dtype=str)
        columns["name"] = MaskedColumn(names, mask=names == "") if "" in names else names
        used.append(name)
    columns |= positions
    for meaning in "variable", *BOOLEAN_COLUMNS, *NUMBER_COLUMNS:
        if name := headings.find(table.colnames, [headings.key(meaning)]):
            columns[meaning] = (
                _numbers(listing, name)
                if meaning in NUMBER_COLUMNS
                else listing.parse(name, parse_boolean).astype(bool)
            )
            used.append(name)
    for name in table.colnames:
        if name not in used:
            column = _typed(listing, name) if listing.cells else table[name]
            if isinstance(column, Column) and column.dtype.kind not in "iuf":
                column.unit = None  # Text can be no Quantity, though catalogues give it "h:m:s".
            columns[_unused(name, list(columns))] = column
    return QTable(columns, meta={NOTES_KEY: notes} if notes else {})


def _unused(name: str, taken: list[str]) -> str:
    # An underscore leaves the meaning of a heading as it is, so a double one is still noticed.
    while name in taken:
        name += "_"
    return name


def cell_texts(column: Any, name: str) -> list[str]:
    """Return a column's values as text, which is empty where they are masked."""
    if len(column.shape) != 1:
        raise InputError(f"Its column '{name}' holds arrays. Give one value in each row.")
    values = np.asarray(column)
    masked = np.broadcast_to(getattr(column, "mask", False), values.shape)
    texts = (v.decode(errors="replace") if isinstance(v, bytes) else v for v in values.tolist())
    return ["" if gone else str(text).strip() for text, gone in zip(texts, masked, strict=True)]


def _typed(listing: Listing, name: str) -> Column:
    """Turn a column of text into numbers, unless that would lose something."""
    column = listing.table[name]
    texts = cell_texts(column, name)
    if headings.key(name) in headings.NAMES or any(re.match(r"0\d+$", text) for text in texts):
        return column
    missing = [is_missing(text) for text in texts]
    values: list[float]
    try:
        if all(re.fullmatch(r"[+-]?\d+", text) or is_missing(text) for text in texts):
            values = [0 if is_missing(text) else np.int64(text).item() for text in texts]
        else:
            decimal = listing.decimal(name)
            values = [parse_number(text, decimal) for text in texts]
    except (ValueError, OverflowError):
        return column
    return MaskedColumn(values, mask=missing) if any(missing) else Column(values)


def _numbers(listing: Listing, name: str) -> Any:
    """Return a column that must hold numbers, with the unit that it or its heading states."""
    values = listing.parse(name, partial(parse_number, decimal=listing.decimal(name)))
    unit = getattr(listing.table[name], "unit", None)
    if unit is None and (note := headings.note(name, keep_case=True).strip()):
        # Only a flux's unit depends on its letter case: mJy is not MJy.
        is_flux = headings.key(name).startswith("flux")
        unit = note if is_flux else _PIXELS.sub("pix", note.lower())
    try:
        return values if unit is None else values * u.Unit(unit)
    except (ValueError, TypeError):
        raise InputError(
            f"Its column '{name}' is in '{unit}', which is no unit that Astropy knows. Correct it."
        ) from None


def _skycoord_name(table: Table) -> str | None:
    return next((name for name in table.colnames if isinstance(table[name], SkyCoord)), None)


def _positions(
    listing: Listing, origin: int | None, notes: list[str]
) -> tuple[dict[str, Any], list[str]]:
    """Return the position columns, and the names of the columns that they come from."""
    table = listing.table
    vector = _unit_vector(listing)
    pair = headings.first_pair([name for name in table.colnames if name not in vector])
    if vector:
        notes.append(
            f"The sources' {', '.join(vector)} are a direction, and are not used as pixels."
        )
    if pair not in headings.PIXELS and (name := _skycoord_name(table)):
        return {"skycoord": table[name]}, [name, *vector]
    if pair is None:
        raise InputError(
            f"It has no positions among its columns {table.colnames}. "
            + "".join(f"{note} " for note in notes)
            + "Name them 'x' and 'y' (0-based pixels), or 'ra' and 'dec'."
        )
    names = [str(headings.find(table.colnames, [spelling])) for spelling in pair]
    if pair in headings.SKY:
        sky = _sky(listing, *names, galactic=pair in headings.GALACTIC)
        return {"skycoord": sky}, names + vector

    stated = " ".join(_unit_note(table, name) for name in names)
    if origin is None:
        maker = "SExtractor" if pair in headings.SEXTRACTOR else _archive_of(table)
        origin = int("1-based" in stated or bool(maker and "0-based" not in stated))
        if maker and origin:
            notes.append(f"The sources' pixels are taken to count from 1, as {maker}'s do.")
    for name in names:
        if unit := re.sub(r"pix(els?)?|px|[01]-based|[,\s]", "", _unit_note(table, name)):
            raise InputError(
                f"Its column '{name}' is in '{unit}'. Give pixels, or rename the column."
            )
    parser = partial(parse_number, decimal=listing.decimal(*names))
    x, y = (listing.parse(name, parser) - origin for name in names)
    return {"x": x, "y": y}, names


def _unit_vector(listing: Listing) -> list[str]:
    """Return the columns x, y and z if they are one. Beside sky positions, z may be left out."""
    columns = listing.table.colnames
    if headings.first_pair(columns, [("x", "y")]) is None:
        return []
    names = [name for axis in "xyz" for name in columns if headings.key(name) == axis]
    has_sky = headings.first_pair(columns, headings.SKY) or _skycoord_name(listing.table)
    if len(names) == 2 and not has_sky:
        return []
    try:
        parser = partial(parse_number, decimal=listing.decimal(*names))
        x, y, *z = (listing.parse(name, parser) for name in names)
    except InputError:
        return []
    if z and is_direction(x, y, z[0]):
        return names
    return names[:2] if has_sky and is_direction(x, y, None) else []


def _archive_of(table: Table) -> str | None:
    """Name the archive whose catalogue this is, among those that count pixels from 1."""
    for archive in ARCHIVES:
        if archive.catalog:
            extension, columns = archive.catalog
            is_marked = table.meta.get("EXTNAME") == extension and has_mark(
                table.meta, archive.marks
            )
            if is_marked or columns <= set(map(str.lower, table.colnames)):
                return archive.name
    return None


def _unit_note(table: Table, name: str) -> str:
    unit = getattr(table[name], "unit", None)
    return headings.note(name) if unit is None else str(unit).lower().strip("\"'")


def _sky(listing: Listing, lon_name: str, lat_name: str, *, galactic: bool) -> SkyCoord:
    lon = _degrees(listing, lon_name, sexagesimal_unit=1 if galactic else 15)
    lat = _degrees(listing, lat_name, sexagesimal_unit=1)
    for row in np.flatnonzero(np.abs(lat) > 90).tolist():
        raise listing.fault(
            lat_name, row, "is beyond 90 degrees. Check that the columns are not swapped"
        )
    for row in np.flatnonzero(np.abs(lon) > 360).tolist():
        problem = "is beyond 360 degrees, or 24 hours. Write it in decimal degrees"
        raise listing.fault(lon_name, row, problem)
    frame = "galactic" if galactic else _equatorial_frame(listing.table, lon_name, lat_name)
    return SkyCoord(lon, lat, unit="deg", frame=frame)


def _degrees(listing: Listing, name: str, sexagesimal_unit: float) -> np.ndarray:
    unit = _EQUINOX.sub("", _unit_note(listing.table, name)).strip(" ,;")
    plain_unit = 1.0
    if _HOURS.fullmatch(unit) or headings.key(name) == "rahms":
        plain_unit = sexagesimal_unit = 15
    elif _DEGREES.fullmatch(unit):
        sexagesimal_unit = 1
    elif unit not in ("", "sexagesimal"):
        try:
            plain_unit = u.Unit(unit.removesuffix("s") if "radian" in unit else unit).to(u.deg)
        except (ValueError, TypeError):
            raise InputError(f"Its column '{name}' is in '{unit}'. Give it in degrees.") from None
    return listing.parse(name, lambda text: parse_angle(text, plain_unit, sexagesimal_unit))


def _equatorial_frame(table: Table, ra: str, dec: str) -> Any:
    """Return the frame that the headings state, or else the file. J2000 is taken for ICRS."""
    stated = f"{ra} {dec}".lower()
    if not _EQUINOX.search(stated):
        meta = {**table.meta, **(table[ra].info.meta or {})}
        stated = f"{meta.get('RADESYS', '')} {meta.get('EQUINOX', '')}".lower()
    year = re.search(r"(19|20)\d\d(\.\d+)?", stated)
    equinox = float(year[0]) if year else 1950 if "fk4" in stated else 2000
    if "icrs" in stated or (equinox == 2000 and "fk4" not in stated):
        return "icrs"
    # Without a system, the FITS standard takes equinoxes before 1984 for FK4.
    if "fk4" in stated or (equinox < 1984 and "fk5" not in stated):
        return FK4(equinox=f"B{equinox}")
    return FK5(equinox=f"J{equinox}")
