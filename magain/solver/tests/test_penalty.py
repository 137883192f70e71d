import numpy as np
import pytest

from magain.solver.model.penalty import Penalty, isophote_angles
from magain.solver.numerics.grid import Grid
from magain.solver.problem import Frame, Settings

from .scenes import Gaussian


@pytest.fixture
def grid():
    psf, resolution = (Gaussian(fwhm, 1, 0).profile() for fwhm in (4.0, 2.0))
    return Grid([Frame(np.zeros((30, 36)), np.ones((30, 36)), psf)], Settings(2, resolution), 1)


def test_the_adjoint_is_the_transpose(grid):
    random = np.random.default_rng(0)
    penalty = Penalty(grid, 0.5, random.uniform(0, np.pi, grid.shape), 50.0)
    spectrum = grid.spectrum(random.normal(size=grid.shape))
    images = random.normal(size=(2, *grid.shape))
    assert grid.dot(penalty.adjoint(images), spectrum) == pytest.approx(
        np.sum(images * penalty(spectrum))
    )


def test_a_ridge_is_cheap_along_its_isophotes_and_dear_across_them(grid):
    x, y = grid.coordinates
    ring = grid.spectrum(np.exp(-((np.hypot(x - 17, y[:, None] - 15) - 9) ** 2) / 4))
    angles = isophote_angles(grid, ring, 1.0)
    along, across = (
        np.sum(Penalty(grid, 0.5, angles + turn, 50.0)(ring) ** 2) for turn in (0, np.pi / 2)
    )
    assert across > 15 * along
