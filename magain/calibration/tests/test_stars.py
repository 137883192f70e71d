import numpy as np
import pytest
from numpy.testing import assert_allclose

from magain.calibration.stars import COSMIC_RAY, find_stars
from magain.calibration.tests.test_registration import field, pixels


def found_in(data):
    return find_stars(data, np.ones(data.shape))


@pytest.mark.parametrize("seed", range(3))
def test_faint_wide_stars_outvote_a_clusters_glow_and_a_hot_pixel(seed):
    stars = field(20, 500, seed)
    stars[:, 2] = np.linspace(150, 260, 20)
    data = pixels(stars, 500, 13, seed)
    data += 2.5 * np.exp(-0.5 * np.sum((np.indices(data.shape) - 250) ** 2, axis=0) / 30**2)
    data[40:42, 70] += 7
    assert_allclose(found_in(data).stellar_fwhm, 13, rtol=0.2)


def test_only_defects_are_cosmic_rays_in_a_crowd():
    data = pixels(field(1500, 150) * [1.04, 1.04, 1] - [3, 3, 0], 150, 2.5)
    data[70, 70] += 2e4
    found = found_in(data)
    assert_allclose(found.xy[found.status == COSMIC_RAY], [[70, 70]], atol=0.2)
