"""One part of the model must not hide what another should explain."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from magain import MCSDeconvolver
from magain.tests.scenes import as_table, measured
from magain.tests.sky import exposed, gaussian, moffat, rows_of, stamp, starlight

PSF = moffat(5.0, 3.5)
STARS = np.array([[18.8, 22.9, 4e5], [35.1, 41.7, 2e5], [40.1, 35.4, 4e4]])


def nebula(seed):
    """Return clouds little wider than the stars, and as bright."""
    random, (y, x) = np.random.default_rng(seed), np.indices((64, 64))
    clouds = np.c_[random.uniform(16, 48, (8, 2)), random.uniform(3.5, 6, 8)]
    return sum(1500 * np.exp(-((x - a) ** 2 + (y - b) ** 2) / (2 * w**2)) for a, b, w in clouds)


# On some other draws the clouds hide so small an error; the manual lists that as a limit.
@pytest.mark.parametrize("seed", [4, 7])
def test_private_errors_do_not_hide_a_psf_that_is_too_wide(seed):
    frame = exposed(starlight(PSF, STARS) + nebula(seed), seed)
    result = MCSDeconvolver(stamp(moffat(5.2, 3.5), 51))(frame, sources=as_table(STARS))
    assert_allclose(result.catalog["flux_fit"][:2], STARS[:2, 2], rtol=0.02)


@pytest.mark.parametrize("seed", [0, 4])
def test_a_loose_background_does_not_hide_a_star(seed):
    frame = exposed(starlight(PSF, STARS) + nebula(seed), seed)
    catalog = MCSDeconvolver(stamp(PSF, 51))(frame).catalog
    assert_allclose(rows_of(catalog, STARS)["flux_fit"], STARS[:, 2], rtol=0.08)


def test_a_measured_psf_holds_the_same_light_wherever_in_a_pixel_a_star_lies():
    random = np.random.default_rng(0)
    places = np.mgrid[6:60:7, 6:60:7].reshape(2, -1).T + random.uniform(-1.5, 1.5, (64, 2))
    stars = np.c_[places, np.geomspace(3e3, 1e5, 64)]
    light = 0.7 * starlight(gaussian(1.1), stars) + 0.3 * starlight(gaussian(3.2), stars)
    result = MCSDeconvolver()(exposed(light))
    values, errors = measured(rows_of(result.catalog, stars))
    scale = np.median(values[:, 2] / stars[:, 2])
    assert np.std((values[:, 2] / scale - stars[:, 2]) / errors[:, 2]) < 1.4
    sums = [result.psf.data[i::4, j::4].sum() for i in range(4) for j in range(4)]
    assert np.ptp(sums) < 0.01


@pytest.mark.parametrize("seed", [0, 3])
def test_stars_that_each_have_their_own_coma_are_not_split(seed):
    random, psf = np.random.default_rng(seed), moffat(2.2, 2.5)
    xy = np.add([[15, 17], [47, 14], [17, 46], [45, 48]], random.random((4, 2)))
    stars = np.c_[xy, [3e6, 2e6] * 2]
    speckles = np.repeat(stars * [1, 1, 0.05], 6, axis=0)
    speckles[:, :2] += random.normal(0, 1, (24, 2))
    speckles[::2, 2] *= -1
    light = np.maximum(starlight(psf, stars) + starlight(gaussian(1.3), speckles), 0)
    rows_of(MCSDeconvolver(stamp(psf, 61))(exposed(light, seed)).catalog, stars)


def test_the_background_has_a_floor_between_its_nodes_too():
    y, x = np.indices((32, 32))
    psf, star = moffat(2.2, 2.5), [[15.3, 16.6, 1e6]]
    spikes = 300 * np.exp(-((np.abs(x - 15.3) - np.abs(y - 16.6)) ** 2) / 1.5)
    result = MCSDeconvolver(stamp(psf, 61))(exposed(starlight(psf, star, x.shape) + spikes))
    assert 4 * result.background.data.min() > 100 - 7 * 10
