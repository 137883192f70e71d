"""Frames, masks and catalogues as the large archives serve them."""

import pickle

import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from astropy.nddata import NDData
from astropy.table import Table
from numpy.testing import assert_allclose, assert_array_equal
from regions import CirclePixelRegion, PixCoord

from magain import InputError, MagainWarning, MCSDeconvolver, read_frame, read_sources
from magain.inputs.frame import crop_image, parse_frame
from magain.inputs.meta import parse_meta
from magain.inputs.sources import parse_sources
from magain.io.tests.files import extension, notes, sigma
from magain.tests.scenes import PSF, SHAPE, STARS, as_table, assert_recovered, draw, tangent_wcs

DATA, ONES = draw(), np.ones(SHAPE)
ON_STARS = draw(seed=None) > 101
PS1 = {"FPA.TELESCOPE": "PS1"}
ZTF = {"ORIGIN": "Zwicky Transient Facility"}
DRZ = {"NDRIZIM": 4, "BUNIT": "ELECTRONS/S", "EXPTIME": 2000.0}
SECONDS = np.where(np.indices(SHAPE)[1] < 20, 2000.0, 500.0)
CIRCLE = CirclePixelRegion(PixCoord(25, 14), 8.5)


def softened(values, **cards):
    magnitudes = 1.0857362 * np.arcsinh((values - 3.0) / (2 * 40.0))
    hdu = extension(magnitudes, kind=fits.CompImageHDU, BSOFTEN=40.0, BOFFSET=3.0, **cards)
    hdu.scale("int16", bscale=3e-4, bzero=4.0)
    return hdu


def test_panstarrs_stack_and_its_variance(save, tmp_path):
    stars = STARS * [1, 1, 300]
    path = save(softened(draw(stars, sky=0), SATURATE=54125.0), **PS1)
    variance = save(softened(1 + (3e-4 * draw(stars)) ** 2), name="sky.stk.g.wt.fits", **PS1)
    for role in "variance", "weight":
        frame = read_frame(path, **{role: variance})
        assert_allclose(frame.data, draw(stars, sky=0), rtol=2e-4, atol=0.02)
        assert_allclose(sigma(frame) ** 2, 1 + (3e-4 * draw(stars)) ** 2, rtol=0.02)
    assert "asinh" in notes(frame)
    assert frame.data.max() > 54125
    assert not frame.mask.any()
    frame.write(tmp_path / "linear.fits")
    assert_array_equal(read_frame(tmp_path / "linear.fits").data, frame.data)


def test_half_an_asinh_scale_is_refused(save):
    with pytest.raises(InputError, match="both BSOFTEN and BOFFSET"):
        read_frame(save(data=DATA, BSOFTEN=40.0))


@pytest.mark.parametrize(
    ("cards", "late"), [(PS1, -34), (PS1 | {"TIMESYS": "TAI"}, -34), (PS1 | {"TIMESYS": "UTC"}, 0)]
)
def test_panstarrs_time(save, cards, late):
    frame = read_frame(save(data=DATA, EXPTIME=40.0, **{"MJD-OBS": 55664.5}, **cards))
    assert (frame.meta["MJD-AVG"] - 55664.5) * 86400 == pytest.approx(20 + late, abs=1e-3)
    assert ("TAI" in notes(frame)) == ("TIMESYS" not in cards)


@pytest.mark.parametrize(
    ("frame_cards", "name", "cards", "bad"),
    [
        (ZTF, "mask.fits", ZTF, 6141),
        (ZTF, "ztf_c04_o_q3_mskimg.fits", {}, 6141),
        ({}, "mask.fits", {"BIT01": 1, "BIT11": 11}, 6141),
        (PS1, "mask.fits", PS1, 8575),
        ({}, "mask.fits", {"INSTRUME": "DECam"}, 2**15 - 1 - 32),
        (ZTF, "mine.fits", {}, 2**15 - 1),
        ({"TELESCOP": "JWST"}, "mine.fits", {"TELESCOP": "JWST"}, 2**15 - 1),
    ],
)
def test_bits_of_a_mask_file(save, frame_cards, name, cards, bad):
    flags = np.zeros(SHAPE, "i2")
    flags[:15, 0] = 2 ** np.arange(15)
    frame = read_frame(save(data=DATA, **frame_cards), mask=save(data=flags, name=name, **cards))
    assert flags[frame.mask].sum() == bad


