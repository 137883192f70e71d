"""Numbers, angles and booleans as people write them.

Each parser raises a `ValueError` whose message continues "The value ...".
"""

import math
import re
from collections.abc import Iterable

_MISSING = {"", "nan", "--", "-", "na", "n/a", "#n/a", "null", "none"}
_TRUE = {"true", "t", "yes", "y", "1", "1.0", "wahr", "vrai", "verdadero", "vero"}
_FALSE = {"false", "f", "no", "n", "0", "0.0", "falsch", "faux", "falso", *_MISSING}

_MINUS_SIGNS = str.maketrans("\u2212\u2013\u2010\u2011", "----")
_PLAIN = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|inf)")
_WITH_COMMA = re.compile(r"[+-]?(\d*|\d{1,3}(\.\d{3})+),\d+(e[+-]?\d+)?")
_THOUSANDS = {
    mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}([{mark}]\d{{3}})+([^{mark}\d]\d*)?")
    for mark in (",", ".", "'\u2019\u00a0\u202f\u2009")
}
_DEGREES, _MINUTES, _SECONDS = "d°º", "m'′\u2019", 's"″\u201d'
_SEXAGESIMAL = re.compile(
    rf"([+-]?)\s*(\d+(?:\.\d*)?)\s*([h{_DEGREES}:]|\s)\s*"
    rf"(?:(\d+(?:\.\d*)?)(?:\s*[{_MINUTES}:\s]\s*(?:(\d+(?:\.\d*)?)\s*(?:[{_SECONDS}]|'')?)?)?)?"
)


def _tidy(text: str) -> str:
    return text.strip().lower().translate(_MINUS_SIGNS)


def is_missing(text: str) -> bool:
    """Whether a cell says that it has no value."""
    return _tidy(text) in _MISSING


def decimal_mark(cells: Iterable[str], separator: str = "") -> str | None:
    """Return the decimal mark that some cells show, or `None` if they leave it open."""
    cells = [_tidy(cell) for cell in cells]
    commas = [cell for cell in cells if _WITH_COMMA.fullmatch(cell)]
    if any(not _THOUSANDS[","].fullmatch(cell) for cell in commas):
        return ","
    points = [cell for cell in cells if "." in cell and _PLAIN.fullmatch(cell.replace(",", ""))]
    if any(not _THOUSANDS["."].fullmatch(cell) for cell in points):
        return "."
    # Spreadsheets separate with semicolons where the comma is the decimal mark.
    return "," if commas and separator == ";" else None


def parse_number(text: str, decimal: str | None) -> float:
    """Read a number, given the list's decimal mark. A missing one is NaN."""
    if is_missing(text):
        return math.nan
    text = _tidy(text)
    for marks, grouped in _THOUSANDS.items():
        if not (match := grouped.fullmatch(text)):
            continue
        if match[2] or marks not in ",." or text.count(marks) > 1:
            text = re.sub(f"[{marks}]", "", text)
        elif marks != (decimal or "."):
            raise ValueError(
                f"is ambiguous: its '{marks}' may mark decimals or thousands. "
                "Write all numbers with a decimal point and no thousands separator"
            )
        break
    text = text.replace(",", ".")
    if not _PLAIN.fullmatch(text):
        raise ValueError("is not a number. Correct it, or begin the line with '#'")
    return float(text)


def parse_angle(text: str, plain_unit: float, sexagesimal_unit: float) -> float:
    """Read an angle in degrees. The units, in degrees, are for text that does not name its own."""
    if is_missing(text):
        return math.nan
    text = _tidy(text).replace(",", ".")
    if _PLAIN.fullmatch(text):
        return float(text) * plain_unit
    if not (match := _SEXAGESIMAL.fullmatch(text)):
        raise ValueError("is not an angle. Write it like 187.5, 12:30:00 or 12h30m00s")
    sign, whole, mark, minutes, seconds = match.groups("")
    if "." in whole + (minutes if seconds else "") and minutes:
        raise ValueError("has decimals before its last part. Write it like 12:30:00.5")
    if float(minutes or 0) >= 60 or float(seconds or 0) > 60:
        raise ValueError("has more than 60 minutes or seconds. Correct it")
    unit = 15 if mark == "h" else 1 if mark in _DEGREES else sexagesimal_unit
    size = float(whole) + float(minutes or 0) / 60 + float(seconds or 0) / 3600
    return unit * (-size if sign == "-" else size)


def parse_boolean(text: str) -> bool:
    """Read a yes or a no. A missing one is no."""
    if _tidy(text) not in _TRUE | _FALSE:
        raise ValueError("is neither true nor false. Write one of those, or rename the column")
    return _tidy(text) in _TRUE
