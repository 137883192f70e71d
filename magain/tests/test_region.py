"""Fits to a part of a frame."""

import operator
import tracemalloc

import astropy.units as u
import numpy as np
import pytest
import regions
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.nddata import NDData, StdDevUncertainty
from astropy.table import Table
from numpy.testing import assert_allclose, assert_array_equal
from photutils.psf import CircularGaussianPRF, GriddedPSFModel
from regions import CirclePixelRegion, CircleSkyRegion, PixCoord, RectanglePixelRegion, Regions

from magain import InputError, MCSDeconvolver, SourceFlag
from magain.inputs.frame import parse_frame
from magain.inputs.region import select_pixels
from magain.tests.distortions import KINDS, assert_same_sky, from_file
from magain.tests.scenes import (
    PSF,
    SHAPE,
    STARS,
    as_frame,
    as_table,
    assert_recovered,
    draw,
    measured,
    real_data,
    tangent_wcs,
)

EXCLUDE = {"include": False}
Y, X = np.indices(SHAPE)


def box(x, y, shape=SHAPE):
    """Return the rectangle of this shape whose first pixel is (x, y)."""
    height, width = shape
    return RectanglePixelRegion(PixCoord(x + (width - 1) / 2, y + (height - 1) / 2), width, height)


def embedded(x, y, shape, **keywords):
    """Return a larger frame that has the usual scene at (x, y)."""
    data = np.full(shape, 1e6)
    data[y : y + SHAPE[0], x : x + SHAPE[1]] = draw()
    return as_frame(data, **keywords)


def selected(region, **keywords):
    image = parse_frame(as_frame(draw(), **keywords), region)
    (x, y), (height, width) = image.origin, image.shape
    pixels = np.zeros(SHAPE, bool)
    pixels[y : y + height, x : x + width] = ~image.masked
    return pixels


class Shifted:
    """The WCS of a whole frame, seen from a cut-out."""

    def __init__(self, wcs, origin):
        self.wcs, self.origin = wcs, origin

    def pixel_to_world(self, x, y):
        return self.wcs.pixel_to_world(x + self.origin[0], y + self.origin[1])


def test_a_region_is_a_crop_with_positions_in_the_whole_frame():
    stars = STARS + np.array([13, 21, 0])
    sources = as_table([*stars, [2, 2, 0]])
    result = MCSDeconvolver(PSF)(embedded(13, 21, (70, 60)), sources=sources, region=box(13, 21))
    plain = MCSDeconvolver(PSF)(as_frame(draw()), sources=as_table(STARS))
    assert result.origin == (13, 21)
    assert_allclose(measured(result.catalog[:3])[0] - [13, 21, 0], measured(plain.catalog)[0])
    assert result.catalog["flags"][3] & SourceFlag.NO_OVERLAP
    assert_array_equal(result.data.data, draw())
    assert_array_equal(result.model.data, plain.model.data)


def test_pixels_of_a_cut_out_from_a_file_are_those_of_the_file():
    frame = as_frame(draw(), meta={"MCSX0": 100, "MCSY0": 200}, wcs=tangent_wcs())
    stars = STARS[1:] + np.array([100, 200, 0])
    points = [regions.PointPixelRegion(PixCoord(x, y)) for x, y, _ in stars]
    on_sky = frame.wcs.pixel_to_world(*STARS[1:, :2].T)
    for sources, region in [
        (as_table(stars), box(118, 202, (20, 21))),
        (points, box(118, 202, (20, 21))),
        (on_sky, box(18, 2, (20, 21)).to_sky(frame.wcs)),
    ]:
        result = MCSDeconvolver(PSF)(frame, sources=sources, region=region)
        assert result.origin == (118, 202)
        assert_recovered(result.catalog, stars)
        found = SkyCoord(result.catalog["ra"], result.catalog["dec"])
        assert found.separation(on_sky).arcsec.max() < 0.01


def test_an_excluded_circle_masks_25_pixels(tmp_path):
    path = tmp_path / "mask.reg"
    path.write_text("# Region file format: DS9\nimage;-circle(33,33,3)\n")
    frame = as_frame(draw([], (64, 64)))
    y, x = np.indices((64, 64))
    for region in path, str(path), Regions.read(path):
        mask = MCSDeconvolver(PSF)(frame, sources=Table(), region=region).residual.mask
        assert mask.sum() == 25
        assert_array_equal(mask, np.hypot(x - 32, y - 32) < 3)


