import astropy.units as u
import numpy as np
import pytest
from astropy.modeling.models import Gaussian2D
from numpy.testing import assert_allclose
from photutils.psf import CircularGaussianPRF, CircularGaussianPSF, GaussianPSF, ImagePSF, MoffatPSF

from magain import InputError, MagainWarning
from magain.inputs.profiles import directional_fwhm
from magain.inputs.psf import parse_psf
from magain.inputs.resolution import parse_resolution
from magain.inputs.sky import SkyMapping
from magain.tests.scenes import PSF, SHAPE, tangent_wcs

SIGMA = 3 / np.sqrt(8 * np.log(2))


def resolve(resolution, psf=PSF, oversampling=2):
    sky = SkyMapping(tangent_wcs(), SHAPE)
    return parse_resolution(resolution, parse_psf(psf, SHAPE).profile, oversampling, sky)[0]


@pytest.mark.parametrize(
    "resolution",
    [
        3,
        3 * u.pix,
        0.3 * u.arcsec,
        CircularGaussianPSF(fwhm=3, flux=4, x_0=9),
        Gaussian2D(7, 1, 2, SIGMA, SIGMA),
        MoffatPSF(alpha=1.5 / np.sqrt(2 ** (1 / 3) - 1), beta=3),
        ImagePSF(CircularGaussianPSF(fwhm=6)(*np.mgrid[-15:16, -15:16]), oversampling=2),
    ],
)
def test_every_form_has_its_width_and_unit_flux(resolution):
    profile = resolve(resolution)
    assert_allclose(directional_fwhm(profile), 3, rtol=3e-3)
    assert_allclose(profile.samples.sum(), profile.oversampling**2)


def test_default_is_two_fine_pixels():
    assert_allclose(resolve(None, oversampling=1).fwhm, 2, rtol=3e-3)


def test_default_is_narrowed_for_a_sharp_psf():
    psf = CircularGaussianPRF(fwhm=1.8)
    with pytest.warns(MagainWarning, match="narrowed"):
        profile = resolve(None, psf, oversampling=1)
    assert_allclose(profile.fwhm, 0.8 * parse_psf(psf, SHAPE).fwhm, rtol=0.02)


def test_width_is_compared_direction_by_direction():
    psf = GaussianPSF(x_fwhm=6, y_fwhm=2, theta=30)
    along = resolve(GaussianPSF(x_fwhm=8, y_fwhm=3, theta=30), psf)
    assert_allclose(directional_fwhm(along).max(), 8, rtol=3e-3)
    for too_wide in 5, GaussianPSF(x_fwhm=8, y_fwhm=3, theta=120):
        with pytest.raises(InputError, match="too wide"):
            resolve(too_wide, psf)


def test_a_barely_sampled_resolution_warns():
    with pytest.warns(MagainWarning, match="aliased"):
        resolve(1.2)
