"""A TAN-SIP WCS that stands in for one which FITS cannot hold, such as a GWCS."""

from typing import Any

import numpy as np
from astropy.wcs import WCS, Sip
from astropy.wcs.utils import proj_plane_pixel_area

from magain.solver.problem import Array

_GOOD_ENOUGH = 1e-5  # pixels
_MAX_DEGREE = 7
_FITTED_POINTS, _CHECKED_POINTS = 25, 64  # along each axis


def fit_wcs(wcs: Any, shape: tuple[int, int]) -> tuple[WCS, float] | None:
    """Return the simplest good fit to a celestial WCS, and its largest error in pixels.

    The fit is linear. `astropy.wcs.utils.fit_wcs_from_points` iterates, and gives no inverse.
    """
    pixels = _grid(shape, _FITTED_POINTS)
    sky = wcs.pixel_to_world(*pixels.T).icrs
    known = np.isfinite(sky.ra) & np.isfinite(sky.dec)  # a GWCS is NaN beyond its bounding box
    if known.sum() < 4 * _FITTED_POINTS:
        return None
    pixels, world = pixels[known], np.column_stack([sky.ra.deg, sky.dec.deg])[known]
    centre = np.argmin(np.linalg.norm(pixels - pixels.mean(axis=0), axis=1))
    tangent = WCS(naxis=2)
    tangent.wcs.ctype = "RA---TAN", "DEC--TAN"
    tangent.wcs.radesys = "ICRS"
    tangent.wcs.crval = world[centre]
    plane = tangent.wcs_world2pix(world, 1)  # degrees, while CRPIX is 0 and the matrix is 1
    if not np.isfinite(plane).all():
        return None
    tangent.wcs.crpix = pixels[centre] + 1

    fits = []
    for degree in range(1, _MAX_DEGREE + 1):
        fitted = _fit_degree(tangent, pixels - pixels[centre], plane, degree)
        fits.append((fitted, largest_error(wcs, fitted, shape)))
        if fits[-1][1] < _GOOD_ENOUGH:
            break
    return min(fits, key=lambda fit: fit[1])


def largest_error(wcs: Any, copy: WCS, shape: tuple[int, int]) -> float:
    """Return how far a copy of a celestial WCS strays over an image, in pixels."""
    x, y = _grid(shape, _CHECKED_POINTS).T
    wanted = wcs.pixel_to_world(x, y).icrs
    apart = wanted.separation(copy.pixel_to_world(x, y).icrs).deg[np.isfinite(wanted.ra)]
    worst = np.nan_to_num(apart, nan=np.inf).max(initial=0)
    return float(worst / np.sqrt(proj_plane_pixel_area(copy)))


def _grid(shape: tuple[int, int], points: int) -> Array:
    axes = (np.linspace(-0.5, size - 0.5, points) for size in shape[::-1])
    return np.reshape(np.meshgrid(*axes), (2, -1)).T


def _fit_degree(tangent: WCS, offsets: Array, plane: Array, degree: int) -> WCS:
    terms = _polynomials(offsets, plane, degree)
    matrix = np.column_stack([terms[:, 1, 0], terms[:, 0, 1]])
    wcs = tangent.deepcopy()
    wcs.wcs.pc = matrix
    if degree > 1:
        inverse = np.linalg.inv(matrix)
        terms[:, 1, 0] = terms[:, 0, 1] = 0
        undistorted = plane @ inverse.T
        backward = _polynomials(undistorted, offsets - undistorted, degree + 1)
        wcs.wcs.ctype = "RA---TAN-SIP", "DEC--TAN-SIP"
        wcs.sip = Sip(*np.tensordot(inverse, terms, 1), *backward, wcs.wcs.crpix)
    wcs.wcs.set()
    return wcs


def _polynomials(points: Array, values: Array, degree: int) -> Array:
    """Fit both columns of ``values``, with no constant; ``[:, p, q]`` multiplies x**p y**q."""
    total = np.indices((degree + 1, degree + 1)).sum(axis=0)
    p, q = np.nonzero((total > 0) & (total <= degree))
    design = points[:, :1] ** p * points[:, 1:] ** q
    scale = np.linalg.norm(design, axis=0)
    terms = np.zeros((2, degree + 1, degree + 1))
    terms[:, p, q] = np.linalg.lstsq(design / scale, values)[0].T / scale
    return terms
