"""Small frames with a known truth: noise 1, and Gaussian stars three pixels wide."""

from pathlib import Path

import numpy as np
import pytest
from astropy.nddata import NDData, StdDevUncertainty
from astropy.table import Table
from astropy.wcs import WCS
from photutils.psf import CircularGaussianPRF

PSF = CircularGaussianPRF(fwhm=3)
#: Rows of x, y and flux, on a frame of SHAPE. The last two are a blend.
STARS = np.array([[9.3, 21.6, 3e3], [27.2, 10.4, 5e3], [30.1, 12.7, 2e3]])
SHAPE = 32, 40


def draw(stars=STARS, shape=SHAPE, *, sky=100.0, seed=0):
    """Return an image; ``seed=None`` leaves the noise out."""
    y, x = np.indices(shape)
    image = np.zeros(shape) + sky
    for x_0, y_0, flux in stars:
        image += PSF.evaluate(x, y, flux, x_0, y_0, PSF.fwhm.value)
    return image if seed is None else image + np.random.default_rng(seed).normal(size=shape)


def as_frame(image, sigma=1.0, **keywords):
    return NDData(image, uncertainty=StdDevUncertainty(np.full(image.shape, sigma)), **keywords)


def as_table(stars):
    """Return the stars' positions, rounded to whole pixels."""
    x, y = np.round(np.array(stars, dtype=float)[:, :2]).T
    return Table({"x": x, "y": y})


def measured(catalog):
    """Return rows of x, y and flux, and rows of their errors."""
    return tuple(
        np.column_stack([np.asarray(catalog[f"{name}_{kind}"]) for name in ("x", "y", "flux")])
        for kind in ("fit", "err")
    )


def assert_recovered(catalog, stars=STARS):
    """Check that the rows are these stars, to four standard errors that are themselves small."""
    values, errors = measured(catalog)
    assert values.shape == np.shape(stars)
    np.testing.assert_array_less(np.abs(values - stars), 4 * errors)
    np.testing.assert_array_less(errors[:, 2], 0.05 * values[:, 2])


def tangent_wcs(*, axes=("RA---TAN", "DEC--TAN"), centre=(150.0, 60.0), arcsec=(0.2, 0.2), turn=30):
    wcs = WCS(naxis=2)
    cos, sin = np.cos(np.radians(turn)), np.sin(np.radians(turn))
    wcs.wcs.ctype = axes
    wcs.wcs.crval = centre
    wcs.wcs.crpix = 7.3, 21.9
    wcs.wcs.cd = np.array([[cos, -sin], [sin, cos]]) * [-arcsec[0], arcsec[1]] / 3600
    wcs.wcs.set()
    return wcs


def real_data(name):
    """Return the path of a real file kept beside the checkout, or skip the test."""
    path = Path(__file__).parents[3] / "shared" / "data" / name
    if not path.exists():
        pytest.skip(f"{name} is not available")
    return path
