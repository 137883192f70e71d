import numpy as np
import pytest
from photutils.psf import CircularGaussianPRF, GriddedPSFModel, PSFPhotometry
from regions import PixCoord, RectanglePixelRegion

from magain import MCSPSFBuilder
from magain.psf.tests.fields import lattice, light, peak_error
from magain.tests.scenes import as_frame, as_table, draw

STARS, SHAPE = lattice(7, 4)
INSIDE = STARS[STARS[:, 0] > 36]


def true_psf(x):
    return CircularGaussianPRF(fwhm=2.8 + 0.5 * x / SHAPE[1])


@pytest.fixture(scope="module")
def image():
    return draw([], SHAPE, sky=0) + sum(light(true_psf(star[0]), SHAPE, *star) for star in STARS)


@pytest.fixture(scope="module")
def psf(image):
    return MCSPSFBuilder()(
        as_frame(image), region=RectanglePixelRegion(PixCoord(78, 36), 84, 80)
    ).psf


def test_grid_is_in_the_whole_frames_pixels(psf):
    assert isinstance(psf, GriddedPSFModel)
    for x in 45, 75, 110:
        assert peak_error(psf, true_psf(x), at=(x, 30)) < 0.01


def test_grid_works_in_psf_photometry(psf, image):
    fitted = PSFPhotometry(psf, 7, aperture_radius=4)(image, init_params=as_table(INSIDE))
    np.testing.assert_allclose(fitted["flux_fit"], INSIDE[:, 2], rtol=0.01)
