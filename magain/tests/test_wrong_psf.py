"""What real frames bring: a PSF that is not quite right, correlated noise and tight blends."""

import numpy as np
import pytest
from photutils.psf import CircularGaussianPRF
from scipy import ndimage
from scipy.spatial import KDTree

from magain import MCSDeconvolver

from .scenes import PSF, as_frame, as_table, assert_recovered, draw, measured

SHAPE = 56, 64
STARS = np.array(
    [[12.3, 11.6, 2e4], [45.8, 14.1, 1e4], [30.4, 29.2, 3e4], [14.7, 43.5, 8e3], [50.1, 42.9, 15e3]]
)


def nebula():
    y, x = np.indices(SHAPE)
    return 100 + 60 * np.exp(-((x - 34) ** 2 + (y - 26) ** 2) / 200)


def nearest_rows(catalog, stars):
    return catalog[KDTree(measured(catalog)[0][:, :2]).query(stars[:, :2])[1]]


def second_moment(psf):
    offsets = np.arange(-10, 11)
    image = psf(*np.meshgrid(offsets, offsets))
    return np.average(offsets**2 + offsets[:, None] ** 2, weights=image)


@pytest.mark.parametrize("blind", [False, True])
def test_a_psf_too_wide_is_corrected(blind):
    frame = as_frame(draw(STARS, SHAPE, sky=nebula()))
    wide = CircularGaussianPRF(fwhm=3.15)
    result = MCSDeconvolver(wide)(frame, sources=None if blind else as_table(STARS))
    assert len(result.catalog) == len(STARS)
    rows = nearest_rows(result.catalog, STARS)
    assert_recovered(rows, STARS)
    np.testing.assert_allclose(rows["flux_fit"], STARS[:, 2], rtol=0.005)
    true_moment = 2 * (3**2 / (8 * np.log(2)) + 1 / 12)
    assert second_moment(result.psf) == pytest.approx(true_moment, rel=0.01)
    assert any("stretched" in note for note in result.notes)


@pytest.mark.filterwarnings("ignore:The fit did not converge")  # a ringing background may not
def test_a_psf_too_wide_biases_the_plain_objective():
    frame = as_frame(draw(STARS, SHAPE, sky=nebula()))
    plain = MCSDeconvolver(CircularGaussianPRF(fwhm=3.15), refine_psf=False, psf_error=0)
    result = plain(frame, sources=as_table(STARS))
    assert np.mean(result.catalog["flux_fit"] / STARS[:, 2]) > 1.02


@pytest.mark.parametrize("seed", range(3))
def test_a_right_psf_is_left_alone(seed):
    result = MCSDeconvolver(PSF)(as_frame(draw(STARS, SHAPE, sky=nebula(), seed=seed)))
    assert len(result.catalog) == len(STARS)
    assert_recovered(nearest_rows(result.catalog, STARS), STARS)
    assert result.psf_error == 0
    assert not any("stretched" in note for note in result.notes)


def test_a_psf_of_the_wrong_shape_neither_rings_nor_splits_stars():
    """The true PSF has wings and a bump on one side, which no stretch can give."""
    light = draw(STARS, SHAPE, sky=0, seed=None)
    bump = draw(STARS + np.array([1.5, 1, 0]), SHAPE, sky=0, seed=None)
    light = 0.87 * light + 0.1 * ndimage.gaussian_filter(light, 2) + 0.03 * bump
    result = MCSDeconvolver(PSF)(as_frame(draw([], SHAPE, sky=100 + light)))
    found = KDTree(measured(result.catalog)[0][:, :2])
    assert list(found.query_ball_point(STARS[:, :2], 6, return_length=True)) == [1] * len(STARS)
    assert second_moment(result.psf) > 1.15 * second_moment(PSF)
    # The stars peak at up to 2500 sigma.
    assert 4 * result.background.data.min() > 100 - 5
    np.testing.assert_allclose(nearest_rows(result.catalog, STARS)["flux_fit"], STARS[:, 2], 0.1)


def test_resampled_noise_gives_no_false_sources_and_honest_errors():
    shape, random = (100, 100), np.random.default_rng(0)
    places = np.reshape(np.meshgrid(*2 * [np.arange(10, 100, 16)]), (2, -1)).T
    stars = np.column_stack([places + random.uniform(-2, 2, places.shape), np.full(36, 400)])
    pulls, false = [], 0
    for _ in range(3):
        # Linear interpolation by half a pixel halves each pixel's noise, but not a star's.
        noise = ndimage.uniform_filter(random.normal(0, 2, shape), 2, mode="wrap")
        catalog = MCSDeconvolver(PSF)(as_frame(draw(stars, shape, seed=None) + noise)).catalog
        false += len(catalog) - len(stars)
        values, errors = measured(nearest_rows(catalog, stars))
        np.testing.assert_allclose(values[:, :2], stars[:, :2], atol=0.5)
        pulls.append((values[:, 2] - stars[:, 2]) / errors[:, 2])
    assert false <= 1  # chance gives about one 4-sigma peak in so many pixels
    assert 0.75 < np.sqrt(np.mean(np.square(pulls))) < 1.25


@pytest.mark.parametrize("seed", range(3))
def test_four_sources_under_one_peak_are_resolved_blind(seed):
    stars = np.array([[15, 14, 3e4], [17.1, 14.5, 25e3], [13.7, 16, 22e3], [16, 16.9, 2e4]])
    image = draw(stars, (32, 32), seed=None)
    assert np.sum((image == ndimage.maximum_filter(image, 3)) & (image > 101)) == 1
    catalog = MCSDeconvolver(PSF)(as_frame(draw(stars, (32, 32), seed=seed))).catalog
    assert len(catalog) == 4
    assert_recovered(nearest_rows(catalog, stars), stars)
