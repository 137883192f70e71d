"""Reading a list of sources from a file."""

import os
import re

from astropy.table import QTable

from magain.exceptions import InputError, warn_user
from magain.inputs.limits import check_source_count
from magain.inputs.text import decode, one_line, read_bytes
from magain.io.tables.columns import Listing, standardize
from magain.io.tables.formats import from_ascii, from_ds9, from_fits, from_votable
from magain.io.tables.text import split_table

__all__ = ["read_sources"]

_SPREADSHEETS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_VOTABLE = re.compile(r"\s*<(\?xml|!--|!DOCTYPE VOTABLE|(\w+:)?VOTABLE)")
_DS9 = re.compile(
    r"^# Region file format|^(\w+; *)?[-+]?(point|circle|ellipse|box|annulus|polygon)\([-+\d. ]"
    r"|^(image|physical|icrs|fk[45]|galactic) *\n\s*[-+]?(point|circle|ellipse|box) ",
    re.IGNORECASE | re.MULTILINE,
)
_DECLARED_FORMATS = {
    "ECSV": re.compile(r"\A\s*# %ECSV"),
    "SExtractor": re.compile(r"^# +1 [A-Z]\w+.*\n# +\d+ [A-Z][A-Z_]", re.MULTILINE),
    "IPAC": re.compile(r"\A(\\.*\n|\n)*(\|.*\n)+ [^|]*\Z"),
}


def read_sources(
    path: str | os.PathLike[str], *, encoding: str | None = None, origin: int | None = None
) -> QTable:
    """Read a list of sources, to pass to a deconvolver as ``sources``.

    The format is recognised from the content: ECSV, FITS, VOTable, IPAC, a SExtractor catalogue,
    DS9 regions (their centres and labels), or text with a line that names the columns.

    Parameters
    ----------
    path : str or path-like
        The file, which may be gzipped.
    encoding : str, optional
        The encoding of a text file, such as ``"cp1251"``. UTF-8 and UTF-16 are recognised.
        Anything else is by default read as Windows-1252, with a warning if that affects a name.
    origin : {0, 1}, optional
        The coordinate of the first pixel's centre in the list's pixel columns. The default is 1
        for SExtractor's columns (``X_IMAGE``, ``XWIN_IMAGE``, ...) and for the catalogues of LCO's
        BANZAI, and 0 for all others. DS9 regions always count from 1.

    Returns
    -------
    `~astropy.table.QTable`
        A row for each source, in the file's order. It has ``name`` (text) if the list has names
        or ids; then either ``x`` and ``y`` (0-based pixels) or ``skycoord``; then those that it
        has of the booleans ``variable``, ``fix_position`` and ``fix_flux`` and of the numbers
        ``position_sigma``, ``x_sigma``, ``y_sigma``, ``flux_prior`` and ``flux_sigma``; then the
        list's other columns. A blank number is NaN, and a blank boolean is false.

    Raises
    ------
    magain.exceptions.InputError
        If the file cannot be read, or could mean two things.

    Notes
    -----
    Pixel columns are ``x`` and ``y``, or any of photutils' and SExtractor's spellings. Sky columns
    are ``ra`` and ``dec`` (also ``RAJ2000``, ``ALPHA_J2000``, ...), or ``l`` and ``b`` (also
    ``glon``, ``glat``). Letter case does not matter. If a list has both kinds, the pixels are used,
    unless ``x`` and ``y`` are parts of a unit vector, as in WISE's catalogues.

    Plain numbers are degrees, and a sexagesimal right ascension is in hours, unless the column's
    unit or its heading, as in ``RA (hours)``, says otherwise. They are ICRS, unless the file
    states an equinox other than J2000.

    Text may be separated by commas, semicolons, tabs, bars or spaces, and may have decimal commas.
    Lines above the header, empty rows and lines that begin with ``#`` are skipped.
    """
    if origin not in (None, 0, 1):
        raise InputError(f"`origin` is {origin!r}. Give 0 or 1, the number of the first pixel.")
    try:
        content = read_bytes(path)
        try:
            return _parse(content, os.fspath(path), encoding, origin)
        except InputError as error:
            raise InputError(f"Cannot read the sources in '{path}'. {error}") from error
    except MemoryError:
        raise InputError(
            f"'{path}' does not fit in memory. Keep only the sources on the frame in `sources`."
        ) from None


def _parse(content: bytes, path: str, encoding: str | None, origin: int | None) -> QTable:
    if content.startswith(b"SIMPLE  ="):
        return standardize(Listing(from_fits(content)), origin)
    if content.startswith(_SPREADSHEETS):
        raise InputError("It is a spreadsheet or an archive. Save the list as CSV.")
    text, guessed = decode(content, encoding)
    if not text.strip():
        raise InputError("It is empty. Give a line such as 'x y', and a line for each source.")
    _check_length(text)
    if _VOTABLE.match(text):
        return standardize(Listing(from_votable(content, encoding)), origin)

    if declared := [name for name, mark in _DECLARED_FORMATS.items() if mark.search(text)]:
        listing = Listing(from_ascii(text, declared[0]))
    elif path.lower().endswith(".reg") or _DS9.search(text):
        listing, origin = Listing(from_ds9(text)), 0
    else:
        listing = Listing.from_cells(split_table(text))
    sources = standardize(listing, origin)

    if guessed and "name" in sources.colnames:
        doubtful = [name for name in sources["name"] if not str(name).isascii()]
        if doubtful:
            warn_user(
                f"'{path}' is not UTF-8, so it was read as Windows-1252. If the name "
                f"'{one_line(doubtful[0])}' is wrong, save it as UTF-8 or give its `encoding`."
            )
    return sources


def _check_length(text: str) -> None:
    """Count the rows and cells roughly, which takes far less time than parsing them."""
    if _VOTABLE.match(text):
        check_source_count(text.count("<TR>"), text.count("<TD>"))
    elif (rows := text.count("\n") - 1) > 0:
        last = text[-10_000:].strip().rpartition("\n")[2]
        check_source_count(rows, rows * len(re.split(r"[,;|\s]+", last)))
