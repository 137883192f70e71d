import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from regions import CirclePixelRegion, PixCoord

from magain import InputError, MagainWarning, MCSDeconvolver, read_frame
from magain.io.tests.files import area, distorted, extension, notes, sigma
from magain.tests.distortions import MATRIX
from magain.tests.scenes import PSF, SHAPE, as_table, draw, real_data

DATA, ONES = draw(), np.ones(SHAPE)
AREA = area(*np.indices(SHAPE)[::-1])
FLT = {"INSTRUME": "ACS", "FLATCORR": "COMPLETE", "BUNIT": "ELECTRONS"}


@pytest.mark.parametrize("first", [(0, 0), (4056, 2016)])
def test_a_constant_star_is_constant_across_a_chip(save, first):
    star = [[20.3, 15.6, 1e5 / area(first[0] + 20.3, first[1] + 15.6)]]
    path = save(extension(draw(star), "SCI", **distorted(first)), extension(ONES, "ERR"), **FLT)
    result = MCSDeconvolver(PSF)(read_frame(path), sources=as_table(star))
    assert abs(star[0][2] - 1e5) > 5e3
    assert result.catalog["flux_fit"].value[0] == pytest.approx(1e5, rel=1e-3)
    assert "relative area" in " ".join(result.notes)


@pytest.mark.parametrize(("name", "value"), [("ERR", 2), ("VAR", 4), ("IVAR", 0.25)])
def test_the_noise_follows(save, name, value):
    path = save(extension(DATA, "SCI", **distorted()), extension(value * ONES, name), **FLT)
    assert_allclose(sigma(read_frame(path)), 2 * AREA, 1e-5)


@pytest.mark.parametrize(
    ("cards", "factor"),
    [
        (FLT, AREA),
        ({"IDCSCALE": 0.051, "BUNIT": "ELECTRONS/S"}, AREA * (0.05 / 0.051) ** 2),
        ({"TELESCOP": "JWST", "S_FLAT": "COMPLETE", "BUNIT": "DN/s"}, AREA),
        ({"L1STATFL": 1}, AREA),
        ({"CALSTAT": "BDF"}, AREA),
        ({"FLATCOR": "Oct 1 Flat field image is flat.fits"}, AREA),
        ({"TELESCOP": "JWST", "S_FLAT": "COMPLETE", "BUNIT": "MJy/sr"}, 1),
        ({"TELESCOP": "JWST", "BUNIT": "DN/s"}, 1),
        ({"IDCSCALE": 0.05, "FLATCORR": "OMIT"}, 1),
        ({"FLATCOR": False}, 1),
        (FLT | {"BUNIT": "mag(AB)"}, 1),
        ({"INSTRUME": "DECam"}, 1),
        (FLT | {"NDRIZIM": 2}, 1),
        (FLT | {"RESAMPT1": "LANCZOS3"}, 1),
    ],
)
def test_when_it_applies(save, cards, factor):
    path = save(data=DATA, **distorted(), **cards)
    assert_allclose(read_frame(path).data, DATA * factor, 1e-5)
    assert_array_equal(read_frame(path, pixel_area=False).data, DATA)


def test_tpv_distortion(save):
    cards = {"CTYPE1": "RA---TPV", "CTYPE2": "DEC--TPV", "CRPIX1": 1.0, "CRPIX2": 1.0, **MATRIX}
    frame = read_frame(save(data=ONES, PV1_1=1.0, PV2_1=1.0, PV1_4=9.0, L1STATFL=1, **cards))
    y, x = np.indices(SHAPE)
    assert_allclose(frame.data, 1 + 18 * (MATRIX["CD1_1"] * x + MATRIX["CD1_2"] * y), 1e-5)


def test_a_header_that_does_not_tell(save):
    wide = np.ones((8, 1000))
    with pytest.warns(MagainWarning, match=r"vary by 2\.0%.*pixel_area=True"):
        assert_array_equal(read_frame(path := save(data=wide, **distorted())).data, 1)
    assert_allclose(read_frame(path, pixel_area=True).data[0], area(np.arange(1000), 0), 1e-5)
    assert not notes(read_frame(save(data=wide.astype("u2"), **distorted())))


def test_a_cut_out_is_corrected_as_the_whole_and_only_once(save, tmp_path):
    path = save(data=DATA, **distorted(), **FLT)
    part = read_frame(path, region=CirclePixelRegion(PixCoord(25, 14), 8.5))
    assert_allclose(part.data, read_frame(path).data[6:23, 17:34], 1e-12)
    part.write(tmp_path / "again.fits")
    assert_array_equal(read_frame(tmp_path / "again.fits").data, part.data)


def test_sip_terms_that_outlive_drizzle_are_dropped(save):
    cards = distorted() | {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN"}
    assert read_frame(save(data=DATA, NDRIZIM=2, **cards)).wcs.sip is None


def test_where_it_cannot_apply(save):
    for cards, wanted, message in [
        ({}, True, "no celestial WCS"),
        (distorted() | {"BUNIT": "MJy/sr"}, True, "surface brightness"),
        (distorted(), "no", "True, False or None"),
    ]:
        with pytest.raises(InputError, match=message):
            read_frame(save(data=DATA, **cards), pixel_area=wanted)
    with pytest.warns(MagainWarning, match="no plausible areas"):
        assert_array_equal(read_frame(save(data=DATA, **distorted((99_000, 0)), **FLT)).data, DATA)


def test_real_acs_corner():
    path = real_data("formats/dist_lookup.fits.gz")
    assert "0.96" in notes(read_frame(path))
