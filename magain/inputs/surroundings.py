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


def parse_surroundings(frame: Any, region: Any, image: Image) -> Image:
    """Grow ``image``, the ``region`` of ``frame``, where it can. Excluded regions stay masked."""
    if region is None:
        return image
    first, sides = np.array(image.origin), np.array(image.shape[::-1])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", MagainWarning)  # those that matter came with `image`
        grown = parse_around(frame, np.array(image.meta.origin), first, sides)
        selection = select_pixels(region, grown.shape, grown.wcs, grown.origin)
    whole = slice(0, grown.shape[0]), slice(0, grown.shape[1])
    return crop_image(grown, whole, replace(selection, slices=whole, included=()).left_out())


def parse_around(frame: Any, frame_first: Array, first: Array, sides: Array) -> Image:
    """Read a box and its surroundings. It and the frame begin at these ``(x, y)`` of the file."""
    from regions import PixCoord, RectanglePixelRegion  # slow to import

    whole = np.array(np.shape(frame.data if isinstance(frame, NDData) else frame)[::-1])
    grown = np.minimum(np.maximum(sides, LEAST_SIDE), whole)
    first = np.clip(first - (grown - sides) // 2, frame_first, frame_first + whole - grown)
    box = RectanglePixelRegion(PixCoord(*(first + (grown - 1) / 2)), *map(float, grown))
    return parse_frame(frame, box, oversampling=None)


def outside_region(region: Any, image: Image) -> Array:
    """Tell which pixels of ``image``, the cut-out around ``region``, the region leaves out."""
    selection = select_pixels(region, image.shape, image.wcs, image.origin)
    return replace(
        selection, slices=(slice(0, image.shape[0]), slice(0, image.shape[1]))
    ).left_out()