def test_ztf_stars_are_measured(save):
    mask = save(data=2050 * ON_STARS.astype("i2"), name="mskimg.fits", **ZTF)
    frame = read_frame(save(data=DATA, **ZTF), mask=mask)
    assert_recovered(MCSDeconvolver(PSF)(frame, sources=as_table(STARS)).catalog)


def test_an_unknown_mask_that_hides_the_stars(save):
    flags = 8 * ON_STARS.astype("i2")
    flags[0] |= 4
    path = save(extension(DATA, "SCI"), extension(flags, "MASK"))
    with pytest.warns(MagainWarning, match=r"stars, as at \(27, 1[01]\).* are: 8\..*bad_bits="):
        read_frame(path)
    for bad_bits in 4, ~8, np.uint8(5):
        assert_array_equal(read_frame(path, bad_bits=bad_bits).mask, flags == 4)
    assert not read_frame(path, bad_bits=0).mask.any()
    mine = save(data=np.eye(*SHAPE, dtype="u1"), name="mine.fits")
    assert_array_equal(read_frame(path, mask=mine, bad_bits=0).mask, np.eye(*SHAPE))


def test_flagged_cosmic_rays_and_saturated_peaks_are_no_hidden_stars(save):
    hits = np.zeros(SHAPE, bool)
    hits[2:5:2, 2:38:4] = True
    flags = (4 * hits + 2 * (DATA > 500)).astype("i2")
    frame = read_frame(save(extension(DATA + 5e3 * hits, "SCI"), extension(flags, "MASK")))
    assert_array_equal(frame.mask, flags > 0)


@pytest.mark.parametrize(("bad_bits", "message"), [(1.5, "whole number"), (4, "Give mask=")])
def test_unusable_bad_bits(save, bad_bits, message):
    with pytest.raises(InputError, match=message):
        read_frame(save(data=DATA), bad_bits=bad_bits)


@pytest.mark.parametrize(
    ("cards", "weights", "gain"),
    [
        ({}, SECONDS, SECONDS),
        ({"D001WTSC": 500.0, "D001DEXP": 500.0}, SECONDS, SECONDS),
        ({"D001SCAL": 0.025, "D001ISCL": 0.05}, SECONDS / 4, SECONDS),
        ({"BUNIT": "ELECTRONS"}, SECONDS, SECONDS / 2000),
        ({"D001WTSC": 250000.0, "D001DEXP": 500.0}, SECONDS, None),
        ({}, 300 * SECONDS, None),
        ({"BUNIT": "COUNTS/S"}, SECONDS, None),
    ],
)
def test_drizzled_exposure_times_give_the_gain(save, cards, weights, gain):
    frame = read_frame(save(extension(DATA, "SCI"), extension(weights, "WHT"), **DRZ | cards))
    assert frame.uncertainty is None
    assert_array_equal(parse_frame(frame).gain_map, gain)
    assert ("photon noise" in notes(frame)) == (gain is not None)


def test_exposure_times_in_a_file_of_their_own(save):
    cards = DRZ | {"D001WTSC": 500.0, "D001DEXP": 500.0}
    weight = save(data=SECONDS, name="final_drz_wht.fits", **cards)
    frame = read_frame(save(data=DATA, **cards), weight=weight)
    assert_array_equal(parse_frame(frame).gain_map, SECONDS)


def test_the_gain_survives_cutting(save):
    seconds = SECONDS + np.arange(SHAPE[0])[:, None]
    seconds[0] = 0
    path = save(extension(DATA, "SCI"), extension(seconds, "WHT"), **DRZ)
    frame, part = read_frame(path), np.s_[6:23, 17:34]
    whole = parse_frame(frame)
    assert whole.masked[0].all()
    assert whole.gain_map.min() > 0
    for image in (
        parse_frame(frame[part]),
        parse_frame(pickle.loads(pickle.dumps(frame[part].copy()))),
        parse_frame(frame, CIRCLE),
        parse_frame(read_frame(path, region=CIRCLE)),
        crop_image(whole, part, np.zeros((17, 17), bool)),
    ):
        assert_array_equal(image.gain_map, seconds[part])
    assert parse_frame(frame.multiply(2 * u.one)).gain_map is None