def test_included_regions_add_up_and_excluded_ones_win():
    left, right = CirclePixelRegion(PixCoord(2, 9), 6.1), CirclePixelRegion(PixCoord(25, 20), 5.1)
    hole = CirclePixelRegion(PixCoord(27, 20), 2.1, meta=EXCLUDE)
    label = regions.TextPixelRegion(PixCoord(38, 30), "north")
    away = CirclePixelRegion(PixCoord(-90, 20), 5)
    expected = (np.hypot(X - 2, Y - 9) < 6.1) | (np.hypot(X - 25, Y - 20) < 5.1)
    expected &= np.hypot(X - 27, Y - 20) > 2.1
    assert_array_equal(selected([hole, left, label, away, right]), expected)
    assert_array_equal(selected([left | right, hole]), expected)
    assert select_pixels([left, right, hole], SHAPE, None).slices == (slice(3, 26), slice(0, 31))


@pytest.mark.parametrize("arcsec", [(0.2, 0.2), (0.2, 0.3)])
def test_sky_regions(arcsec):
    wcs = tangent_wcs(arcsec=arcsec)
    centre = wcs.pixel_to_world(20.2, 15.1)
    distance = wcs.pixel_to_world(X, Y).separation(centre).arcsec
    disc = CircleSkyRegion(centre.galactic, 2.01 * u.arcsec)
    hole = CircleSkyRegion(centre, 0.71 * u.arcsec, meta=EXCLUDE)
    antipode = CircleSkyRegion(SkyCoord(330, -60, unit="deg"), 3 * u.arcsec)
    expected = (distance < 2.01) & (distance > 0.71)
    assert_array_equal(selected([disc, hole, antipode], wcs=wcs), expected)
    assert_array_equal(selected([antipode | disc, hole], wcs=wcs), expected)
    ring = regions.CircleAnnulusSkyRegion(centre, hole.radius, disc.radius)
    assert_array_equal(selected(ring, wcs=wcs), expected)

    polygon = regions.PolygonSkyRegion(wcs.pixel_to_world([4.5, 30.4, 4.5], [2.5, 2.5, 28.4]))
    assert_array_equal(selected(polygon, wcs=wcs), (X > 4) & (Y > 2) & (X + Y < 33))


@pytest.mark.parametrize(
    ("region", "cause"),
    [
        ([], "no shape"),
        ((slice(9), slice(9)), "not slice"),
        (X > 3, "not ndarray"),
        (regions.PointPixelRegion(PixCoord(3, 4)), "no area"),
        (box(100, 0), "no pixel of the frame"),
        (CirclePixelRegion(PixCoord(3.5, 4.5), 0.2), "no pixel of the frame"),
        (box(37, 0), "only 3 x 32"),
        (CirclePixelRegion(PixCoord(3, 4), 99, meta=EXCLUDE), "Check the region"),
        (CircleSkyRegion(SkyCoord(1, 2, unit="deg"), 1 * u.deg), "no celestial WCS"),
        (
            regions.CompoundPixelRegion(
                box(0, 0), CirclePixelRegion(PixCoord(3, 4), 2, meta=EXCLUDE), operator.and_
            ),
            "ambiguous",
        ),
    ],
)
def test_bad_region(region, cause):
    with pytest.raises(InputError, match=cause):
        MCSDeconvolver(PSF)(as_frame(draw()), region=region)


def test_a_small_region_of_a_huge_frame_costs_little():
    def huge(value, dtype):
        return np.broadcast_to(np.array(value, dtype), (200_000, 300_000))

    uncertainty = StdDevUncertainty(huge(2, ">f4"), copy=False)
    frame = NDData(huge(7, ">u2"), uncertainty=uncertainty, mask=huge(False, bool))
    tracemalloc.start()
    try:
        image = parse_frame(frame, box(250_000, 150_000))
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 2e6
    assert image.origin == (250_000, 150_000)
    assert_array_equal(image.variance, np.full(SHAPE, 4))


