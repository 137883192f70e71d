"""The table of extended objects, and the files and pictures that carry it."""

from dataclasses import replace
from functools import cache

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import votable
from astropy.modeling.models import Gaussian2D
from astropy.table import QTable
from numpy.testing import assert_allclose
from regions import Regions

from magain import InputError, MCSDeconvolver
from magain.io.tests.results import assert_same_result, make_result, read_back
from magain.tests.scenes import PSF, SHAPE, STARS, as_frame, draw, tangent_wcs

X, Y, FLUX, ANGLE, ORIGIN = 25.3, 14.6, 8e3, 40, (100, 7)
SIGMAS = np.array([3.0, 1.5])
RADIUS = SIGMAS[0] * np.sqrt(2 * np.log(2))


@cache
def fitted():
    blurred = np.hypot(SIGMAS, np.hypot(3 / 2.3548, 12**-0.5))
    galaxy = Gaussian2D(FLUX / (2 * np.pi * blurred.prod()), X, Y, *blurred, np.radians(ANGLE))
    image = draw(STARS[:1]) + galaxy(*np.indices(SHAPE)[::-1])
    meta = dict(zip(["MCSX0", "MCSY0"], ORIGIN, strict=True))
    return MCSDeconvolver(PSF)(as_frame(image, unit="uJy", wcs=tangent_wcs(), meta=meta))


def test_a_galaxy_is_listed_apart_from_the_stars():
    (row,) = fitted().extended
    assert len(fitted().catalog) == 1
    assert_allclose([row["x"], row["y"]], np.add([X, Y], ORIGIN), atol=0.05)
    assert row["flux"].to_value(u.uJy) == pytest.approx(FLUX, rel=0.03)
    assert row["mag"].value == pytest.approx(23.9 - 2.5 * np.log10(FLUX), abs=0.03)
    assert_allclose(list(row["radius", "axis_ratio", "sersic_index"]), [RADIUS, 0.5, 0.5], 0.1)
    assert row["angle"].to_value(u.deg) == pytest.approx(ANGLE, abs=1)
    assert "1 in the background; the brightest is at x = 125.3" in str(fitted())


def test_its_place_and_shape_on_the_sky():
    (row,) = fitted().extended
    centre = tangent_wcs().pixel_to_world(X, Y)
    tip = tangent_wcs().pixel_to_world(X + np.cos(ANGLE * u.deg), Y + np.sin(ANGLE * u.deg))
    assert centre.separation(SkyCoord(row["ra"], row["dec"])) < 0.02 * u.arcsec
    assert row["sky_radius"].to_value(u.arcsec) == pytest.approx(0.2 * row["radius"], rel=1e-4)
    assert row["position_angle"].value == pytest.approx(centre.position_angle(tip).deg % 180, abs=1)


@pytest.mark.parametrize("make", [fitted, make_result], ids=["one", "none"])
def test_the_files_hold_the_table(tmp_path, make):
    result = make()
    assert_same_result(read_back(result, tmp_path), result)
    for kind, name in ("ecsv", "table.ecsv"), ("votable", "table.vot"):
        result.write(tmp_path / name, format=f"{kind}.extended")
        assert_allclose(QTable.read(tmp_path / name)["radius"], result.extended["radius"])
    assert votable.validate(str(tmp_path / "table.vot"))


@pytest.mark.parametrize("on_sky", [True, False])
def test_regions_outline_it(tmp_path, on_sky):
    table = fitted().extended.copy()
    if not on_sky:
        table.remove_columns(["ra", "dec"])
    replace(fitted(), extended=table).write(tmp_path / "extended.reg", format="ds9.extended")
    (ellipse,) = Regions.read(tmp_path / "extended.reg")
    if on_sky:
        ellipse = ellipse.to_pixel(tangent_wcs())
    assert_allclose(ellipse.center.xy, np.add([X, Y], 0 if on_sky else ORIGIN), atol=0.05)
    assert_allclose([ellipse.width, ellipse.height], [2 * RADIUS, RADIUS], rtol=0.1)
    assert ellipse.angle.to_value(u.deg) % 180 == pytest.approx(ANGLE, abs=1)


def test_the_overview_outlines_it():
    figure = pytest.importorskip("matplotlib.figure").Figure()
    (ellipse,) = fitted().plot(figure=figure).axes[2].patches
    assert_allclose(ellipse.center, np.add([X, Y], ORIGIN), atol=0.05)
    assert ellipse.angle == pytest.approx(ANGLE, abs=1)
    assert "1 source, 1 extended" in figure.get_suptitle()


def test_an_earlier_result_has_none_to_write(tmp_path):
    result = read_back(make_result(extended=None), tmp_path)
    assert result.extended is None
    with pytest.raises(InputError, match="no table of extended objects"):
        result.write(tmp_path / "extended.ecsv", format="ecsv.extended")
