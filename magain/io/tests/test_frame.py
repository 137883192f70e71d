import tracemalloc

import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from astropy.nddata import CCDData, InverseVariance, StdDevUncertainty, VarianceUncertainty
from numpy.testing import assert_allclose, assert_array_equal
from regions import CirclePixelRegion, PixCoord

from magain.exceptions import InputError, MagainWarning
from magain.inputs.frame import parse_frame
from magain.io.frame import read_frame
from magain.io.tests.files import extension, notes, sigma
from magain.tests.distortions import KINDS, assert_same_sky
from magain.tests.scenes import SHAPE, draw, tangent_wcs

DATA = draw()
ONES = np.ones(SHAPE)


@pytest.mark.parametrize("name", ["frame.fits", "frame.fits.gz", "frame.fits.bz2", "frâme"])
@pytest.mark.parametrize(
    ("noise", "value"), [("ERR", 2), ("VARIANCE", 4), ("WHT", 0.25), ("INV_VAR", 0.25)]
)
def test_extensions(save, name, noise, value):
    flags = (DATA > 300).astype("i2")
    parts = extension(DATA, "SCI"), extension(value * ONES, noise), extension(flags, "MASK")
    frame = read_frame(save(*parts, name=name, BUNIT="adu", OBJECT="field"))
    assert_array_equal(frame.data, DATA)
    assert_array_equal(sigma(frame), 2)
    assert_array_equal(frame.mask, flags)
    assert (frame.unit, frame.meta["OBJECT"], frame.wcs) == (u.adu, "field", None)


@pytest.mark.parametrize("kind", [StdDevUncertainty, VarianceUncertainty, InverseVariance])
def test_ccddata_layout(tmp_path, kind):
    saved = CCDData(DATA, unit="Jy", uncertainty=kind(3 * ONES), mask=DATA > 300, psf=ONES / 9)
    saved.write(tmp_path / "ccd.fits")
    frame = read_frame(tmp_path / "ccd.fits")
    assert_array_equal(sigma(frame), sigma(saved))
    assert_array_equal(frame.mask, saved.mask)


@pytest.mark.parametrize("numbered", [True, False])
def test_each_chip_gets_its_own_errors(save, numbered):
    path = save(
        *(extension(n * ONES, name, n * numbered) for name in ("SCI", "ERR") for n in (1, 2))
    )
    for hdu in None, "SCI", 9, 0, ("SCI", 3):
        with pytest.raises(InputError, match="hdu="):
            read_frame(path, hdu=hdu)
    for hdu in [2, "2", ("SCI", 2), "sci,2"] if numbered else [2]:
        frame = read_frame(path, hdu=hdu)
        assert frame.data[0, 0] == sigma(frame)[0, 0] == 2


def test_separate_files_are_matched_by_chip(save):
    path = save(extension(DATA, "N1"), extension(DATA, "N2"))
    variance = save(extension(4 * ONES, "N2"), extension(ONES, "N1"), name="variance.fits")
    mask = save(data=(DATA > 300).astype("u1"), name="mask.fits")
    frame = read_frame(path, hdu="N2", variance=variance, mask=mask)
    assert_array_equal(sigma(frame), 2)
    assert_array_equal(frame.mask, DATA > 300)
    assert_array_equal(sigma(read_frame(path, hdu=1, error=f"{variance}[N2]")), 4)


def test_unusable_arguments_are_named(save):
    path = save(extension(DATA, "SCI", CCDNUM=1), extension(ONES, "ERR"))
    two = save(extension(ONES, "A"), extension(ONES, "B"), name="two.fits")
    for arguments, message in [
        ({"error": two}, r"error='file\[number\]'"),
        ({"error": two, "weight": two}, "only one"),
        ({"weight": path}, "named as a weight map"),
        ({"mask": save(data=ONES[1:], name="small.fits")}, "shape"),
        ({"error": save(data=ONES, CCDNUM=2, name="other.fits")}, "another chip"),
        ({"error": save(data=0 * ONES, name="zero.fits")}, "no positive value"),
        ({"mask": "absent.fits"}, "no file 'absent.fits'"),
        ({"mask": ONES}, "name of a FITS file"),
        ({"plane": 1}, "plane="),
        ({"unit": "bananas"}, "not a unit"),
        ({"saturation": np.nan}, "saturation"),
    ]:
        with pytest.raises(InputError, match=message):
            read_frame(path, **arguments)


