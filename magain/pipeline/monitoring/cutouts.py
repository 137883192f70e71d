"""Cut-outs that keep their place on the reference frame, once the whole frames are gone.

A cut-out has too few stars to be registered again, so its WCS carries what the whole frame showed.
If the reference frame has none, a stand-in serves during the fit and is taken out of the result.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from astropy.nddata import CCDData, NDData
from astropy.wcs import WCS

from magain.inputs.affine import Affine
from magain.inputs.frame import Image
from magain.inputs.sky import SkyMapping
from magain.result import MCSResult
from magain.solver.problem import Array

_MARGIN = 8  # pixels


def cut_out(frame: CCDData, part: Image, wcs: WCS | None) -> CCDData:
    """Copy a part of a whole frame, with a margin; ``wcs`` is for the whole frame."""
    x, y = (max(first - _MARGIN, 0) for first in part.origin)
    right, top = np.add(part.origin, part.shape[::-1]) + _MARGIN
    window = slice(y, min(top, frame.shape[0])), slice(x, min(right, frame.shape[1]))
    cutout = frame[window].copy()  # a view would keep the whole frame alive
    cutout.wcs = None if wcs is None else wcs[window]
    cutout.meta.update(MCSX0=x, MCSY0=y, MCSNX=cutout.shape[1], MCSNY=cutout.shape[0])
    return cutout


def stand_in_wcs() -> WCS:
    """Return a WCS for a reference frame that has none."""
    return _tangent_wcs((180.0, 0.0), np.zeros(2), np.diag([-1e-5, 1e-5]))


def carried_wcs(sky: SkyMapping, affine: Affine) -> WCS:
    """Return the WCS of the frame to which ``affine`` leads from the pixels of ``sky``."""
    middle = (np.array(sky.shape[::-1]) - 1) / 2
    patch = sky.patches(middle[None])
    matrix = patch.jacobian[0] @ np.linalg.inv(affine.matrix)
    return _tangent_wcs((patch.ra[0], patch.dec[0]), affine(middle), matrix)


def _tangent_wcs(centre: tuple[float, float], pixel: Array, matrix: Array) -> WCS:
    wcs = WCS(naxis=2)
    wcs.wcs.ctype, wcs.wcs.radesys = ("RA---TAN", "DEC--TAN"), "ICRS"
    wcs.wcs.crval, wcs.wcs.crpix, wcs.wcs.cd = centre, pixel + 1, matrix
    wcs.wcs.set()
    return wcs


def without_sky(result: MCSResult) -> MCSResult:
    """Take all trace of the stand-in out of a result."""

    def bare(image: Any) -> Any:
        if isinstance(image, list):
            return [bare(each) for each in image]
        if image is None:
            return None
        return NDData(image.data, image.uncertainty, image.mask, None, image.meta, image.unit)

    catalog = result.catalog.copy()
    catalog.remove_columns(["ra", "dec", "ra_err", "dec_err"])
    names = "background", "deconvolved", "data", "model", "residual"
    return replace(result, catalog=catalog, **{name: bare(getattr(result, name)) for name in names})
