import numpy as np
import pytest

from magain.solver.numerics.stamps import Stamps, windows

from .scenes import Gaussian, Lopsided, draw

PSF = Lopsided(3.0)
TOLERANCE = 5e-4 * PSF(0, 0)
#: Whole and half pixels, corners, and places a little and far beyond the edges.
PLACES = np.array(
    [
        [10, 8],
        [11.5, 8.5],
        [7.31, 9.87],
        [-0.5, -0.5],
        [24.4, 18.2],
        [-2.3, 5],
        [9, 20.6],
        [-90, 1e4],
    ]
)


@pytest.mark.parametrize("oversampling", [3, 4, 8])
@pytest.mark.parametrize("shape", [(19, 25), (2, 25), (19, 1)])
def test_render(oversampling, shape):
    flux = np.linspace(-0.5, 1, len(PLACES))
    image = Stamps(PSF.profile(oversampling)).draw(PLACES, flux, np.zeros(shape))
    expected = draw(PSF, np.column_stack([PLACES, flux]), shape)
    np.testing.assert_allclose(image, expected, atol=TOLERANCE)


@pytest.mark.parametrize("radius", [6, 8])
@pytest.mark.parametrize("shape", [(19, 25), (4, 25)])
def test_columns_are_the_profile_and_its_slopes(radius, shape):
    corners, sides = windows(PLACES, radius, shape)
    columns = Stamps(PSF.profile(4)).columns(PLACES, radius, corners, sides)
    assert np.all((corners >= 0) & (corners + columns.shape[:1:-1] <= shape[::-1]))
    for place, corner, found in zip(PLACES, corners, columns, strict=True):
        y, x = np.indices(found.shape[1:]) + (corner - place)[::-1, None, None]
        by_x = (PSF(x - 1e-4, y) - PSF(x + 1e-4, y)) / 2e-4
        by_y = (PSF(x, y - 1e-4) - PSF(x, y + 1e-4)) / 2e-4
        np.testing.assert_allclose(found, [PSF(x, y), by_x, by_y], atol=TOLERANCE)


def test_on_a_sheared_lattice_that_outruns_the_stamp():
    matrix, origin = np.array([[0.7, 0.2], [-0.1, 0.9]]), np.array([-18.2, -15.6])
    row, column = np.indices((40, 40))
    x, y = np.tensordot(matrix, [column, row], 1) + origin[:, None, None]
    values = Stamps(PSF.profile(4)).on_lattice(matrix, origin, 40)
    np.testing.assert_allclose(values, PSF(x, y), atol=TOLERANCE)


@pytest.mark.parametrize("fwhm", [1.2, 3, 7])
def test_fwhm(fwhm):
    assert Gaussian(fwhm, 1, 0).profile().fwhm == pytest.approx(fwhm, rel=0.02)
