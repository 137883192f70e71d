import numpy as np
import pytest
from astropy.io import fits
from numpy.testing import assert_allclose, assert_array_equal
from photutils.psf import CircularGaussianPSF, GriddedPSFModel

from magain.exceptions import InputError
from magain.io.psf import read_psf
from magain.tests.scenes import PSF, real_data

Y, X = np.mgrid[-4:5, -4:5] + 0.3


def sampled(oversampling, side=61, model=PSF):
    offsets = (np.arange(side) - (side - 1) / 2) / oversampling
    return model(*np.meshgrid(offsets, offsets))


def save(folder, data, **cards):
    fits.writeto(folder / "psf.fits", data, fits.Header(cards), overwrite=True)
    return folder / "psf.fits"


@pytest.mark.parametrize("side", [60, 61])
@pytest.mark.parametrize("oversampling", [2, 2.5, 3.957])
def test_oversampling_from_header_or_argument(tmp_path, oversampling, side):
    samples = sampled(oversampling, side)
    stated = read_psf(save(tmp_path, samples, OVERSAMP=oversampling))
    given = read_psf(save(tmp_path, samples, OVERSAMP=7), oversampling=oversampling)
    for model in stated, given:
        assert_allclose(model(X, Y), PSF(X, Y), atol=5e-5)


def test_resampling_keeps_the_light_beyond_the_stamp(tmp_path):
    path = save(tmp_path, 0.9 * sampled(2.5) / 2.5**2)
    assert read_psf(path, oversampling=2.5).data.sum() == pytest.approx(0.9)


def test_optical_psf_gains_the_pixel_response(tmp_path):
    samples = sampled(4, 60, CircularGaussianPSF(fwhm=3)) / 16
    model = read_psf(save(tmp_path, samples, EXTNAME="OVERSAMP", OVERSAMP=2, DET_SAMP=4))
    assert_allclose(model(X, Y), PSF(X, Y), atol=4e-4)


def test_stdpsf_detectors(tmp_path):
    cube = sampled(4, 9) * np.arange(1, 57)[:, None, None]
    cards = {f"IPSFX{n + 1:02}": 1 + 600 * n for n in range(7)}
    cards |= {f"JPSFY{n + 1:02}": 1 + 512 * n for n in range(8)}
    path = save(tmp_path, cube, NXPSFS=7, NYPSFS=8, **cards)
    with pytest.raises(InputError, match="plane=, from 0 to 1"):
        read_psf(path)
    with pytest.raises(InputError, match="oversampling of 4"):
        read_psf(path, plane=0, oversampling=2)
    assert_array_equal(read_psf(path, plane=1).data, cube[28:])


@pytest.mark.parametrize(
    ("data", "cards", "arguments", "message"),
    [
        (np.ones((2, 9, 9)), {}, {}, "plane="),
        (np.ones((9, 9)), {"SECPIX": 0.3}, {}, "oversampling=.*divided by 0.3"),
        (np.ones((9, 9)), {"OVERSAMP": "yes"}, {}, "OVERSAMP"),
        (np.ones((9, 9)), {}, {"oversampling": 0.25}, "from 1"),
        (np.full((9, 9), np.nan), {}, {}, "NaN"),
        (np.zeros((9, 9)), {}, {}, "no flux"),
        (np.ones((2, 2)), {}, {}, "too small"),
        (np.ones(9), {}, {}, "no image"),
    ],
)
def test_refusals(tmp_path, data, cards, arguments, message):
    with pytest.raises(InputError, match=message):
        read_psf(save(tmp_path, data, **cards), **arguments)


@pytest.mark.parametrize(
    ("name", "arguments", "side", "oversampling"),
    [
        ("jwst_starbug/psf.fits", {}, 79, 1),
        ("m2_sdss/m2_i.fits", {}, 121, 5),
        ("quads_space/j1537_hst_f814w.fits", {}, 65, 1),
        ("quads_space/wfi2033_jwst_f115w.fits", {}, 101, 1),
        ("hsc_hst_pair/PSF_HSC.fits", {"plane": 2}, 31, 1),
        ("hsc_hst_pair/PSF_HST.fits", {}, 179, 1),
        ("astropy_data/irac_ch2_flight.fits", {"oversampling": 1.2 / 0.30325}, 81, 4),
    ],
)
def test_real_psf(name, arguments, side, oversampling):
    model = read_psf(real_data(name), **arguments)
    assert model.data.shape == (side, side)
    assert_array_equal(model.oversampling, oversampling)


def test_real_grid():
    path = real_data("formats/nircam_nrca1_f200w_fovp101_samp4_npsf16_mock.fits")
    model, expected = read_psf(path), GriddedPSFModel.read(path, format="webbpsf")
    # Its planes run along y first, which photutils 3.0 takes for x.
    planes = fits.getdata(path).reshape(4, 4, 5, 5).swapaxes(0, 1)
    assert_array_equal(model.data, planes.reshape(16, 5, 5))
    assert_array_equal(model.grid_xypos, expected.grid_xypos)
    assert_array_equal(model.oversampling, 4)
