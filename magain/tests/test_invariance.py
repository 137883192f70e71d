"""Changes to the input that must leave the sources as they are."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_less
from photutils.psf import GaussianPRF

from magain import MCSDeconvolver
from magain.tests.scenes import SHAPE, STARS, as_frame, as_table, assert_recovered, draw, measured

Y, X = np.indices(SHAPE)
PSF = GaussianPRF(x_fwhm=3.4, y_fwhm=2.8)
GALAXY = 30 * np.exp(-((X - 20) ** 2 + 2 * (Y - 17) ** 2) / 120)
DATA = draw([]) + GALAXY + sum(PSF.evaluate(X, Y, f, x, y, 3.4, 2.8, 0) for x, y, f in STARS)
#: In standard errors: rounding may change where an iteration stops, but no more.
TOLERANCE = 0.2


@pytest.fixture(scope="module", params=["given", "searched", "noise measured"])
def fit(request):
    def fit(data, sigma=1.0, psf=PSF, stars=STARS):
        frame = data if request.param == "noise measured" else as_frame(data, sigma)
        sources = None if request.param == "searched" else as_table(stars)
        return MCSDeconvolver(psf)(frame, sources=sources)

    return fit


@pytest.fixture(scope="module")
def plain(fit):
    return fit(DATA)


def assert_same_sources(values, errors, plain):
    expected, expected_errors = measured(plain.catalog[np.argsort(plain.catalog["x_fit"])])
    order = np.argsort(values[:, 0])
    assert_array_less(np.abs(values[order] - expected), TOLERANCE * expected_errors)
    assert_allclose(errors[order], expected_errors, rtol=0.05)


def test_the_plain_fit_is_right(plain):
    assert_recovered(plain.catalog[np.argsort(plain.catalog["x_fit"])])


@pytest.mark.parametrize("constant", [-350.0, 1e7])
def test_adding_a_constant(fit, plain, constant):
    result = fit(DATA + constant)
    assert_same_sources(*measured(result.catalog), plain)
    assert_allclose(
        4 * result.background.data - constant, 4 * plain.background.data, atol=TOLERANCE
    )


@pytest.mark.parametrize("scale", [1e-17, 1e17])
def test_rescaling(fit, plain, scale):
    result = fit(scale * DATA, scale)
    assert_same_sources(*(rows / [1, 1, scale] for rows in measured(result.catalog)), plain)
    assert_allclose(4 * result.background.data / scale, 4 * plain.background.data, atol=TOLERANCE)
    assert_allclose(result.smoothing * scale**2, plain.smoothing, rtol=TOLERANCE)


def test_transposing(fit, plain):
    swap = [1, 0, 2]
    result = fit(DATA.T, psf=GaussianPRF(x_fwhm=2.8, y_fwhm=3.4), stars=STARS[:, swap])
    assert_same_sources(*(rows[:, swap] for rows in measured(result.catalog)), plain)
    assert_allclose(4 * result.background.data.T, 4 * plain.background.data, atol=TOLERANCE)


@pytest.mark.parametrize("order", [[2, 1, 0], [1, 2, 0]])
def test_reordering_the_sources(order):
    plain, result = (
        MCSDeconvolver(PSF)(as_frame(DATA), sources=as_table(stars))
        for stars in (STARS, STARS[order])
    )
    assert_recovered(result.catalog, STARS[order])
    assert_same_sources(*measured(result.catalog), plain)
