"""Rich fields from space, where a star is little wider than a bad pixel."""

import numpy as np
import pytest
from photutils.psf import CircularGaussianPRF
from scipy.spatial import KDTree

from magain import MCSDeconvolver
from magain.tests.scenes import as_frame, measured

SHAPE = 120, 120
Y, X = np.indices(SHAPE)
SKY = 100.0


def field(psf, count, seed=0):
    """Return an image with noise 1, and its stars as rows of x, y and flux."""
    random = np.random.default_rng(seed)
    stars = np.c_[random.uniform(2, 117, (count, 2)), 30 * random.random(count) ** -1.2]
    light = sum(psf.evaluate(X, Y, flux, x, y, psf.fwhm.value) for x, y, flux in stars)
    return random.normal(SKY + light), stars


@pytest.mark.parametrize("core", ["clipped", "masked"])
def test_a_saturated_star_spoils_only_its_surroundings(core):
    psf, centre = CircularGaussianPRF(fwhm=1.5), (58.3, 61.6)
    image, stars = field(psf, 250)
    # Its halo reaches far beyond the PSF that is given.
    radius = np.hypot(X - centre[0], Y - centre[1])
    giant = psf.evaluate(X, Y, 3e6, *centre, 1.5) + 3e4 * (1 + (radius / 1.5) ** 2) ** -1.5
    image = np.minimum(image + giant, 2e4)
    mask = (image == 2e4) & (core == "masked")
    result = MCSDeconvolver(psf, psf_error=0.05)(as_frame(image, mask=mask))

    found = measured(result.catalog)[0]
    assert found[:, 2].max() < 2 * 3e6
    assert 4 * result.background.data.min() > SKY - 30
    clear = stars[(np.hypot(*(stars[:, :2] - centre).T) > 15) & (stars[:, 2] > 100)]
    nearest = found[KDTree(found[:, :2]).query(clear[:, :2])[1]]
    assert np.mean(np.abs(nearest[:, 2] / clear[:, 2] - 1) < 0.15) > 0.85


def test_gaps_in_a_crowd_are_not_taken_for_dead_pixels():
    psf = CircularGaussianPRF(fwhm=1.0)
    image = field(psf, 4000)[0][:40, :40]
    image[20, 20] = -3000
    mask = MCSDeconvolver(psf)(as_frame(image)).residual.mask
    assert mask[20, 20]
    assert np.sum(mask & (image < np.median(image))) < 5
    assert mask.mean() < 0.01