def test_eso_weights_are_only_relative(save):
    weight = save(data=100 * ONES, name="weight.fits", PRODCATG="ANCILLARY.WEIGHTMAP")
    assert_allclose(sigma(read_frame(save(data=DATA), weight=weight)), 1, rtol=0.2)


def test_sdss_frames_are_in_nanomaggies(save):
    assert read_frame(save(data=DATA, ORIGIN="SDSS", NMGY=0.005)).unit == u.nanomaggy
    assert read_frame(save(data=DATA, ORIGIN="SDSS")).unit == u.one


@pytest.mark.parametrize(
    ("cards", "name"),
    [
        ({"FILTER": "F444W", "PUPIL": "F405N"}, "F444W+F405N"),
        ({"FILTER": "F444W", "PUPIL": "F470N"}, "F444W+F470N"),
        ({"FILTER": "F444W", "PUPIL": "CLEAR"}, "F444W"),
        ({"FILTER": "CLEAR", "PUPIL": "F200W"}, "F200W"),
        ({"FILTER1": "F606W", "FILTER2": "POL60V"}, "F606W+POL60V"),
        ({"FILTER1": "CLEAR1L", "FILTER2": "F814W"}, "F814W"),
    ],
)
def test_every_wheel_names_the_filter(save, cards, name):
    assert parse_meta(read_frame(save(data=DATA, **cards)).meta).filter == name


def listed(**columns):
    sky = tangent_wcs().pixel_to_world(*STARS.T[:2])
    return Table({"ra": sky.ra.deg, "dec": sky.dec.deg, **columns}), sky


def positions(sources):
    return parse_sources(sources, parse_frame(NDData(DATA, wcs=tangent_wcs())), 3).positions


@pytest.mark.parametrize("axes", ["xyz", "xy"])
@pytest.mark.parametrize("form", ["ipac", "csv", "votable", "fits"])
def test_a_unit_vector_is_no_pixel(tmp_path, form, axes):
    table, sky = listed()
    table.update({axis: getattr(sky.cartesian, axis).value for axis in axes})
    table.write(tmp_path / "wise", format=form)
    sources = read_sources(tmp_path / "wise")
    assert sources.colnames == ["skycoord"]
    assert_allclose(positions(sources), STARS[:, :2], atol=1e-6)
    assert_allclose(positions(table), STARS[:, :2], atol=1e-6)


def test_a_unit_vector_alone_is_refused(tmp_path):
    (tmp_path / "list").write_text("x,y,z\n0.6,0.0,0.8\n")
    with pytest.raises(InputError, match="a direction"):
        read_sources(tmp_path / "list")
    (tmp_path / "list").write_text("x,y,z\n6,0,0.8\n")
    assert read_sources(tmp_path / "list")["x"][0] == 6


@pytest.mark.parametrize(
    ("cards", "more", "origin"),
    [({"ORIGIN": "LCOGT"}, [], 1), ({}, ["xwin", "xpeak", "fluxaper1"], 1), ({}, [], 0)],
)
def test_banzai_counts_from_one(save, cards, more, origin):
    table = Table(dict(zip("xy", STARS.T[:2] + origin, strict=True)))
    table.update(dict.fromkeys(more, STARS[:, 0]))
    path = save(
        extension(DATA, "SCI", kind=fits.CompImageHDU, **cards), fits.BinTableHDU(table, name="CAT")
    )
    result = MCSDeconvolver(PSF)(read_frame(path), sources=read_sources(path))
    assert_allclose(read_sources(path)["x"], STARS[:, 0])
    assert ("count from 1" in " ".join(result.notes)) == origin
    assert_array_equal(read_sources(path, origin=0)["x"], table["x"])


def test_pixels_that_disagree_with_their_sky_positions():
    x, y = STARS.T[:2]
    assert_array_equal(positions(listed(xpos=x + 0.3, ypos=y)[0])[:, 1], y)
    with pytest.warns(MagainWarning, match=r"xpos and ypos .* \(\+1\.0, \+1\.0\) pixels"):
        positions(listed(xpos=x + 1, ypos=y + 1)[0])
