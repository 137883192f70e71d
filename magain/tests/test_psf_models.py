import numpy as np
import pytest
from numpy.testing import assert_allclose
from photutils.psf import GaussianPRF, ImagePSF

from magain.inputs.psf_models import as_photutils_model
from magain.solver.problem import Profile, ProfileGrid

OFFSETS = np.meshgrid(*[np.arange(-40, 41) / 4] * 2)
Y, X = np.indices((15, 15)) - 7.0


def oval(x_fwhm=4.0, y_fwhm=3.0):
    return GaussianPRF(x_fwhm=x_fwhm, y_fwhm=y_fwhm)


@pytest.mark.parametrize("oversampling", [None, 1, 2, 3, 8])
def test_any_oversampling_draws_the_same_star(oversampling):
    model = as_photutils_model(Profile(oval()(*OFFSETS), 4), None, (9, 9), (0, 0), oversampling)
    assert isinstance(model, ImagePSF)
    assert list(model.oversampling) == [oversampling or 4] * 2
    assert_allclose(model.data.sum(), model.oversampling.prod(), rtol=1e-5)
    assert_allclose(model(X, Y), oval()(X, Y), atol=1e-9)


@pytest.mark.parametrize("oversampling", [None, 3])
def test_a_grid_lies_in_the_pixels_of_the_whole_frame(oversampling):
    samples = np.array([[oval(x, y)(*OFFSETS) for x in (3, 4, 5)] for y in (2, 3)])
    grid = ProfileGrid(samples, np.array([-1, 0.5, 1]), np.array([-1, 1]))
    model = as_photutils_model(Profile(samples[0, 1], 4), grid, (21, 41), (100, 7), oversampling)
    for x, y, expected in (100, 7, oval(3, 2)), (130, 27, oval(4, 3)), (140, 7, oval(5, 2)):
        assert_allclose(model.evaluate(X + x, Y + y, 1, x, y), expected(X, Y), atol=1e-9)
