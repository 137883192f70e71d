import numpy as np
import pytest

from magain.calibration.gradient import fit_gradients

NOISE = 0.003


def series(slope, stars=20):
    random = np.random.default_rng(0)
    offsets = random.uniform(-100, 400, (stars, 2))  # the target lies near a corner
    tilt = random.normal(0, slope / 200, (25, 2)) @ offsets.T
    clouds = random.uniform(0.5, 1, (25, 1))
    flux = random.uniform(1e3, 1e4, stars) * clouds * np.exp(random.normal(tilt, NOISE))
    return flux, clouds[:, 0], offsets


def scatter_of_scale(flux, clouds):
    return np.std(np.log(flux).mean(axis=1) - np.log(clouds))


def test_the_scale_becomes_that_at_the_target():
    flux, clouds, offsets = series(0.01)
    flux[3] = np.nan
    factors, errors = fit_gradients(flux, np.full(flux.shape, NOISE), offsets)
    flux, factors, clouds = (np.delete(each, 3, axis=0) for each in (flux, factors, clouds))
    left = scatter_of_scale(flux / factors, clouds)
    assert left < 0.2 * scatter_of_scale(flux, clouds)
    assert left == pytest.approx(np.hypot(np.median(errors), NOISE / np.sqrt(20)), rel=0.4)


def test_a_few_stars_get_no_slope():
    flux, _, offsets = series(0.01, stars=4)
    factors, errors = fit_gradients(flux, np.full(flux.shape, NOISE), offsets)
    assert np.all(factors == 1)
    assert not errors.any()
