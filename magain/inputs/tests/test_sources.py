import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.table import MaskedColumn, QTable, Table
from astropy.wcs import Sip
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from regions import PixCoord, PointPixelRegion, PointSkyRegion, Regions

from magain import SourceFlag
from magain.inputs.frame import parse_frame
from magain.inputs.sources import parse_sources
from magain.tests.scenes import SHAPE, STARS, as_frame, draw, tangent_wcs

IMAGE = parse_frame(as_frame(draw(), wcs=tangent_wcs()))
X, Y, _ = STARS.T
SKY = tangent_wcs().pixel_to_world(X, Y)
OFF_IMAGE = SourceFlag.NO_OVERLAP | SourceFlag.OUTSIDE_IMAGE

FORMS = {
    "x": Table({"x": X, "y": Y}),
    "upper case": Table({"X": X, "Y": Y}),
    "finder": QTable({"x_centroid": X * u.pix, "y_centroid": Y * u.pix}),
    "init before fit": Table({"x_fit": Y, "y_fit": X, "x_init": X, "y_init": Y}),
    "degrees": Table({"ra": SKY.ra.deg, "dec": SKY.dec.deg}),
    "angles": QTable({"RA": SKY.ra.to(u.hourangle), "Dec": SKY.dec.to(u.rad)}),
    "SkyCoord column": QTable({"position": SKY}),
    "SkyCoord": SKY,
    "Galactic": SKY.galactic,
    "pixel regions": [PointPixelRegion(PixCoord(x, y)) for x, y in zip(X, Y, strict=True)],
    "sky regions": Regions([PointSkyRegion(position) for position in SKY]),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_positions(form):
    sources = parse_sources(FORMS[form], IMAGE, 3)
    assert_allclose(sources.positions, STARS[:, :2], atol=1e-6)
    assert sources.usable.all()


def test_a_single_position():
    for single in SKY[0], PointSkyRegion(SKY[0]):
        assert_allclose(parse_sources(single, IMAGE, 3).positions, STARS[:1, :2], atol=1e-6)


@pytest.mark.parametrize("empty", [Table(), Table(names=["x", "y"]), [], SKY[:0]])
def test_no_sources(empty):
    assert parse_sources(empty, IMAGE, 3).positions.shape == (0, 2)


@pytest.mark.parametrize("kind", [Table, QTable])
@pytest.mark.parametrize(("form", "unit"), [("x", "pix"), ("degrees", "deg")])
def test_a_missing_coordinate_is_flagged(kind, form, unit):
    table = FORMS[form].copy()
    name = table.colnames[0]
    table[name] = MaskedColumn(table[name], mask=[False, True, False], unit=unit)
    flags = parse_sources(kind(table), IMAGE, 3).flags
    assert_array_equal(flags, [0, SourceFlag.NON_FINITE_POSITION, 0])


def test_sky_positions_beyond_the_reach_of_the_wcs_are_off_the_image():
    wcs = tangent_wcs(axes=("RA---TAN-SIP", "DEC--TAN-SIP"))
    terms = np.zeros((4, 4))
    terms[2, 0], terms[0, 3] = 1e-4, -1e-6
    wcs.sip = Sip(terms, terms.T, None, None, wcs.wcs.crpix)
    image = parse_frame(as_frame(draw(), wcs=wcs))
    positions = SkyCoord([330, 151, 150], [-60, 61, 60], unit="deg")
    assert_array_equal(parse_sources(positions, image, 3).flags, [OFF_IMAGE, OFF_IMAGE, 0])


@given(st.lists(st.tuples(*[st.floats() | st.integers(-6, 45).map(float)] * 2), min_size=1))
def test_only_distinct_positions_near_the_frame_are_usable(positions):
    sources = parse_sources(Table(rows=positions * 2, names=["x", "y"]), IMAGE, 3)
    usable = sources.positions[sources.usable]
    assert not sources.usable[len(positions) :].any()
    assert len(np.unique(usable, axis=0)) == len(usable)
    assert np.all((usable >= -3.5) & (usable <= np.array(SHAPE[::-1]) + 2.5))
