import warnings

import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from astropy.stats import mad_std
from astropy.wcs import WCS
from numpy.testing import assert_allclose, assert_array_equal
from regions import CircleSkyRegion

from magain.io.frame import read_frame
from magain.tests.distortions import assert_same_sky
from magain.tests.scenes import real_data

DECAM = "formats/c4d_130105_065255_oo{}_r_a1-N15.fits.fz"
CLOVERLEAF = "cloverleaf_ps1/H1413+117_10x10arcsec_{}_{}.fits"
EPOCHS = {"55377.34051_z": 822, "55664.39704_r": 0, "55755.32017_z": 0}
#: The file, its image's HDU, the unit, the masked pixels, the gain, and whether it has errors.
IMAGES = [
    *((f"astropy_data/M13_blue_000{n}.fits", 0, "", 0, None, False) for n in (1, 2, 3)),
    ("astropy_data/gc_2mass_k.fits", 0, "", 303, None, False),
    ("astropy_data/spitzer_example_image.fits", 0, "MJy/sr", 3, None, False),
    *((CLOVERLEAF.format(key, "sci"), 0, "", n, None, False) for key, n in EPOCHS.items()),
    (DECAM.format("i"), 1, "adu", 0, pytest.approx(4.474, abs=1e-3), False),
    ("formats/dist_lookup.fits.gz", 1, "electron", 0, 1, False),
    ("formats/sip-wcs.fits", 0, "adu", 0, None, False),
    *(
        (f"hsc_hst_pair/Cut_{name}.fits", 0, "", 0, None, False)
        for name in ("HSC", "HSC1", "HST", "HST1")
    ),
    ("jwst_starbug/image.fits", 1, "MJy/sr", 18, None, True),
    ("m2_sdss/m2_i.fits", 1, "adu", 0, 4.39, True),
    ("quads_space/j1537_hst_f814w.fits", 1, "", 0, None, True),
    ("quads_space/wfi2033_jwst_f115w.fits", 1, "", 0, None, True),
]


@pytest.mark.parametrize(("name", "hdu", "unit", "masked", "gain", "has_errors"), IMAGES)
def test_real_image(name, hdu, unit, masked, gain, has_errors):
    plane = 2 if "HSC" in name else None
    frame = read_frame(real_data(name), plane=plane, pixel_area=False)
    assert (frame.unit, frame.mask.sum()) == (u.Unit(unit), masked)
    assert frame.meta.get("MCSGAIN") == gain
    assert (frame.uncertainty is not None) == has_errors
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        with fits.open(real_data(name)) as hdus:
            wcs = WCS(hdus[hdu].header, hdus, naxis=2)
            assert_allclose(frame.data, hdus[hdu].data[plane or ...], rtol=1e-6)
            if has_errors:
                assert_array_equal(frame.uncertainty.array, hdus["ERR"].data)
    if wcs.has_celestial:
        corner = [frame.shape[::-1]]
        assert_allclose(frame.wcs.all_pix2world(corner, 0), wcs.all_pix2world(corner, 0), 1e-12)
    else:
        assert frame.wcs is None


def test_decam_with_weight_and_mask():
    path = real_data(DECAM.format("i"))
    maps = {"weight": real_data(DECAM.format("w")), "mask": real_data(DECAM.format("d"))}
    frame = read_frame(path, **maps)
    # Differences between neighbours leave out the field's extended light.
    significance = np.diff(frame.data) * np.sqrt(frame.uncertainty.array[:, 1:] / 2)
    assert mad_std(significance) == pytest.approx(1, abs=0.15)
    assert not frame.mask.any()
    assert frame.meta["MJD-AVG"] == pytest.approx(56297.2867517 + 30 / 86400, abs=1e-8)

    circle = CircleSkyRegion(frame.wcs.pixel_to_world(100, 200), 4 * u.arcsec)
    part = read_frame(path, region=circle, **maps)
    x, y = part.meta["MCSX0"], part.meta["MCSY0"]
    same = frame[y : y + part.shape[0], x : x + part.shape[1]]
    assert max(part.shape) < 40
    assert_array_equal(part.data, same.data)
    assert_array_equal(part.uncertainty.array, same.uncertainty.array)
    assert_same_sky(same.wcs, part.wcs, 1)


@pytest.mark.parametrize("epoch", EPOCHS)
def test_cloverleaf_with_variance(epoch):
    image, variance = (real_data(CLOVERLEAF.format(epoch, kind)) for kind in ("sci", "var"))
    frame = read_frame(image, variance=variance)
    assert (frame.uncertainty.uncertainty_type, frame.mask.sum()) == ("var", EPOCHS[epoch])
    assert frame.meta["MJD-AVG"] == pytest.approx(float(epoch[:-2]), abs=5e-4)
