"""From an option's text to the value that the Python API takes, which then checks it."""

import argparse
import math
import re
import warnings
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import magain


def hdu(text: str) -> int | str | tuple[str, int]:
    """Parse ``1``, ``SCI`` or ``SCI,2``."""
    name, comma, version = (part.strip() for part in text.strip("()[] ").partition(","))
    name = name.strip("'\"")
    if comma:
        return name, int(version)
    return int(name) if name.isdecimal() else name


def bits(text: str) -> int:
    """Parse ``6141``, ``0x17fd`` or ``1,4,8``; a leading ``~`` means all others."""
    total = 0
    for word in re.split("[,+|]", text.removeprefix("~")):
        total |= int(word, 0)
    return ~total if text.startswith("~") else total


def number_or_word(text: str) -> float | str:
    """Return a number if the text is one, and else the text."""
    try:
        return float(text)
    except ValueError:
        return text


def zero_point(text: str) -> float | dict[str, float]:
    """Parse ``25.3`` or ``g=25.3,r=25.1``."""
    pairs = (each.rsplit("=", 1) for each in text.split(","))
    try:
        return {label: float(number) for label, number in pairs} if "=" in text else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"give one number, or name each band as in g=25.3,r=25.1, not '{text}'"
        ) from None


def quantity(text: str, option: str) -> Any:
    """Return a plain number, or a `~astropy.units.Quantity` if a unit follows it."""
    import astropy.units as u

    number = number_or_word(text)
    try:
        return u.Quantity(number) if isinstance(number, str) else number
    except (TypeError, ValueError) as error:
        raise magain.InputError(
            f"{option} must be a number, or a number and a unit that Astropy knows, not '{text}'."
        ) from error


def position(text: str) -> Any:
    """Parse ``--target`` into an ICRS `~astropy.coordinates.SkyCoord` or a `~regions.PixCoord`."""
    from astropy.coordinates import SkyCoord
    from astropy.units import UnitsError
    from regions import PixCoord

    number = r"([-+]?(?:\d+\.?\d*|\.\d+))\s*"
    pair = re.fullmatch(rf"{number}(deg|pix)?[,\s]\s*{number}(deg|pix)?", text.strip())
    try:
        if pair is None:
            fields = text.split(",") if "," in text else [text]
            # Sexagesimal right ascension is in hours, unless it names a unit.
            is_sexagesimal = re.match(r"\s*\d+([:h]|\s+\d)", text)
            if not (is_sexagesimal or re.match(r"\s*[\d.]+d", text)):
                raise ValueError(text)
            return SkyCoord(*fields, unit=("hourangle" if is_sexagesimal else "deg", "deg"))
        x, first_unit, y, unit = pair.groups()
        if unit and first_unit in (None, unit):
            xy = float(x), float(y)
            return PixCoord(*xy) if unit == "pix" else SkyCoord(*xy, unit="deg")
    except (ValueError, TypeError, UnitsError):
        pass
    raise magain.InputError(
        "--target must be a position with its unit, such as 150.119,2.206deg or "
        f"10:00:28.6,+02:12:21 on the sky, or 512,300pix, not '{text}'."
    )


def includes_a_part(path: str | None) -> bool:
    """Tell whether a ``--region`` file does more than exclude. The fit reports what is wrong."""
    if path is None:
        return False
    from regions import Regions

    with suppress(Exception), warnings.catch_warnings(action="ignore"):
        shapes = [each for each in Regions.read(path, format="ds9") if not hasattr(each, "text")]
        return any(each.meta.get("include", True) for each in shapes)
    return True


def flux_scale(text: str | None, count: int) -> str | list[float] | None:
    """Parse ``--flux-scale`` for ``count`` images."""
    if text is None or text in ("stars", "fit", "none"):
        return text
    words = [number_or_word(each) for each in text.replace(",", " ").split()]
    numbers = [each for each in words if isinstance(each, float)]
    if not len(numbers) == len(words) == count or any(n <= 0 or n == math.inf for n in numbers):
        raise magain.InputError(
            f"--flux-scale must be stars, fit, none or {count} positive numbers with commas "
            f"between them, not '{text}'."
        )
    return numbers


def reference(text: str | None, images: Sequence[str], count: int) -> int | None:
    """Parse ``--reference``: one of the images, or the index of one of ``count`` frames."""
    if text is None:
        return None
    paths = [Path(image).resolve() for image in images]
    if Path(text).resolve() in paths:
        return paths.index(Path(text).resolve())
    if text.isdecimal() and int(text) < count:
        return int(text)
    raise magain.InputError(
        f"--reference must be one of the images, or its number from 0 to {count - 1}, not '{text}'."
    )
