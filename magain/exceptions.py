"""The errors and warnings that magain raises."""

import inspect
import warnings

from astropy.utils.exceptions import AstropyUserWarning

__all__ = ["InputError", "MagainError", "MagainWarning"]


class MagainError(Exception):
    """Base class of magain's errors."""


class InputError(MagainError, ValueError):
    """An argument cannot be used. The message names the cause and the remedy."""


class MagainWarning(AstropyUserWarning):
    """The run went on, but its result needs a look."""


def warn_user(message: str) -> None:
    """Issue a `MagainWarning` that points at the line which called into the package."""
    level, frame = 1, inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").startswith("magain."):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, MagainWarning, stacklevel=level)
