"""A square around a target."""

from dataclasses import dataclass
from numbers import Real
from typing import Any

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord
from astropy.nddata import NDData

from magain.exceptions import InputError
from magain.inputs.footprints import distance_outside
from magain.inputs.frame import whole_sky_mapping
from magain.inputs.meta import parse_meta
from magain.inputs.region import region_shapes
from magain.inputs.surroundings import box


@dataclass(frozen=True)
class Target:
    """A position on the sky or in 0-based pixels, and a side as an angle or in pixels."""

    position: SkyCoord | tuple[float, float]
    size: u.Quantity | float

    def region_on(self, frame: Any) -> Any:
        """Return the square in the pixels of the frame's file."""
        position, size, sky, origin = self.position, self.size, None, (0, 0)
        if isinstance(frame, NDData):
            sky, origin = whole_sky_mapping(frame), parse_meta(frame.meta).origin
        if sky is not None and isinstance(position, SkyCoord):
            position = sky.to_pixels(position.reshape(1))[0] + origin
        if sky is not None and isinstance(size, u.Quantity):
            size = size.to_value(u.deg) / sky.pixel_scale()
        if isinstance(position, SkyCoord) or isinstance(size, u.Quantity):
            raise InputError(
                "The frame has no celestial WCS, so give `target` and `size` in pixels."
            )
        shape: Any = np.shape(frame.data if isinstance(frame, NDData) else frame)
        if len(shape) == 2 and not distance_outside(np.array([position]) - origin, shape)[0] <= 0:
            raise InputError("The frame is off target: `target` lies outside it.")
        side = max(round(size), 1)
        return box(np.ceil(np.array(position) - side / 2), np.array([side, side]))


def is_on_sky(area: Any) -> bool:
    """Tell whether a target, a region or the whole frame means the same on any frame."""
    if isinstance(area, Target):
        return isinstance(area.position, SkyCoord)
    return area is None or not any(hasattr(each, "to_sky") for each in region_shapes(area))


def parse_area(region: Any, target: Any, size: Any) -> Any:
    """Return a `Target`, or else the ``region``, which is checked when it meets a frame."""
    if target is None:
        return region
    from regions import PixCoord  # slow to import

    if region is not None:
        raise InputError("Both `target` and `region` choose what to fit. Give only one.")
    if isinstance(target, PixCoord) and target.isscalar:
        target = float(target.x), float(target.y)
    elif not (isinstance(target, SkyCoord) and target.size == 1):
        raise InputError(
            f"`target` must be one position, as a SkyCoord or a regions.PixCoord, not {target!r}."
        )
    if isinstance(size, u.Quantity) and size.isscalar and size.unit == u.pix:
        size = size.value
    is_angle = isinstance(size, u.Quantity) and size.isscalar and size.unit.is_equivalent(u.deg)
    side = size.value if is_angle else size
    if not (isinstance(side, Real) and 0 < float(side) < np.inf):
        raise InputError(f"`size` must be a positive number of pixels or an angle, not {size!r}.")
    return Target(target, size)
