"""A background that is free, flat, or held at a given level or image."""

from typing import Any, Literal

import astropy.units as u
import numpy as np
from astropy.nddata import NDData
from scipy.interpolate import RectBivariateSpline
from scipy.ndimage import distance_transform_edt

from magain.exceptions import InputError, warn_user
from magain.inputs.arrays import as_floats, as_sliceable
from magain.inputs.frame import Image
from magain.inputs.meta import parse_meta
from magain.solver.problem import Array

_WHAT = "`background`"


def parse_background(
    background: Any, image: Image, oversampling: int
) -> Literal["free", "flat"] | Array:
    """Return `Settings.background`: an image is on the fine grid, and per data pixel."""
    if isinstance(background, str) and background in ("free", "flat"):
        return "free" if background == "free" else "flat"
    if isinstance(background, str | bool | np.bool_ | None):
        raise InputError(
            f"{_WHAT} must be 'free', 'flat', a number or a 2-D image, not {background!r}."
        )
    factor = _unit_factor(getattr(background, "unit", None), image)
    values = as_sliceable(background.data if isinstance(background, NDData) else background, _WHAT)
    if values.shape == ():
        if not np.isfinite(level := as_floats(values, _WHAT)):
            raise InputError(f"{_WHAT} must be finite, not {background!r}.")
        return np.full(np.multiply(image.shape, oversampling), factor * level)

    zoom, corner = _place(background, values.shape, image, oversampling)
    (x, y), (height, width) = zoom * corner, np.multiply(zoom, image.shape)
    window = np.s_[y : y + height, x : x + width]
    values = factor * as_floats(values[window], _WHAT)
    if zoom == oversampling:  # A result's mask marks where no frame saw, but its values hold there.
        return _filled(values, image, zoom) / image.units.fine_share(oversampling)
    if isinstance(background, NDData) and background.mask is not None:
        values[np.broadcast_to(background.mask, background.data.shape)[window] != 0] = np.nan
    return _on_fine_grid(_filled(values, image, zoom), oversampling)


def background_notes(background: str | Array) -> tuple[str, ...]:
    """Say how the background was held, if it was."""
    if not isinstance(background, str):
        return ("The background was held as given, and the errors take it to be exact.",)
    return ("The background was held flat.",) if background == "flat" else ()


def _unit_factor(unit: Any, image: Image) -> float:
    if unit is None or unit == u.one:
        return 1.0
    wanted = image.units.image
    if not (isinstance(unit, u.UnitBase) and unit.is_equivalent(wanted)):
        remedy = "without a unit, like them" if wanted == u.one else f"in '{wanted}'"
        raise InputError(
            f"The unit of {_WHAT}, '{unit}', does not match the data's. Give it {remedy}."
        )
    return float(unit.to(wanted))


def _place(
    background: Any, shape: tuple[int, ...], image: Image, oversampling: int
) -> tuple[int, Array]:
    """Return its pixels along one of the data, and the data pixels that precede the fitted ones."""
    if isinstance(background, NDData) and "MCSX0" in background.meta and len(shape) == 2:
        corner = np.subtract(image.origin, parse_meta(background.meta).origin)
        if np.any((corner < 0) | (corner + image.shape[::-1] > shape[::-1])):
            raise InputError(
                f"{_WHAT} is a cut-out that does not cover the fitted pixels. "
                "Read it with the same region as the frame."
            )
        return 1, corner

    fine, whole_fine = (
        (oversampling * rows, oversampling * columns)
        for rows, columns in (image.shape, image.frame_shape)
    )
    if shape == fine == image.frame_shape != image.shape:
        warn_user(
            f"{_WHAT} has the shape of both the whole frame and the region's fine grid, and is "
            "taken to be the second. If it is the first, crop it to the region."
        )
    if shape in (fine, image.shape):
        return (oversampling if shape == fine else 1), np.zeros(2, int)
    if shape in (whole_fine, image.frame_shape):
        corner = np.subtract(image.origin, image.meta.origin)
        return (oversampling if shape == whole_fine else 1), corner
    raise InputError(
        f"{_WHAT} has shape {shape}. Give it on the fitted pixels, {image.shape}, on their fine "
        f"grid, {fine}, or on those of the whole frame."
    )


def _filled(values: Array, image: Image, zoom: int) -> Array:
    """Fill the gaps that lie on masked pixels, and refuse any others."""
    missing = ~np.isfinite(values)
    if not missing.any():
        return values
    if np.any(missing & ~image.masked.repeat(zoom, axis=0).repeat(zoom, axis=1)):
        raise InputError(
            f"{_WHAT} is masked or not finite on pixels that are fitted. "
            "Fill it in there, or mask those pixels of the frame."
        )
    nearest = distance_transform_edt(missing, return_distances=False, return_indices=True)
    return values[tuple(nearest)]


def _on_fine_grid(values: Array, oversampling: int) -> Array:
    height, width = values.shape
    edges = [-0.5, height - 0.5, -0.5, width - 0.5]
    spline = RectBivariateSpline(np.arange(height), np.arange(width), values, bbox=edges)
    return spline(*((np.arange(n * oversampling) + 0.5) / oversampling - 0.5 for n in values.shape))
