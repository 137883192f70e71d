"""The frame around a region, which has more stars to measure the PSF from."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
from astropy.nddata import NDData

from magain.exceptions import MagainWarning
from magain.inputs.frame import Image, crop_image, parse_frame
from magain.inputs.region import select_pixels
from magain.solver.problem import Array

LEAST_SIDE = 512


def parse_surroundings(frame: Any, region: Any, image: Image, *, whole: bool = False) -> Image:
    """Grow ``image``, the ``region`` of ``frame``, where it can. Excluded regions stay masked."""
    if region is None:
        return image
    first, sides = np.array(image.origin), np.array(image.frame_shape if whole else image.shape)
    # The warnings that matter came with `image`.
    with warnings.catch_warnings(action="ignore", category=MagainWarning):
        grown = parse_around(frame, np.array(image.meta.origin), first, sides[::-1])
        selection = select_pixels(region, grown.shape, grown.wcs, grown.origin)
    if not selection.excluded:
        return grown
    every = slice(0, grown.shape[0]), slice(0, grown.shape[1])
    return crop_image(grown, every, replace(selection, slices=every, included=()).left_out())


def parse_around(frame: Any, frame_first: Array, first: Array, sides: Array) -> Image:
    """Read a box and its surroundings. It and the frame begin at these ``(x, y)`` of the file."""
    whole = np.array(np.shape(frame.data if isinstance(frame, NDData) else frame)[::-1])
    grown = np.minimum(np.maximum(sides, LEAST_SIDE), whole)
    first = np.clip(first - (grown - sides) // 2, frame_first, frame_first + whole - grown)
    is_all = np.array_equal(grown, whole)
    return parse_frame(frame, None if is_all else box(first, grown), oversampling=None)


def box(first: Array, sides: Array) -> Any:
    """Return the region of ``(width, height)`` whole pixels that begins at this ``(x, y)``."""
    from regions import PixCoord, RectanglePixelRegion  # slow to import

    return RectanglePixelRegion(PixCoord(*(first + (sides - 1) / 2)), *map(float, sides))


def outside_region(region: Any, image: Image) -> Array:
    """Tell which pixels of ``image``, the cut-out around ``region``, the region leaves out."""
    selection = select_pixels(region, image.shape, image.wcs, image.origin)
    every = slice(0, image.shape[0]), slice(0, image.shape[1])
    return replace(selection, slices=every).left_out()
