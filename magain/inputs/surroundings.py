"""The frame around a region, which has more stars to measure the PSF from."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
from astropy.nddata import NDData

from magain.exceptions import MagainWarning
from magain.inputs.frame import Image, parse_frame
from magain.inputs.region import select_pixels

_LEAST_SIDE = 512


def parse_surroundings(frame: Any, region: Any, image: Image) -> Image:
    """Grow ``image``, the ``region`` of ``frame``, where it can. Excluded regions stay masked."""
    if region is None:
        return image
    from regions import PixCoord, RectanglePixelRegion  # slow to import

    whole = np.array(np.shape(frame.data if isinstance(frame, NDData) else frame)[::-1])
    own, frame_first = np.array(image.shape[::-1]), np.array(image.meta.origin)
    sides = np.minimum(np.maximum(own, _LEAST_SIDE), whole)
    first = np.clip(image.origin - (sides - own) // 2, frame_first, frame_first + whole - sides)
    box = RectanglePixelRegion(PixCoord(*(first + (sides - 1) / 2)), *map(float, sides))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", MagainWarning)  # those that matter came with `image`
        grown = parse_frame(frame, box)
        selection = select_pixels(region, grown.shape, grown.wcs, grown.origin)

    rows, columns = (slice(0, side) for side in grown.shape)
    masked = grown.masked | replace(selection, slices=(rows, columns), included=()).left_out()
    return replace(
        grown,
        data=np.where(masked, np.median(grown.data[~masked]), grown.data),
        variance=np.where(masked, np.inf, grown.variance),
        masked=masked,
    )
