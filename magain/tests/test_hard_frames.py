"""Frames in which one thing can pass for another."""

import numpy as np
import pytest
from astropy.modeling.models import Sersic2D
from astropy.table import Table
from scipy import ndimage, signal
from scipy.spatial import KDTree

from magain import MCSDeconvolver
from magain.tests.scenes import PSF, STARS, as_frame, assert_recovered, draw, measured

SHAPE = 64, 64
Y, X = np.indices(SHAPE)


def rows_near(catalog, stars):
    return catalog[KDTree(measured(catalog)[0][:, :2]).query(np.array(stars)[:, :2])[1]]


@pytest.mark.parametrize("slope", [1, 10, 1000])
def test_a_sky_gradient_gives_no_sources(slope):
    sky = slope * (X + 0.5 * Y)
    result = MCSDeconvolver(PSF)(as_frame(draw(STARS, SHAPE, sky=sky)))
    assert len(result.catalog) == len(STARS)
    assert_recovered(rows_near(result.catalog, STARS))
    np.testing.assert_allclose(
        result.background.data.reshape(64, 2, 64, 2).sum((1, 3)), sky, atol=1
    )


def test_bad_pixels_are_left_out_and_spoil_nothing():
    image = draw(STARS, SHAPE)
    image[40, 40] += 300
    image[20, 50] -= 3000
    image[55, 30:34] += 200
    result = MCSDeconvolver(PSF)(as_frame(image))
    assert len(result.catalog) == len(STARS)
    assert_recovered(rows_near(result.catalog, STARS))
    assert result.residual.mask[[40, 20, 55], [40, 50, 31]].all()
    assert result.residual.mask.sum() < 12


def test_positions_with_nothing_there_give_upper_limits():
    places = Table({"x": [10, 20, 30], "y": [10, 20, 12]})
    values, errors = measured(
        MCSDeconvolver(PSF)(as_frame(draw([], seed=1)), sources=places).catalog
    )
    assert np.all(np.hypot(values[:, 0] - places["x"], values[:, 1] - places["y"]) < 3)
    assert np.all(np.abs(values[:, 2]) < 3 * errors[:, 2])


def test_no_source_hides_in_a_mask():
    stars = [[30.2, 29.6, 2e4], [34.1, 31.3, 1e4]]
    image = np.where(Y < 22, np.nan, draw(stars, SHAPE))
    catalog = MCSDeconvolver(PSF)(as_frame(image)).catalog
    assert len(catalog) == 2
    assert_recovered(rows_near(catalog, stars), stars)


def test_a_psf_off_in_every_star_is_corrected_and_splits_none():
    random = np.random.default_rng(0)
    places = np.indices((3, 3)).reshape(2, -1).T * 20 + 12 + random.uniform(-2, 2, (9, 2))
    stars = np.column_stack([places, random.uniform(1e4, 3e4, 9)])
    light = draw(stars, SHAPE, sky=0, seed=None)
    light = 0.97 * light + 0.03 * np.roll(light, (2, 3), (0, 1))
    result = MCSDeconvolver(PSF)(as_frame(draw([], SHAPE, sky=100 + light)))
    assert len(result.catalog) == len(stars)
    ratio = rows_near(result.catalog, stars)["flux_fit"].value / stars[:, 2]
    np.testing.assert_allclose(ratio, np.median(ratio), rtol=0.005)
    assert np.median(ratio) == pytest.approx(1, abs=0.02)


def test_a_bright_galaxy_does_not_stretch_the_stars_psf():
    stars = [[12.3, 14.6, 2e4], [80.8, 17.2, 1e4], [20.4, 82.9, 3e4]]
    y, x = (np.indices((288, 288)) - 1) / 3
    galaxy = Sersic2D(amplitude=150, r_eff=9, n=3, x_0=56.1, y_0=54.2, ellip=0.2)(x, y)
    galaxy = ndimage.uniform_filter(galaxy, 3)[1::3, 1::3]
    kernel = draw([[10, 10, 1]], (21, 21), sky=0, seed=None)
    image = draw(stars, (96, 96), sky=100 + signal.fftconvolve(galaxy, kernel, "same"))
    result = MCSDeconvolver(PSF)(as_frame(image))
    assert np.abs(result.psf_stretch).max() < 0.01
    flux = rows_near(result.catalog, stars)["flux_fit"].value
    np.testing.assert_allclose(flux, np.array(stars)[:, 2], rtol=0.01)
