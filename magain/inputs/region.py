"""Which pixels of a frame the user's regions select."""

import os
import warnings
from dataclasses import dataclass
from inspect import signature
from typing import Any

import numpy as np

from magain.exceptions import InputError
from magain.inputs.ds9 import read_regions
from magain.inputs.sky import SkyMapping, find_sky_mapping
from magain.solver.problem import Array

#: A pixel region, and the ``(x, y)`` of the array's first pixel in the region's coordinates.
_Placed = tuple[Any, tuple[int, int]]
#: The attributes that hold a sky region's extent.
_SIZES = "radius", "width", "height", "outer_radius", "outer_width", "outer_height"


@dataclass(frozen=True)
class Selection:
    """The pixels whose centres lie in an included region, if there is one, and no excluded one."""

    #: The smallest cut-out of the array that holds the included regions: rows, then columns.
    slices: tuple[slice, slice]
    included: tuple[_Placed, ...] = ()
    excluded: tuple[_Placed, ...] = ()

    @property
    def shape(self) -> tuple[int, int]:
        """The cut-out's rows and columns."""
        rows, columns = self.slices
        return rows.stop - rows.start, columns.stop - columns.start

    def left_out(self) -> Array:
        """Return the cut-out's mask: true where a pixel is not selected."""
        mask = np.full(self.shape, bool(self.included))
        for regions, value in (self.included, False), (self.excluded, True):
            for region, origin in regions:
                box = _overlap(region, origin, self.slices)
                part = tuple(
                    slice(own.start - whole.start, own.stop - whole.start)
                    for own, whole in zip(box, self.slices, strict=True)
                )
                mask[part][_contains(region, origin, *box)] = value
        return mask


def select_pixels(
    region: Any, shape: tuple[int, int], wcs: Any, origin: tuple[int, int] = (0, 0)
) -> Selection:
    """Place a region, a list of them or a DS9 file on an array; `None` selects all of it.

    ``wcs`` is the array's own. If the array is a cut-out, ``origin`` is its first pixel in the
    whole frame, to which pixel regions refer.
    """
    whole = slice(0, shape[0]), slice(0, shape[1])
    if region is None:
        return Selection(whole)
    # Importing regions is slow, and most calls have none.
    from regions import PixelRegion

    regions = region_shapes(region)
    in_pixels = all(isinstance(each, PixelRegion) for each in regions)
    sky = None if in_pixels else find_sky_mapping(wcs, shape)
    if sky is None and not in_pixels:
        raise InputError(
            "The region is on the sky, but the frame has no celestial WCS. "
            "Give the frame one, or give the region in pixels."
        )
    included: list[_Placed] = []
    excluded: list[_Placed] = []
    for each in regions:
        if sky is None or isinstance(each, PixelRegion):
            placed = each, origin
        else:
            placed = _to_pixels(each, sky), (0, 0)
        if placed[0] is not None:
            (included if _is_included(each) else excluded).append(placed)
    if not any(map(_is_included, regions)):
        return Selection(whole, excluded=tuple(excluded))

    boxes = [box for placed in included if (box := _tight_box(*placed, whole))]
    if not boxes:
        (x, y), (height, width) = origin, shape
        raise InputError(
            f"The region holds no pixel of the frame, which covers x = {x} to {x + width - 1} and "
            f"y = {y} to {y + height - 1} (0-based). Check its position and its size."
        )
    rows, columns = (
        slice(min(part.start for part in axis), max(part.stop for part in axis))
        for axis in zip(*boxes, strict=True)
    )
    return Selection((rows, columns), tuple(included), tuple(excluded))


def region_shapes(region: Any) -> list[Any]:
    """Return the regions as a list, without the text labels that DS9 files often hold."""
    import regions

    if isinstance(region, str | os.PathLike):
        region = read_regions(region)
    if isinstance(region, regions.Regions):
        region = region.regions
    labels = regions.TextPixelRegion | regions.TextSkyRegion
    shapes = region if isinstance(region, list | tuple) else [region]
    shapes = [each for each in shapes if not isinstance(each, labels)]
    if not shapes:
        raise InputError("`region` holds no shape. Pass None to fit the whole frame.")
    for each in shapes:
        _check_shape(each)
    return shapes


