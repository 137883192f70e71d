"""From an option's text to the value that the Python API takes, which then checks it."""

from typing import Any

import magain


def hdu(text: str) -> int | str | tuple[str, int]:
    """Parse ``1``, ``SCI`` or ``SCI,2``."""
    name, comma, version = (part.strip() for part in text.strip("()[] ").partition(","))
    name = name.strip("'\"")
    if comma:
        return name, int(version)
    return int(name) if name.isdecimal() else name


def number_or_word(text: str) -> float | str:
    """Return a number if the text is one, and else the text."""
    try:
        return float(text)
    except ValueError:
        return text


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
