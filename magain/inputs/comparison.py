"""The comparison stars that the user names."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from magain.exceptions import InputError
from magain.inputs.arrays import as_floats
from magain.inputs.columns import find_column
from magain.inputs.frame import Image
from magain.inputs.sky import SkyMapping
from magain.inputs.sources import parse_sources
from magain.solver.problem import Array


@dataclass(frozen=True)
class GivenStars:
    """In the user's order."""

    #: ``(n, 2)``, in the pixels of the whole reference frame.
    xy: Array
    mag: Array | None
    names: Array | None


def parse_comparison(comparison: Any, image: Image, sky: SkyMapping | None) -> GivenStars | None:
    """Read any form of sources. ``image`` is a part of the frame that has this ``sky``."""
    if comparison is None:
        return None
    try:
        stars = parse_sources(comparison, replace(image, sky=sky, origin=image.meta.origin), 1.0)
    except InputError as error:
        text = str(error).replace("`sources`", "`comparison`")
        raise InputError(text.replace("sources", "comparison stars")) from error
    if not np.isfinite(stars.positions).all(axis=1).any():
        raise InputError("`comparison` holds no position. Leave it out to have stars chosen.")
    return GivenStars(stars.positions + image.meta.origin, given_mag(comparison), stars.names)


def given_mag(comparison: Any, suffix: str = "") -> Array | None:
    """Return the stars' column ``mag``, or the one whose name goes on with a suffix."""
    if (column := find_column(comparison, "mag", suffix)) is None:
        return None
    mag = as_floats(column, what := f"The comparison stars' column 'mag{suffix}'")
    if mag.ndim != 1:
        raise InputError(f"{what} must have one number in each row.")
    return mag
