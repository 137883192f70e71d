"""The pixels' area on the sky. A flat field divides it out, which makes stars differ by it."""

import astropy.units as u
import numpy as np
from astropy.io import fits
from astropy.wcs import WCS
from scipy.interpolate import RectBivariateSpline

from magain.exceptions import InputError
from magain.inputs import archives
from magain.inputs.sky import find_sky_mapping
from magain.io.fits.file import StoredImage, Window
from magain.io.fits.header import number
from magain.io.fits.notes import Notes
from magain.io.fits.units import is_detector_unit
from magain.solver.problem import Array

#: Marks a frame that is already corrected, should it be written and read again.
AREA_CARD = "MCSAREA"
_NODES = 33  # along each side of the file, so that a cut-out gets the same values as the whole
_NEGLIGIBLE, _SERIOUS = 1e-3, 1e-2  # the spread of the areas
_MAX_RATIO = 2  # to the nominal area


def area_correction(
    image: StoredImage,
    header: fits.Header,
    wcs: WCS | None,
    unit: u.UnitBase | None,
    window: Window,
    wanted: bool | None,
    notes: Notes,
) -> Array | None:
    """Return the factor for each pixel of the window, if one applies. ``wcs`` is the file's."""
    if isinstance(unit, u.FunctionUnitBase):  # magnitudes, which the deconvolver will refuse
        return None
    is_brightness = unit is not None and u.rad in unit.decompose().bases
    if wanted and (is_brightness or wcs is None):
        cause = "has no celestial WCS" if wcs is None else f"is a surface brightness ('{unit}')"
        raise InputError(f"{image} {cause}, so no area applies. Leave out pixel_area=.")
    is_settled = header.get(AREA_CARD) or "MCSVERS" in header  # or it is one of magain's results
    if wcs is None or is_brightness or wanted is False or is_settled:
        return None
    is_distorted = wcs.has_distortion or any(key.startswith(("PV1_", "PV2_")) for key in header)
    ruled_out = archives.RESAMPLED + archives.NOT_FLAT_FIELDED
    if not wanted and (not is_distorted or archives.has_mark(header, ruled_out)):
        return None

    rows, columns = (np.linspace(0, side - 1, _NODES) for side in image.shape[-2:])
    areas = _relative_areas(wcs, rows, columns, number(header, "IDCSCALE"))
    if not (wanted or _is_needed(image, header, unit, float(np.ptp(areas)), notes)):
        return None
    if not np.all((areas > 1 / _MAX_RATIO) & (areas < _MAX_RATIO)):
        notes.warn(
            f"The WCS of {image} gives its pixels no plausible areas, so fluxes are not corrected "
            "for them. Check its distortion terms."
        )
        return None
    factor = RectBivariateSpline(rows, columns, areas)(*(np.r_[axis] for axis in window))
    notes.add(
        f"The pixels are multiplied by their relative area on the sky, {factor.min():.4f} to "
        f"{factor.max():.4f}, as a flat-fielded frame needs. If they already were, give "
        "pixel_area=False."
    )
    return factor


def _is_needed(
    image: StoredImage, header: fits.Header, unit: u.UnitBase | None, spread: float, notes: Notes
) -> bool:
    if archives.has_mark(header, archives.FLAT_FIELDED) and is_detector_unit(unit):
        return True
    vary = f"The pixels' areas vary by {spread:.1%} over {image}, and are not corrected for"
    if (archive := archives.find_archive(header)).has_star_flats:
        notes.add(f"{vary}, since the flat fields of {archive.name} make stars uniform.")
    elif spread > _NEGLIGIBLE and not image.is_raw_counts:
        (notes.warn if spread > _SERIOUS else notes.add)(
            f"{vary}. If it was divided by a dome or sky flat, give pixel_area=True; if not, "
            "pixel_area=False."
        )
    return False


def _relative_areas(wcs: WCS, rows: Array, columns: Array, hst_scale: float | None) -> Array:
    """Divide by the area that HST's zero points are for, or else by that of the linear terms."""
    smooth = wcs.deepcopy()
    smooth.det2im1 = smooth.det2im2 = None  # single columns' widths, which the nodes would alias
    x, y = np.meshgrid(columns, rows)
    if (sky := find_sky_mapping(smooth, (int(rows[-1]) + 1, int(columns[-1]) + 1))) is None:
        return np.full(x.shape, np.nan)
    nominal = abs(np.linalg.det(wcs.pixel_scale_matrix))
    if hst_scale and 1 / _MAX_RATIO < (hst_scale / 3600) ** 2 / nominal < _MAX_RATIO:
        nominal = (hst_scale / 3600) ** 2
    areas = sky.patches(np.column_stack([x.ravel(), y.ravel()])).pixel_area
    return areas.reshape(x.shape) / nominal