@pytest.mark.parametrize("kind", KINDS)
def test_a_crop_keeps_its_place_on_the_sky(kind):
    wcs = KINDS[kind]()
    wcs.array_shape = 10, 10  # out of date
    image = parse_frame(embedded(13, 21, (70, 60), wcs=wcs), box(13, 21))
    assert_same_sky(image.wcs, Shifted(wcs, (13, 21)), 1)
    assert wcs.array_shape == (10, 10)


def test_a_crop_of_a_real_sip_frame():
    path = real_data("formats/sip-wcs.fits")
    frame = NDData(fits.getdata(path), wcs=from_file(path))
    whole, part = (
        MCSDeconvolver(PSF)(frame, sources=Table(), region=region).background.wcs
        for region in (None, box(37, 11))
    )
    assert_same_sky(part, Shifted(whole, (74, 22)), 1)


@pytest.mark.parametrize("from_file", [False, True])
def test_a_gridded_psf_is_taken_where_the_cut_out_lies(from_file):
    y, x = np.mgrid[-40:41, -40:41] / 4
    nodes = [(x_0, y_0) for y_0 in (0, 300, 600) for x_0 in (0, 300, 600)]
    planes = [CircularGaussianPRF(fwhm=3 if x_0 >= 300 >= y_0 else 5)(x, y) for x_0, y_0 in nodes]
    psf = GriddedPSFModel(NDData(np.array(planes), meta={"grid_xypos": nodes, "oversampling": 4}))
    if from_file:
        frame = as_frame(draw(), meta={"MCSX0": 400, "MCSY0": 50})
    else:
        frame = embedded(400, 50, (100, 500))
    stars = STARS + np.array([400, 50, 0])
    deconvolver = MCSDeconvolver(psf, refine_psf=False)
    result = deconvolver(frame, sources=as_table(stars), region=box(400, 50))
    assert_recovered(result.catalog, stars)
    assert not isinstance(result.psf, GriddedPSFModel)  # it is the same all over the cut-out


@pytest.fixture
def nircam():
    pytest.importorskip("gwcs", "0.22", "the file is from a newer gwcs")
    with pytest.importorskip("asdf").open(real_data("formats/nircamwcs.asdf")) as file:
        yield file["wcs"]


def test_gwcs_with_a_sky_region_and_sky_sources(nircam):
    frame = embedded(300, 150, (200, 400), wcs=nircam, unit="MJy/sr")
    stars = STARS + np.array([300, 150, 0])
    on_sky = nircam.pixel_to_world(*stars[:, :2].T)
    corners = np.array([[0, 40, 40, 0], [0, 0, 32, 32]]) + np.array([[299.5], [149.5]])
    region = regions.PolygonSkyRegion(nircam.pixel_to_world(*corners))
    hole = CircleSkyRegion(nircam.pixel_to_world(335, 177), 0.1 * u.arcsec, meta=EXCLUDE)
    result = MCSDeconvolver(PSF)(frame, sources=on_sky, region=[region, hole])

    assert result.origin == (300, 150)
    assert result.data.mask.sum() == result.data.mask[26:29, 34:37].sum() == 9
    catalog = result.catalog
    assert_allclose(measured(catalog)[0][:, :2], stars[:, :2], atol=0.05)
    assert SkyCoord(catalog["ra"], catalog["dec"]).separation(on_sky).arcsec.max() < 0.002
    pixel = (0.063 * u.arcsec) ** 2
    assert u.allclose(catalog["flux_fit"], STARS[:, 2] * u.MJy / u.sr * pixel, rtol=0.03)
    assert_same_sky(Shifted(nircam, (300, 150)), result.deconvolved.wcs, 2, scale=0.063 / 3600)
    assert result.model.wcs.pixel_to_world(0, 0) == nircam.pixel_to_world(300, 150)


def test_a_star_beyond_the_bounding_box_of_a_gwcs_keeps_its_flux(nircam):
    stars = np.array([[-1.0, 12, 2e4], [20, 12, 2e4]])
    frame = as_frame(draw(stars), wcs=nircam, unit="MJy/sr")
    catalog = MCSDeconvolver(PSF)(frame, sources=as_table(stars)).catalog
    assert u.allclose(*catalog["flux_fit"], rtol=0.05)
    expected = nircam(catalog["x_fit"], catalog["y_fit"], with_bounding_box=False)
    assert_allclose([catalog["ra"].value, catalog["dec"].value], expected, rtol=0, atol=1e-8)
