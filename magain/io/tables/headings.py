"""What the headings of a source list's columns mean."""

import re
from collections.abc import Iterable, Sequence

from magain.exceptions import InputError
from magain.inputs.sources import _SUFFIXES

Pair = tuple[str, str]

_NOTE = re.compile(r"[(\[\uff08](.*?)[)\]\uff09]")


def key(heading: str) -> str:
    """Reduce a heading to its letters and digits: ``R.A. (deg)`` is ``ra``."""
    return re.sub(r"[\W_]", "", _NOTE.sub("", heading)).lower()


def note(heading: str, *, keep_case: bool = False) -> str:
    """Return what a heading says in brackets, which is usually a unit."""
    text = " ".join(_NOTE.findall(heading))
    return text if keep_case else text.lower()


#: SExtractor's pixels, the most exact first. They count from 1.
SEXTRACTOR = [(f"x{kind}image", f"y{kind}image") for kind in ("win", "psf", "model", "", "peak")]
PIXELS = [
    *((key(f"x{suffix}"), key(f"y{suffix}")) for suffix in _SUFFIXES),
    *((f"x{unit}", f"y{unit}") for unit in ("pix", "px", "pixel")),
    *SEXTRACTOR,
]
GALACTIC = [("glon", "glat"), ("gall", "galb"), ("l", "b")]
SKY = [
    *(
        (f"ra{suffix}", f"{dec}{suffix}")
        for suffix in ("", "deg", "icrs", "j2000", "2000")
        for dec in ("dec", "de", "decl")
    ),
    ("rahms", "decdms"),
    ("rightascension", "declination"),
    *((f"alpha{kind}j2000", f"delta{kind}j2000") for kind in ("win", "psf", "model", "", "peak")),
    *GALACTIC,
    ("rab1950", "deb1950"),
    ("rab1950", "decb1950"),
    ("ra1950", "dec1950"),
    ("alphab1950", "deltab1950"),
]
NAMES = (
    "name", "sourcename", "starname", "objectname", "id", "sourceid", "starid", "objectid",
    "objid", "mainid", "designation", "label", "number", "star", "source", "object", "target",
)  # fmt: skip


def first_pair(headings: Sequence[str], spellings: Sequence[Pair] = (*PIXELS, *SKY)) -> Pair | None:
    """Return the first of the spellings that is among the headings."""
    keys = set(map(key, headings))
    return next((pair for pair in spellings if keys.issuperset(pair)), None)


def find(headings: Sequence[str], spellings: Iterable[str]) -> str | None:
    """Return the heading that has the first of the spellings, which must be the only one."""
    for spelling in spellings:
        found = [heading for heading in headings if key(heading) == spelling]
        if len(found) > 1:
            raise InputError(f"The columns {found} mean the same. Rename all but one.")
        if found:
            return found[0]
    return None