def test_noise_in_another_unit(save):
    science = extension(DATA, "SCI", BUNIT="Jy")
    assert_allclose(sigma(read_frame(save(science, extension(ONES, "VAR", BUNIT="mJy2")))), 1e-3)
    with pytest.raises(InputError, match="BUNIT"):
        read_frame(save(science, extension(ONES, "ERR", BUNIT="adu")))


def test_doubtful_noise_maps(save):
    science, exposure = extension(DATA, "SCI"), extension(900.0 * (DATA < 300), "WHT")
    with pytest.warns(MagainWarning, match="may not hold inverse variances"):
        read_frame(save(science, exposure))
    drizzled = read_frame(save(science, exposure, NDRIZIM=4))
    assert drizzled.uncertainty is None
    assert_array_equal(drizzled.mask, DATA >= 300)
    with pytest.warns(MagainWarning, match="zero everywhere"):
        assert read_frame(save(science, extension(0 * ONES, "ERR"))).uncertainty is None


@pytest.mark.parametrize("dtype", ["u1", "i1", "u2", "i2", "u4", "i4", "u8", "i8"])
def test_integers_are_exact_and_saturate(save, dtype):
    data = np.arange(100, dtype=dtype).reshape(10, 10)
    data[0, 0] = np.iinfo(dtype).max
    frame = read_frame(save(data=data))
    assert_array_equal(frame.data, data.astype(float))
    assert np.flatnonzero(frame.mask).tolist() == [0]


@pytest.mark.parametrize("kind", [fits.ImageHDU, fits.CompImageHDU])
def test_scaled_integers_with_blanks(save, kind):
    stored = np.arange(100, dtype="i2").reshape(10, 10)
    path = save(kind(stored))
    with fits.open(path, "update", disable_image_compression=True) as hdus:
        hdus[1].header.update(BSCALE=0.001, BZERO=1e6, BLANK=7)
    frame = read_frame(path)
    assert_array_equal(frame.data, np.where(stored == 7, np.nan, 1e6 + 0.001 * stored))
    assert_array_equal(frame.mask, stored == 7)


@pytest.mark.parametrize("kind", [fits.ImageHDU, fits.CompImageHDU])
def test_cubes_and_axes_of_length_one(save, kind):
    cube = np.stack([DATA, 2 * DATA, 3 * DATA]).astype("i4")
    wcs = KINDS["SIP"]()
    cards = dict(wcs.to_header(relax=True))
    path = save(extension(cube[None], "SCI", kind=kind, **cards), extension(cube[::-1], "ERR"))
    for plane in None, 3, -1, 0.5:
        with pytest.raises(InputError, match="plane=, from 0 to 2"):
            read_frame(path, plane=plane)
    frame = read_frame(path, plane=2, pixel_area=False)
    assert_array_equal(frame.data, cube[2])
    assert_array_equal(sigma(frame), cube[0])
    assert_same_sky(wcs, frame.wcs, 1)
    for key in np.s_[:1, None], np.s_[0, :, :, None]:
        assert_array_equal(read_frame(save(kind(cube[key]))).data, cube[0])


