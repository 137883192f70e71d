"""The WCS of a grid that is a whole number of times finer and has the same outer edges."""

from typing import Any

import numpy as np
from astropy.wcs import WCS, DistortionLookupTable, Sip
from astropy.wcs.wcsapi import HighLevelWCSWrapper
from astropy.wcs.wcsapi.wrappers import BaseWCSWrapper

from magain.solver.problem import Array


def fine_wcs(wcs: Any, oversampling: int, shape: tuple[int, int]) -> Any:
    """Return the fine grid's WCS, given that of a frame with this shape."""
    if wcs is None:
        return None
    pixel_shape = oversampling * shape[1], oversampling * shape[0]
    if isinstance(wcs, WCS):
        return _fine_fits_wcs(wcs, oversampling, pixel_shape)
    return HighLevelWCSWrapper(_FineGridWCS(wcs.low_level_wcs, oversampling, pixel_shape))


def _fine_fits_wcs(wcs: WCS, factor: int, pixel_shape: tuple[int, int]) -> WCS:
    """Rescale each part. Slicing with a fractional step is wrong in many Astropy versions."""
    fine = wcs.deepcopy()
    fine.wcs.crpix = _fine_one_based(wcs.wcs.crpix, factor)
    if wcs.wcs.has_cd() and not wcs.wcs.has_pc():
        fine.wcs.cd = wcs.wcs.cd / factor
    else:
        # Not CDELT: distortions such as a DSS plate solution act between PC and CDELT.
        fine.wcs.pc = fine.wcs.get_pc() / factor
        if wcs.wcs.has_cd():  # unused beside PC, but other programs may prefer it
            fine.wcs.cd = wcs.wcs.cd / factor
    if (sip := wcs.sip) is not None:
        polynomials = (_fine_polynomial(terms, factor) for terms in (sip.a, sip.b, sip.ap, sip.bp))
        fine.sip = Sip(*polynomials, _fine_one_based(sip.crpix, factor))
    for name in "cpdis1", "cpdis2", "det2im1", "det2im2":
        if (table := getattr(wcs, name)) is not None:
            fine_table = DistortionLookupTable(
                (table.data * factor).astype(np.float32),
                table.crpix,
                tuple(_fine_one_based(table.crval, factor)),
                tuple(np.multiply(table.cdelt, factor)),
            )
            setattr(fine, name, fine_table)
    fine.wcs.set()
    fine.pixel_shape = pixel_shape
    fine.pixel_bounds = _fine_bounds(wcs.pixel_bounds, factor)
    return fine


def _fine_zero_based(position: Any, factor: int) -> Array:
    return factor * (np.asarray(position) + 0.5) - 0.5


def _fine_one_based(position: Any, factor: int) -> Array:
    return factor * (np.asarray(position) - 0.5) + 0.5


def _fine_polynomial(terms: Array | None, factor: int) -> Array | None:
    if terms is None:
        return None
    return terms * float(factor) ** (1 - np.indices(terms.shape).sum(axis=0))


def _fine_bounds(bounds: Any, factor: int) -> Any:
    if bounds is None:
        return None
    return [None if axis is None else tuple(_fine_zero_based(axis, factor)) for axis in bounds]


class _FineGridWCS(BaseWCSWrapper):
    """Any low-level WCS, such as a GWCS, seen from the fine grid."""

    def __init__(self, wcs: Any, factor: int, pixel_shape: tuple[int, int]) -> None:
        super().__init__(wcs)
        self._factor = factor
        self._pixel_shape = pixel_shape

    def pixel_to_world_values(self, *pixel_arrays: Any) -> Any:
        coarse = ((np.asarray(axis) + 0.5) / self._factor - 0.5 for axis in pixel_arrays)
        return self._wcs.pixel_to_world_values(*coarse)

    def world_to_pixel_values(self, *world_arrays: Any) -> tuple[Array, ...]:
        coarse = self._wcs.world_to_pixel_values(*world_arrays)
        return tuple(_fine_zero_based(axis, self._factor) for axis in coarse)

    @property
    def pixel_shape(self) -> tuple[int, int]:
        return self._pixel_shape

    @property
    def pixel_bounds(self) -> Any:
        return _fine_bounds(self._wcs.pixel_bounds, self._factor)
