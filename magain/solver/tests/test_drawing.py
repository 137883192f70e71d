"""One source on one frame, against formulae and finite differences."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import ndimage, signal, special

from magain.solver.model import parameters as own
from magain.solver.model.drawing import PLANES, draw_source
from magain.solver.model.exposures import Exposures
from magain.solver.numerics.lattice import KNOTS, SIDE, add_lattice, add_products, gather_lattice
from magain.solver.numerics.splines import draw_profile
from magain.solver.problem import Frame

from .scenes import Gaussian, Lopsided, draw, plain_settings

PSF, SHAPE = Lopsided(3.0), (19, 25)
TOLERANCE = 5e-4 * PSF(0, 0)
Y, X = np.indices(SHAPE)
#: On the frame, and beyond its edges.
PLACES = st.tuples(st.floats(-12, 36), st.floats(-12, 30))
STRETCHES = st.tuples(*[st.floats(-0.2, 0.2)] * 3)


def exposures_of(psf, shape=SHAPE):
    return Exposures([Frame(np.zeros(shape), np.ones(shape), psf.profile(4))], plain_settings(1, 1))


def planes_of(exposures, values, is_galaxy):
    """Draw a source, whose ``values`` are its position and its shape."""
    values, out = np.array(values, float), np.empty((PLANES, *exposures.shape[1:]), np.float32)
    draw_source(exposures.psfs.optics, 0, values[:2], values[2:], is_galaxy, 1e-9, out, 0, 0)
    return out


def random_knots(random):
    return np.pad(random.normal(size=(2 * KNOTS + 1,) * 2), SIDE // 2 - KNOTS)


@pytest.fixture(scope="module")
def exposures():
    return exposures_of(PSF)


@given(place=PLACES, oversampling=st.sampled_from([3, 4, 8]))
def test_a_profile_is_drawn_anywhere(place, oversampling):
    image = draw_profile(PSF.profile(oversampling), [place], [-0.5], np.zeros(SHAPE))
    assert_allclose(image, draw(PSF, [[*place, -0.5]], SHAPE), atol=TOLERANCE)


@given(place=PLACES, stretch=STRETCHES)
def test_a_star_is_the_stretched_psf(exposures, place, stretch):
    shrink = np.linalg.inv([[1 + stretch[0], stretch[2]], [stretch[2], 1 + stretch[1]]])
    expected = PSF(*np.tensordot(shrink, [X - place[0], Y - place[1]], 1)) * np.linalg.det(shrink)
    found = planes_of(exposures, [*place, *stretch, 0], False)[0]
    assert_allclose(found, expected, atol=TOLERANCE)


@pytest.mark.parametrize("index", [0.5, 1.0, 2.5])
def test_a_galaxy_is_a_blurred_sersic_profile(index):
    psf, radius, fine = Gaussian(3.0), 3.0, 15
    y, x = np.mgrid[-20 * fine : 20 * fine + 1, -20 * fine : 20 * fine + 1] / fine
    b = special.gammaincinv(2 * index, 0.5)
    sersic = np.exp(-b * (np.maximum(np.hypot(x, y), 0.3 / fine) / radius) ** (1 / index))
    sersic *= b ** (2 * index) / (2 * np.pi * index * special.gamma(2 * index) * radius**2)
    expected = signal.fftconvolve(sersic, psf(x, y) / fine**2, "same")[::fine, ::fine]
    values = 20, 20, np.log(radius), 0, 0, np.log(index)
    found = planes_of(exposures_of(psf, (41, 41)), values, True)[0]
    assert_allclose(found, expected, atol=0.02 * expected.max())


@pytest.mark.parametrize(
    ("shape", "is_galaxy", "tolerance"),
    [
        ((0, 0, 0, 0), False, 0.002),
        ((0.1, -0.15, 0.08, 0), False, 0.002),
        ((1.2, 0.4, -0.3, 0.05), True, 0.02),
        ((0.3, -0.2, 0.6, 1.0), True, 0.05),
    ],
)
def test_planes_are_the_derivatives(shape, is_galaxy, tolerance):
    exposures, values = exposures_of(Gaussian(3.0)), np.r_[11.3, 8.8, shape]
    parameters = exposures.parameters.copy()
    parameters[0, own.STRETCH] = 0.05, -0.1, 0.07
    exposures.set_parameters(parameters)
    planes = planes_of(exposures, values, is_galaxy)
    for plane, step in zip(planes[1:], 0.01 * np.eye(6), strict=True):
        after, before = (planes_of(exposures, values + each, is_galaxy) for each in (step, -step))
        expected = (after[0] - before[0]) / 0.02
        assert_allclose(plane, expected, atol=tolerance * np.abs(expected).max())


@given(place=PLACES, spacing=st.floats(0.6, 4))
def test_a_lattice_is_a_sum_of_splines(place, spacing):
    knots, out = random_knots(np.random.default_rng(0)), np.zeros((3, *SHAPE), np.float32)
    add_lattice(knots, np.array([*place, spacing, 2.0]), 0, 0, out)

    def at(x, y):
        where = np.array([y - place[1], x - place[0]]) / spacing + SIDE // 2
        return 2 * ndimage.map_coordinates(knots, where, prefilter=False)

    by_x, by_y = at(X + 1e-4, Y) - at(X - 1e-4, Y), at(X, Y + 1e-4) - at(X, Y - 1e-4)
    assert_allclose(out, [at(X, Y), by_x / 2e-4, by_y / 2e-4], atol=1e-4)


@given(one=PLACES, two=PLACES, spacing=st.floats(0.6, 4))
def test_products_with_a_lattice_are_those_of_its_image(one, two, spacing):
    random, places = np.random.default_rng(0), np.array([[*one, spacing, 2], [*two, 1.5, -0.7]])
    knots, weight = [random_knots(random) for _ in places], random.random(SHAPE)
    images = np.zeros((2, 1, *SHAPE), np.float32)
    for each, place, image in zip(knots, places, images, strict=True):
        add_lattice(each, place, 0, 0, image)
    expected = pytest.approx(np.sum(weight * images[0] * images[1]), abs=1e-4)
    index, totals = np.arange(SIDE**2).reshape(SIDE, SIDE), np.zeros((1, SIDE**2))
    gather_lattice((weight * images[1]).astype(np.float32), 0, 0, places[0], 1, index, totals)
    assert totals[0] @ knots[0].ravel() == expected
    products = np.zeros((SIDE**2, SIDE**2))
    add_products(np.sqrt(weight), *places, index, index, products)
    assert knots[0].ravel() @ products @ knots[1].ravel() == expected


@pytest.mark.parametrize("fwhm", [1.2, 3, 7])
def test_fwhm(fwhm):
    assert Gaussian(fwhm, 1, 0).profile().fwhm == pytest.approx(fwhm, rel=0.02)