@pytest.mark.parametrize(
    ("bunit", "unit", "gain"),
    [
        (None, "", None),
        ("UNITLESS", "", None),
        ("ELECTRONS", "electron", 1),
        ("e-", "electron", 1),
        ("COUNTS/S", "ct/s", None),
        ("counts per second", "ct/s", None),
        ("e-/s", "electron/s", None),
        ("DN/S", "DN/s", None),
        ("counts", "ct", 2.5),
        ("ADU", "adu", 2.5),
        ("adu/pixel", "adu/pix", 2.5),
        ("MJY/SR", "MJy/sr", None),
        ("mJy/sr", "mJy/sr", None),
        ("nanomaggies", "nanomaggy", None),
        ("1e-17 erg/s/cm2", "1e-17 erg/(s cm2)", None),
    ],
)
def test_unit_and_the_gain_that_it_allows(save, bunit, unit, gain):
    frame = read_frame(save(data=DATA, GAIN=2.5, **({"BUNIT": bunit} if bunit else {})))
    assert frame.unit == u.Unit(unit)
    assert frame.meta.get("MCSGAIN") == gain
    assert ("GAIN of 2.5 is not used" in notes(frame)) == (gain is None)


def test_unknown_unit_warns_until_named(save):
    path = save(data=DATA, BUNIT="bananas", GAIN=2)
    with pytest.warns(MagainWarning, match="unit="):
        assert read_frame(path).unit == u.dimensionless_unscaled
    assert read_frame(path, unit="adu").meta["MCSGAIN"] == 2


@pytest.mark.parametrize(
    ("cards", "gain"),
    [({"GAIN": "2"}, 2), ({"GAIN": 0}, None), ({"GAIN": 120}, None), ({"GAIN": 9, "EGAIN": 3}, 3)],
)
def test_gain_of_raw_frames(save, cards, gain):
    assert read_frame(save(data=DATA.astype("u2"), **cards)).meta.get("MCSGAIN") == gain


def test_saturation(save):
    path = save(data=DATA, SATURATE=300)
    assert_array_equal(read_frame(path).mask, DATA >= 300)
    assert_array_equal(read_frame(path, saturation=200).mask, DATA >= 200)
    assert not read_frame(path, saturation=np.inf).mask.any()
    assert not read_frame(path, unit="nJy").mask.any()
    with pytest.warns(MagainWarning, match="saturation="):
        assert not read_frame(save(data=DATA, SATURATE=1)).mask.any()


@pytest.mark.parametrize(
    ("cards", "planes", "usable"),
    [
        ({}, {}, set()),
        ({"TELESCOP": "JWST"}, {}, set(range(32)) - {0, 9}),
        ({"INSTRUME": "ACS"}, {}, {4, 6}),
        ({"INSTRUME": "WFC3", "DETECTOR": "UVIS"}, {}, {4, 6}),
        ({"INSTRUME": "WFC3", "DETECTOR": "IR"}, {}, {4, 6, 9, 11, 13}),
        ({}, {"MP_BAD": 0, "MP_SAT": 1, "MP_CR": 3, "MP_EDGE": 4}, set(range(32)) - {0, 1, 3}),
    ],
)
def test_flags_by_instrument(save, cards, planes, usable):
    flags = np.zeros(SHAPE, "u4")
    flags[:, 0] = 2 ** np.arange(32)
    frame = read_frame(save(extension(DATA, "SCI"), extension(flags, "DQ", **planes), **cards))
    assert set(np.flatnonzero(~frame.mask[:, 0])) == usable
    assert not frame.mask[:, 1:].any()


