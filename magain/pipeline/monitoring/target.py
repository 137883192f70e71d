"""A square around a target."""

from dataclasses import dataclass
from typing import Any

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord
from astropy.nddata import NDData
from regions import PixCoord, RectanglePixelRegion

from magain.exceptions import InputError
from magain.inputs.footprints import distance_outside
from magain.inputs.frame import whole_sky_mapping
from magain.inputs.surroundings import LEAST_SIDE


@dataclass(frozen=True)
class Target:
    """A position on the sky or in 0-based pixels, and a side as an angle or in pixels."""

    position: SkyCoord | tuple[float, float]
    size: u.Quantity | float

    def region_on(self, frame: NDData) -> RectanglePixelRegion:
        """Return the square in the pixels of a whole frame."""
        position, size, sky = self.position, self.size, whole_sky_mapping(frame)
        if sky is not None and isinstance(position, SkyCoord):
            position = sky.to_pixels(position.reshape(1))[0]
        if sky is not None and isinstance(size, u.Quantity):
            size = size.to_value(u.deg) / sky.pixel_scale()
        if isinstance(position, SkyCoord) or isinstance(size, u.Quantity):
            raise InputError("It has no celestial WCS, so give `target` and `size` in pixels.")
        if not distance_outside(np.array([position]), frame.data.shape)[0] <= 0:
            raise InputError("It is off target: `target` lies outside it.")
        side = max(round(size), 1)
        return box(np.ceil(np.array(position) - side / 2), (side, side))


def box(first: Any, sides: Any, *, include: bool = True) -> RectanglePixelRegion:
    """Return the region of ``(width, height)`` whole pixels that begins at this ``(x, y)``."""
    centre = np.asarray(first) + (np.asarray(sides) - 1) / 2
    return RectanglePixelRegion(PixCoord(*centre), *map(float, sides), meta={"include": include})


def psf_surroundings(cutout: NDData) -> RectanglePixelRegion:
    """Return what to read around a cut-out of `read_frame`, to measure its PSF."""
    first, sides = np.array([cutout.meta["MCSX0"], cutout.meta["MCSY0"]]), cutout.data.shape[::-1]
    # Near an edge, all the surroundings lie on one side.
    margin = np.maximum(LEAST_SIDE - np.array(sides), 0)
    return box(first - margin, sides + 2 * margin)
