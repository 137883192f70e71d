"""An image with its mask, noise, unit and WCS."""

import os
from dataclasses import dataclass
from typing import Any

import astropy.units as u
import numpy as np
from astropy.nddata import NDData
from astropy.wcs import WCS

from magain.exceptions import InputError
from magain.inputs.arrays import as_floats
from magain.inputs.noise import guess_variance, parse_variance
from magain.inputs.sky import SkyMapping, find_sky_mapping
from magain.inputs.units import Units, parse_unit
from magain.solver.problem import Array

_MIN_SIDE = 5


@dataclass(frozen=True)
class Image:
    """A frame as the user gave it. ``data`` is finite; ``variance`` is infinite where masked."""

    data: Array
    variance: Array
    masked: Array
    variance_is_guess: bool
    units: Units
    wcs: Any
    sky: SkyMapping | None

    @property
    def shape(self) -> tuple[int, int]:
        """Rows and columns."""
        return self.data.shape[0], self.data.shape[1]


def parse_frame(frame: Any) -> Image:
    """Check an `~astropy.nddata.NDData` or a bare array, and copy what the fit needs."""
    if isinstance(frame, str | os.PathLike):
        raise InputError(
            f"The frame must be an image, not the file name '{frame}'. "
            "Read it first, for example with CCDData.read."
        )
    if isinstance(frame, NDData):
        values, mask, uncertainty = frame.data, frame.mask, frame.uncertainty
        unit, wcs = frame.unit, frame.wcs
    else:
        values, mask, uncertainty = frame, None, None
        unit, wcs = frame.unit if isinstance(frame, u.Quantity) else None, None

    data = as_floats(values, "The frame")
    if data.ndim != 2:
        raise InputError(f"The frame must be 2-D, but has shape {data.shape}. Pass a single plane.")
    shape = data.shape[0], data.shape[1]
    if min(shape) < _MIN_SIDE:
        raise InputError(
            f"The frame's shape {shape} is too small. Pass at least {_MIN_SIDE} pixels a side."
        )
    masked = _parse_mask(mask, shape) | ~np.isfinite(data)
    if masked.all():
        raise InputError(
            "Every pixel of the frame is masked or not finite. "
            "Check the mask: True marks the pixels to leave out."
        )

    units = parse_unit(unit)
    if uncertainty is None or uncertainty.array is None:
        variance, variance_is_guess = guess_variance(data, masked), True
    else:
        variance, variance_is_guess = parse_variance(uncertainty, units.image, masked), False
    masked = np.isinf(variance)
    if (usable := np.count_nonzero(~masked)) < _MIN_SIDE**2:
        raise InputError(
            f"Only {usable} pixels of the frame are not masked, and the fit needs "
            f"{_MIN_SIDE**2}. Check the mask and the uncertainty, or pass a larger frame."
        )
    if masked.any():
        data[masked] = np.median(data[~masked])

    wcs = _parse_wcs(wcs)
    sky = find_sky_mapping(wcs, shape)
    if sky is None and units.flux_per_square_degree is not None:
        raise InputError(
            f"The data are a surface brightness ('{unit}'), so fluxes need the pixels' area. "
            "Give the frame a celestial WCS, or convert it to a unit per pixel."
        )
    return Image(data, variance, masked, variance_is_guess, units, wcs, sky)


def _parse_mask(mask: Any, shape: tuple[int, int]) -> Array:
    masked = as_floats(False if mask is None else mask, "The mask") != 0
    if masked.shape not in ((), shape):
        raise InputError(
            f"The mask has shape {masked.shape} but the data have {shape}. "
            "Give one value for each pixel."
        )
    return masked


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
