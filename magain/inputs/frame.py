"""An image with its mask, noise, unit and WCS."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import astropy.units as u
import numpy as np
from astropy.nddata import CCDData, NDData
from astropy.wcs import WCS
from astropy.wcs.wcsapi import HighLevelWCSWrapper, SlicedLowLevelWCS

from magain.exceptions import InputError
from magain.inputs.arrays import as_floats, as_sliceable
from magain.inputs.limits import check_size
from magain.inputs.meta import FrameMeta, parse_meta
from magain.inputs.noise import guess_variance, parse_variance
from magain.inputs.padding import find_padding
from magain.inputs.region import select_pixels
from magain.inputs.sky import SkyMapping, find_sky_mapping
from magain.inputs.units import Units, parse_unit
from magain.solver.problem import Array

_MIN_SIDE = 5


class FrameWithGain(CCDData):
    """A frame whose gain differs from pixel to pixel, as that of a mosaic does with its exposure.

    Slices and copies keep ``gain_map``. Arithmetic drops it, since it could make it wrong.
    """

    def __init__(self, data: Any, *args: Any, gain_map: Array | None = None, **kwargs: Any) -> None:
        super().__init__(data, *args, **kwargs)
        if gain_map is None and isinstance(data, FrameWithGain) and data.gain_map is not None:
            gain_map = np.array(data.gain_map)
        #: Electrons per unit of the data.
        self.gain_map: Array | None = gain_map

    def _slice(self, item: Any) -> dict[str, Any]:
        gain_map = None if self.gain_map is None else self.gain_map[item]
        return {**super()._slice(item), "gain_map": gain_map}


@dataclass(frozen=True)
class Image:
    """The part of a frame to fit. ``data`` is finite; ``variance`` is infinite where masked."""

    data: Array
    variance: Array
    masked: Array
    variance_is_guess: bool
    units: Units
    wcs: Any
    sky: SkyMapping | None
    #: The ``(x, y)`` of the first pixel, in the whole frame or file.
    origin: tuple[int, int]
    meta: FrameMeta
    #: That of the frame as it was passed, before any region was cut out.
    frame_shape: tuple[int, int]
    #: Electrons per unit of the data, positive everywhere, if the file tells them pixel by pixel.
    #: ``variance`` then lacks the sources' photon noise, which is their light over this.
    gain_map: Array | None = None

    @property
    def shape(self) -> tuple[int, int]:
        """Rows and columns."""
        return self.data.shape[0], self.data.shape[1]

    def flux_per_value(self, positions: Array) -> Array:
        """Return the flux, in the catalogue's unit, of a pixel that reads 1 at each position."""
        if self.sky is None or self.units.flux_per_square_degree is None:
            return np.ones(len(positions))
        return self.units.flux_per_square_degree * self.sky.patches(positions).pixel_area


def parse_frame(frame: Any, region: Any = None, oversampling: int | None = 1) -> Image:
    """Check an `~astropy.nddata.NDData` or a bare array, and copy what the fit needs.

    No pixel is read before the job's size is accepted, and then only those around the region.
    With ``oversampling=None`` any size is accepted, for an image that is cropped before the fit.
    """
    if isinstance(frame, str | os.PathLike):
        raise InputError(
            f"The frame must be an image, not the file name '{frame}'. "
            "Read it first, with magain.read_frame."
        )
    if isinstance(frame, NDData):
        values, mask, uncertainty = frame.data, frame.mask, frame.uncertainty
        unit, wcs, meta = frame.unit, frame.wcs, parse_meta(frame.meta)
    else:
        values, mask, uncertainty = frame, None, None
        unit = frame.unit if isinstance(frame, u.Quantity) else None
        wcs = None
        meta = parse_meta({})

    values = as_sliceable(values, "The frame")
    shape = _parse_shape(values.shape)
    if isinstance(frame, NDData):
        _check_not_sliced(frame.meta, shape)
    wcs = _parse_wcs(wcs)
    selection = select_pixels(region, shape, wcs, meta.origin)
    if min(selection.shape) < _MIN_SIDE:
        height, width = selection.shape
        raise InputError(
            f"The region covers only {width} x {height} pixels of the frame. "
            f"Make it at least {_MIN_SIDE} pixels a side."
        )
    if oversampling is not None:
        check_size(selection.shape, oversampling)

    def crop(array: Any, what: str) -> Array:
        array = as_sliceable(array, what)
        if array.shape not in ((), shape):
            raise InputError(
                f"{what} has shape {array.shape} but the data have {shape}. "
                "Give one value for each pixel."
            )
        return as_floats(array[selection.slices] if array.shape else array, what)

    data = crop(values, "The frame")
    masked = ~np.isfinite(data) | selection.left_out()
    if mask is not None:
        masked |= crop(mask, "The mask") != 0
    suspects = "the mask" if region is None else "the region and the mask"
    if masked.all():
        raise InputError(
            "Every pixel to be fitted is masked or not finite. "
            f"Check {suspects}: True marks the pixels to leave out."
        )

    units = parse_unit(unit)
    stated = gain_map = None
    if uncertainty is not None and uncertainty.array is not None:
        errors = crop(uncertainty.array, "The uncertainty")
        stated = parse_variance(uncertainty, errors, units.image, masked)
        masked = np.isinf(stated)
    elif isinstance(frame, FrameWithGain) and frame.gain_map is not None:
        gain_map = crop(frame.gain_map, "The gain map")
        known = np.isfinite(gain_map) & (gain_map > 0)
        gain_map = np.where(known, gain_map, np.median(gain_map[known])) if known.any() else None
    if (padding := find_padding(data, masked, stated)).any():
        note = f"A border in which every pixel is {data[padding][0]:g} was masked as padding."
        masked, meta = masked | padding, replace(meta, notes=(*meta.notes, note))
        if stated is not None:
            stated[padding] = np.inf
    variance = guess_variance(data, masked, gain_map) if stated is None else stated
    if (usable := np.count_nonzero(~masked)) < _MIN_SIDE**2:
        raise InputError(
            f"Only {usable} pixels of the frame are not masked, and the fit needs "
            f"{_MIN_SIDE**2}. Check the uncertainty, {suspects}, and the frame's size."
        )
    if masked.any():
        data[masked] = np.median(data[~masked])

    if selection.shape != shape:
        wcs = _crop_wcs(wcs, shape, selection.slices)
    sky = find_sky_mapping(wcs, selection.shape)
    if sky is None and units.flux_per_square_degree is not None:
        raise InputError(
            f"The data are a surface brightness ('{unit}'), so fluxes need the pixels' area. "
            "Give the frame a celestial WCS, or convert it to a unit per pixel."
        )
    rows, columns = selection.slices
    origin = meta.origin[0] + columns.start, meta.origin[1] + rows.start
    return Image(
        data, variance, masked, stated is None, units, wcs, sky, origin, meta, shape, gain_map
    )


