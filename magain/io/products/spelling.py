"""Text, units and metadata, spelled so that a file can hold them."""

import json
import re
from collections.abc import Mapping
from typing import Any

import astropy.units as u
import numpy as np


def to_ascii(text: str) -> str:
    """Escape all but printable ASCII, reversibly. FITS would drop a last space, so that too."""
    return re.sub(r" \Z", r"\\x20", text.encode("unicode_escape").decode())


def from_ascii(text: str) -> str:
    """Undo `to_ascii`."""
    return text.encode().decode("unicode_escape")


def printable(text: str) -> str:
    """Escape line breaks and control characters, which would end a row or spoil XML."""
    return re.sub(
        r"[\x00-\x1f\x7f-\x9f\u2028\u2029\ud800-\udfff\ufffe\uffff]",
        lambda match: to_ascii(match[0]),
        text,
    )


def exact_unit(unit: Any) -> str:
    """Spell a unit as Astropy does, but without rounding its scale to six digits."""
    if isinstance(unit, u.CompositeUnit) and unit.scale != 1:
        return f"{float(unit.scale)!r} {u.CompositeUnit(1, unit.bases, unit.powers)}".strip()
    return unit.to_string()


def standard_unit(unit: Any, standard: str) -> str:
    """Spell a unit as a standard does or, for those it lacks (electron, DN), as Astropy does."""
    if isinstance(unit, u.MagUnit):
        return "mag"
    try:
        text = unit.to_string(standard, deprecations="silent")
        if u.Unit(text) == unit:
            return text
    except (ValueError, u.UnitsError):
        pass
    return exact_unit(unit)


def parse_unit(text: str | None) -> Any:
    """Undo `exact_unit`. A unit that the user defined keeps its name."""
    return None if text is None else u.Unit(text, parse_strict="silent")


def plain(value: Any) -> Any:
    """Return the nearest value that JSON can hold; NaN and infinity become `None`."""
    if isinstance(value, np.ndarray | np.generic) and not isinstance(value, u.Quantity):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, float):
        return value if np.isfinite(value) else None
    return value if isinstance(value, str | int | None) else str(value)


def to_json(value: Any) -> str:
    """Return standard JSON, in ASCII and on one line."""
    return json.dumps(plain(value), allow_nan=False)