def _check_shape(region: Any) -> None:
    import regions

    kind = type(region).__name__
    if not isinstance(region, regions.PixelRegion | regions.SkyRegion):
        raise InputError(
            "`region` must be a pixel or sky region of the regions package, a list of them or "
            f"the name of a DS9 file, not {kind}."
        )
    points = regions.PointPixelRegion | regions.PointSkyRegion
    if isinstance(region, points | regions.LinePixelRegion | regions.LineSkyRegion):
        raise InputError(
            f"`region` holds a {kind}, which has no area. Use shapes such as circles, boxes and "
            "polygons; points belong in `sources`."
        )
    if isinstance(region, regions.CompoundPixelRegion | regions.CompoundSkyRegion):
        if _is_included(region.region1) != _is_included(region.region2):
            raise InputError(
                "A compound region joins an included and an excluded region, which is ambiguous. "
                "Pass them as a list instead."
            )
        _check_shape(region.region1)
        _check_shape(region.region2)
    elif isinstance(region, regions.PixelRegion):
        try:
            _ = region.bounding_box
        except (ValueError, OverflowError, TypeError) as error:
            raise InputError(
                f"`region` holds a {kind} whose position or size is not finite, or is absurdly "
                "large. Correct it, or leave it out."
            ) from error


def _is_included(region: Any) -> bool:
    return bool(region.meta.get("include", True))


def _to_pixels(region: Any, sky: SkyMapping) -> Any:
    """Return a sky region in the array's pixels, or `None` if it lies far from them."""
    from regions import CompoundPixelRegion, CompoundSkyRegion

    if isinstance(region, CompoundSkyRegion):
        first, second = _to_pixels(region.region1, sky), _to_pixels(region.region2, sky)
        if first is not None and second is not None:
            return CompoundPixelRegion(first, second, region.operator)
        if first is not None and region.operator(True, False):
            return first
        return second if region.operator(False, True) else None

    anchors = region.vertices if hasattr(region, "vertices") else region.center.reshape(1)
    sizes = [getattr(region, name, None) for name in _SIZES]
    reach = max([size.to_value("deg") for size in sizes if size is not None], default=None)
    if reach is None:
        reach = anchors.separation(anchors[0]).deg.max()
    if not sky.may_overlap(anchors[0], reach):
        return None
    if not np.isfinite(sky.to_pixels(anchors)).all():
        raise InputError(
            f"The frame's WCS does not reach the centre or a corner of a {type(region).__name__} "
            "that lies at its edge. Give that region in pixels."
        )
    # Where pixels are not square, a circle on the sky is an ellipse.
    options = {"as_ellipse": True} if "as_ellipse" in signature(region.to_pixel).parameters else {}
    with warnings.catch_warnings(action="ignore"):  # the WCS's inverse was checked above
        return region.to_pixel(sky.wcs, **options)


def _overlap(
    region: Any, origin: tuple[int, int], within: tuple[slice, slice]
) -> tuple[slice, slice]:
    """Return the part of ``within`` that the region's bounding box covers; it may be empty."""
    box, (x, y) = region.bounding_box, origin

    def clip(start: int, stop: int, axis: slice) -> slice:
        return slice(*(min(max(int(end), axis.start), axis.stop) for end in (start, stop)))

    rows, columns = within
    return clip(box.iymin - y, box.iymax - y, rows), clip(box.ixmin - x, box.ixmax - x, columns)


def _contains(region: Any, origin: tuple[int, int], rows: slice, columns: slice) -> Array:
    from regions import PixCoord

    y, x = np.mgrid[rows, columns]
    if not x.size:
        return np.zeros(x.shape, bool)
    return np.asarray(region.contains(PixCoord(x + origin[0], y + origin[1])), bool)


def _tight_box(
    region: Any, origin: tuple[int, int], within: tuple[slice, slice]
) -> tuple[slice, slice] | None:
    """Shrink the bounding box to the pixel centres inside, a line at a time: it may be huge."""
    box = list(_overlap(region, origin, within))
    for axis in 0, 1:
        lines = range(box[axis].start, box[axis].stop)
        ends = []
        for order in lines, reversed(lines):
            for line in order:
                box[axis] = slice(line, line + 1)
                if _contains(region, origin, *box).any():
                    ends.append(line)
                    break
            else:
                return None
        box[axis] = slice(ends[0], ends[1] + 1)
    return box[0], box[1]
