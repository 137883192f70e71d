import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import ICRS
from astropy.io import fits
from astropy.modeling import models
from astropy.nddata import NDData
from astropy.wcs import WCS, Sip
from astropy.wcs.wcsapi import HighLevelWCSWrapper, SlicedLowLevelWCS

from magain import MagainWarning
from magain.io.tests.results import make_result, read_back
from magain.report.fine_wcs import fine_wcs
from magain.tests.distortions import KINDS, assert_same_sky, from_file
from magain.tests.scenes import SHAPE, real_data

SCALE = 1e-5  # degrees a pixel


def with_wcs(wcs, shape=SHAPE):
    ones = np.ones(shape)
    coarse = NDData(ones, mask=ones < 0, wcs=wcs)
    fine = NDData(np.kron(ones, np.ones((2, 2))), wcs=fine_wcs(wcs, 2, shape))
    return make_result(
        **dict.fromkeys(["data", "model", "residual"], coarse),
        **dict.fromkeys(["background", "deconvolved"], fine),
        smoothing=fine.data * u.one,
    )


def make_gwcs(distortion, centre=(0.0, 89.9999)):
    gwcs = pytest.importorskip("gwcs")
    transform = (
        (distortion & models.Identity(1))
        | (models.Scale(SCALE) & models.Scale(SCALE))
        | models.Pix2Sky_TAN()
        | models.RotateNative2Celestial(*centre, 180)
    )
    frames = gwcs.coordinate_frames
    sky = frames.CelestialFrame(reference_frame=ICRS(), name="sky")
    return gwcs.WCS([(frames.Frame2D(name="detector"), transform), (sky, None)])


def assert_as_accurate_as_stated(wcs, result, limit, scale=SCALE):
    shape = result.model.data.shape
    x, y = np.random.default_rng(0).uniform(0, np.array(shape[::-1]) - 1, (200, 2)).T
    sky = wcs.pixel_to_world(x, y)
    for image, k in (result.model, 1), (result.deconvolved, 2):
        found = image.wcs.pixel_to_world(k * (x + 0.5) - 0.5, k * (y + 0.5) - 0.5)
        error = sky.separation(found).deg.max() / (scale / k)
        assert error <= 1.1 * image.meta["WCSERROR"] + 1e-7 < limit


@pytest.mark.parametrize("kind", KINDS)
def test_every_image_has_its_wcs(kind, tmp_path):
    wcs = KINDS[kind]()
    result = read_back(with_wcs(wcs), tmp_path)
    assert_same_sky(wcs, result.data.wcs, 1)
    assert_same_sky(wcs, result.background.wcs, 2)
    assert ("WCSERROR" in {*result.data.meta, *result.background.meta}) == (kind == "DSS")
    for name, factor in ("RESIDUAL_MASK", 1), ("DECONVOLVED", 2), ("SMOOTHING", 2):
        assert_same_sky(wcs, from_file(tmp_path / "result.fits", name), factor)
    header = fits.getheader(tmp_path / "result.fits", "MODEL")
    # DS9 misplaces regions by PC on a CAR projection, and ignores CQDIS.
    assert len(header["CD?_?"]) == 4
    assert not [key for key in header if key.startswith(("PC1", "PC2", "CDELT", "CQDIS"))]


@pytest.mark.parametrize("centre", [(0.0, 89.9999), (359.9999, -20.0)])
def test_a_gwcs_is_fitted(centre, tmp_path):
    wcs = make_gwcs(models.Polynomial1D(3, c1=1, c2=1e-3, c3=1e-5), centre)
    wcs.bounding_box = ((-0.5, 39.4), (-0.4, 31.5))
    result = read_back(with_wcs(wcs), tmp_path)
    assert_as_accurate_as_stated(wcs, result, 1e-4)
    sip, corner = result.model.wcs.sip, np.array([[1.0, 1.0]])
    assert np.abs(sip.foc2pix(sip.pix2foc(corner, 1), 1) - corner).max() < 1e-3
    assert_as_accurate_as_stated(wcs, read_back(result, tmp_path, "again.fits"), 1e-4)


def test_a_real_gwcs_is_fitted(tmp_path):
    asdf = pytest.importorskip("asdf")
    pytest.importorskip("gwcs", "0.22", "the file is from a newer gwcs")
    with asdf.open(real_data("formats/nircamwcs.asdf"), lazy_load=False, memmap=False) as file:
        wcs = file["wcs"]
    scale = wcs.pixel_to_world(0, 0).separation(wcs.pixel_to_world(1, 0)).deg
    assert_as_accurate_as_stated(wcs, read_back(with_wcs(wcs, (200, 300)), tmp_path), 1e-4, scale)


def test_a_poor_fit_warns_and_says_how_poor(tmp_path):
    wcs = make_gwcs(models.Identity(1) + models.Sine1D(0.2, 0.15))
    with pytest.warns(MagainWarning, match="off by up to"):
        result = read_back(with_wcs(wcs), tmp_path)
    assert_as_accurate_as_stated(wcs, result, 1)


def test_a_fits_wcs_that_cards_cannot_describe_is_fitted(tmp_path):
    wcs = KINDS["SIP"]()
    wcs.sip = Sip(wcs.sip.a, wcs.sip.b, None, None, wcs.wcs.crpix + 9)
    assert_as_accurate_as_stated(wcs, read_back(with_wcs(wcs), tmp_path), 1e-4, 0.2 / 3600)


def test_a_wcs_with_no_sky(tmp_path):
    linear = WCS(naxis=2)
    linear.wcs.cdelt = 2, 3
    found = read_back(with_wcs(linear), tmp_path).model.wcs
    assert found.pixel_to_world_values(4, 5) == linear.pixel_to_world_values(4, 5)
    wrapped = HighLevelWCSWrapper(SlicedLowLevelWCS(linear, (slice(1, None), slice(2, None))))
    with pytest.warns(MagainWarning, match="written without one"):
        assert read_back(with_wcs(wrapped), tmp_path, "wrapped.fits").model.wcs is None
