"""A gridded PSF that widens by 20% across the field."""

import numpy as np
import pytest
from astropy.nddata import NDData
from numpy.testing import assert_allclose
from photutils.psf import CircularGaussianPRF, GriddedPSFModel
from regions import PixCoord, RectanglePixelRegion

from magain import MCSDeconvolver
from magain.tests.scenes import PSF, as_frame, as_table, assert_recovered

SHAPE = 64, 120
STARS = np.array([[x + 0.3, y - 0.2, 2e4] for x in (10, 35, 60, 85, 110) for y in (10, 52)])
#: Clouds where the PSF is sharpest and widest, small enough for its width to matter.
CLOUDS, CLOUD_FWHM, CLOUD_FLUX = [(12, 31), (108, 31)], 6.0, 3e4


def fwhm_at(x):
    return 3 + 0.6 * x / 119


def gridded():
    y, x = np.mgrid[-40:41, -40:41] / 4
    nodes = [(x_0, y_0) for y_0 in (0, 63) for x_0 in np.linspace(0, 119, 7)]
    planes = [CircularGaussianPRF(fwhm=fwhm_at(x_0))(x, y) for x_0, _ in nodes]
    return GriddedPSFModel(NDData(np.array(planes), meta={"grid_xypos": nodes, "oversampling": 4}))


def frame():
    y, x = np.indices(SHAPE)
    image = np.random.default_rng(0).normal(100, 1, SHAPE)
    for x_0, y_0, flux in STARS:
        image += PSF.evaluate(x, y, flux, x_0, y_0, fwhm_at(x_0))
    for x_0, y_0 in CLOUDS:
        image += PSF.evaluate(x, y, CLOUD_FLUX, x_0, y_0, np.hypot(CLOUD_FWHM, fwhm_at(x_0)))
    return as_frame(image)


@pytest.fixture(scope="module")
def result():
    return MCSDeconvolver(gridded())(frame(), sources=as_table(STARS))


def test_fluxes_are_right_across_the_field(result):
    assert_recovered(result.catalog, STARS)
    assert_allclose(result.catalog["flux_fit"], STARS[:, 2], rtol=0.003)
    assert result.reduced_chi2 < 1.05
    assert result.psf_error < 0.002
    assert_allclose(result.psf_stretch, 0, atol=0.001)


def test_background_is_right_across_the_field(result):
    y, x = (np.indices(result.background.data.shape) + 0.5) / 2 - 0.5
    sigma = np.hypot(CLOUD_FWHM, 1) / np.sqrt(8 * np.log(2))  # with the result's resolution
    peak = CLOUD_FLUX / (2 * np.pi * sigma**2)
    clouds = [peak * np.exp(-((x - a) ** 2 + (y - b) ** 2) / (2 * sigma**2)) for a, b in CLOUDS]
    light = 4 * result.background.data - 100
    # The PSF of the field's middle would put the heights 2% off, and single pixels 5%.
    assert_allclose([np.sum(light * each) / np.sum(each**2) for each in clouds], 1, atol=0.005)
    assert_allclose(light, sum(clouds), atol=0.03 * peak)  # a constant PSF leaves noise of 2%


def test_a_cut_out_has_the_psf_of_its_place():
    stars = STARS[STARS[:, 0] > 72]
    region = RectanglePixelRegion(PixCoord(95.5, 33.5), 48, 60)
    result = MCSDeconvolver(gridded(), refine_psf=False)(
        frame(), sources=as_table(stars), region=region
    )
    assert_recovered(result.catalog, stars)
    assert any("varies" in note and "3.4" in note for note in result.notes)
    assert isinstance(result.psf, GriddedPSFModel)
    y, x = np.indices(SHAPE)
    for star in stars:
        place = star[2], star[0], star[1]
        assert_allclose(
            result.psf.evaluate(x, y, *place), gridded().evaluate(x, y, *place), 0, 1e-3
        )