@pytest.mark.parametrize(
    ("cards", "seconds"),
    [
        ({"MJD-AVG": 51000.5, "MJD-OBS": 51000.0}, 0),
        ({"MJD-OBS": 51000.5}, 30),
        ({"EXPSTART": 51000.5, "EXPEND": 51000.51}, 432),
        ({"JD": 2451001.0, "DATE-OBS": "1998-07-06"}, 30),
        ({"DATE-OBS": "1998-07-06T12:00:00Z"}, 30),
        ({"DATE-OBS": "1998-07-06", "TIME-OBS": "12:00:10.5"}, 40.5),
        ({"DATE-OBS": "06/07/98", "UT": "12:00:00"}, 30),
        ({"DATE-AVG": "1998-07-06T12:00:00", "TIMESYS": "TAI"}, -31),
        ({"DATE-OBS": "1998-07-06"}, None),
        ({"MJD-AVG": "unknown"}, None),
        ({"MJD-OBS": 51000.5, "TIMESYS": "LOCAL"}, None),
    ],
)
def test_mid_exposure(save, tmp_path, cards, seconds):
    frame = read_frame(save(data=DATA, EXPTIME=60, **cards))
    frame.write(tmp_path / "again.fits")
    expected = None if seconds is None else pytest.approx(51000.5 + seconds / 86400, abs=1e-8)
    assert frame.meta.get("MJD-AVG") == expected
    assert read_frame(tmp_path / "again.fits").meta.get("MJD-AVG") == expected


@pytest.mark.parametrize("kind", ["CD", "CROTA", "Galactic", "TPV", "SIP", "lookup tables", "DSS"])
def test_wcs_of_a_cut_out(tmp_path, kind):
    wcs = KINDS[kind]()
    hdus = wcs.to_fits(relax=True)
    hdus[0].data = DATA
    hdus.writeto(tmp_path / "frame.fits")
    region = CirclePixelRegion(PixCoord(25, 14), 6)
    frame = read_frame(tmp_path / "frame.fits", region=region, pixel_area=False)
    x, y = frame.meta["MCSX0"], frame.meta["MCSY0"]
    assert x > y > 0
    assert frame.wcs.pixel_to_world(2, 3).separation(wcs.pixel_to_world(x + 2, y + 3)).arcsec < 1e-5
    assert "CRPIX1" not in frame.meta


def test_cut_out_that_is_sliced_again_is_refused(save):
    frame = read_frame(save(data=DATA), region=CirclePixelRegion(PixCoord(25, 14), 8.5))
    assert parse_frame(frame).origin == (17, 6)
    part = frame[2:, 3:]
    with pytest.raises(InputError, match="17 x 17 pixels but now has 14 x 15"):
        parse_frame(part)
    del part.meta["MCSX0"], part.meta["MCSY0"]
    assert parse_frame(part).origin == (0, 0)


@pytest.mark.parametrize("change", [{"CTYPE2": "DEC--XYZ"}, {"CRVAL1": "10:00:00"}])
def test_broken_wcs_warns(save, change):
    with pytest.warns(MagainWarning, match="no sky positions"):
        assert read_frame(save(data=DATA, **{**tangent_wcs().to_header(), **change})).wcs is None


@pytest.mark.parametrize(
    ("name", "kind"),
    [("big.fits", fits.ImageHDU), ("big.fits.gz", fits.ImageHDU), ("big.fz", fits.CompImageHDU)],
)
def test_region_holds_only_its_part(save, tmp_path, name, kind):
    y, x = np.indices((1500, 1600), dtype="i4")
    data = 7 * (y // 5) + x // 9 + 1
    if kind is fits.CompImageHDU:  # noise, so that the compressed heap is large too
        data += np.random.default_rng(0).integers(2**16, size=data.shape, dtype="i4")
    path = save(extension(data, "SCI", kind=kind), name=name)
    (tmp_path / "part.reg").write_text("image\ncircle(901,701,10)\n")
    read_frame(path, region=tmp_path / "part.reg")  # imports do not count
    tracemalloc.start()
    frame = read_frame(path, error=f"{path}[1]", region=tmp_path / "part.reg")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < data.nbytes / 5
    part = data[frame.meta["MCSY0"] :, frame.meta["MCSX0"] :][: frame.shape[0], : frame.shape[1]]
    assert_array_equal(frame.data, part)
    assert_array_equal(sigma(frame), part)
    assert 19 <= min(frame.shape) <= max(frame.shape) < 30
    assert not frame.mask.any()