def crop_image(image: Image, slices: tuple[slice, slice], left_out: Array) -> Image:
    """Copy a part of an image, and mask it further where ``left_out`` is true."""
    masked, wcs, sky = image.masked[slices] | left_out, image.wcs, image.sky
    if masked.shape != image.shape:
        wcs = _crop_wcs(wcs, image.shape, slices)
        sky = sky and SkyMapping(wcs, masked.shape)
    rows, columns = slices
    return replace(
        image,
        data=np.where(masked, np.median(image.data[slices][~masked]), image.data[slices]),
        variance=np.where(masked, np.inf, image.variance[slices]),
        masked=masked,
        gain_map=None if image.gain_map is None else image.gain_map[slices].copy(),
        wcs=wcs,
        sky=sky,
        origin=(image.origin[0] + columns.start, image.origin[1] + rows.start),
    )


def whole_sky_mapping(frame: NDData) -> SkyMapping | None:
    """Return the celestial WCS of a whole frame, without reading its pixels."""
    return find_sky_mapping(_parse_wcs(frame.wcs), _parse_shape(frame.data.shape))


def _parse_shape(shape: tuple[int, ...]) -> tuple[int, int]:
    if len(shape) != 2:
        raise InputError(f"The frame must be 2-D, but has shape {shape}. Pass a single plane.")
    if min(shape) < _MIN_SIDE:
        raise InputError(
            f"The frame's shape {shape} is too small. Pass at least {_MIN_SIDE} pixels a side."
        )
    return shape[0], shape[1]


def _check_not_sliced(meta: Mapping[str, Any], shape: tuple[int, int]) -> None:
    """Refuse a cut-out that was cut again: slicing keeps ``meta``, and so the old first pixel."""
    height, width = shape
    as_read = meta.get("MCSNX", width), meta.get("MCSNY", height)
    if as_read != (width, height) and ("MCSX0" in meta or "MCSY0" in meta):
        raise InputError(
            f"The frame was read as a cut-out of {as_read[0]} x {as_read[1]} pixels but now has "
            f"{width} x {height}, so its place in the file is unknown. Pass it whole and choose "
            "the part with `region`, or delete MCSX0 and MCSY0 from its meta to count pixels "
            "from its own corner."
        )


def _crop_wcs(wcs: Any, shape: tuple[int, int], slices: tuple[slice, slice]) -> Any:
    """Crop the frame's WCS; a FITS one is already a private copy."""
    if wcs is None:
        return None
    if not isinstance(wcs, WCS):
        return HighLevelWCSWrapper(SlicedLowLevelWCS(wcs.low_level_wcs, slices))
    wcs.array_shape = shape  # slices are clipped to it, and a header's may be out of date
    return wcs[slices]


def _parse_wcs(wcs: Any) -> Any:
    if wcs is None:
        return None
    if (axes := wcs.low_level_wcs.pixel_n_dim) != 2:
        raise InputError(
            f"The frame is 2-D but its WCS has {axes} pixel axes. Pass wcs.celestial instead."
        )
    if not isinstance(wcs, WCS):
        return wcs
    wcs = wcs.deepcopy()  # using a FITS WCS rewrites parts of it
    try:
        wcs.wcs.set()
    except ValueError as error:
        cause = str(error).strip().splitlines()[-1]
        raise InputError(f"The frame's WCS is invalid ({cause}) Repair or remove it.") from error
    return wcs
