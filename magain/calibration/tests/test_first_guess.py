import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from photutils.psf import CircularGaussianPRF

from magain.calibration.first_guess import first_guess
from magain.inputs.frame import parse_frame
from magain.tests.scenes import as_frame, draw

STARS = np.array([[40.2, 30.7, 9e3], [12.4, 40.1, 5e3], [17.6, 41.0, 4e3]])
SLOPE = 0.1 * np.arange(70)
DATA = draw(STARS, (56, 70)) + SLOPE


def guess(frame, given=()):
    return first_guess(parse_frame(frame), 3.0, np.reshape(given, (-1, 2)))


def test_finds_bright_stars_a_close_pair_and_the_sky():
    start = guess(as_frame(DATA))
    assert_allclose(start.candidates, STARS[:, :2], atol=0.5)
    assert np.abs(start.background - 100 - SLOPE).mean() < 0.5


def test_a_star_within_one_pixel_is_found():
    star = CircularGaussianPRF(flux=5e3, x_0=20, y_0=20, fwhm=0.9)
    image = draw([], (40, 40)) + star(*np.indices((40, 40)))
    start = first_guess(parse_frame(as_frame(image)), 1.1, np.empty((0, 2)))
    assert_allclose(start.candidates, [[20, 20]], atol=0.1)


def test_given_sources_are_not_found_again():
    assert_allclose(guess(as_frame(DATA), [40, 31]).candidates, STARS[1:, :2], atol=0.5)


@given(exponent=st.integers(-20, 20), level=st.floats(-1e5, 1e5))
def test_scale_and_zero_level_change_nothing(exponent, level):
    scale = 10.0**exponent
    plain, changed = guess(as_frame(DATA)), guess(as_frame(scale * (DATA + level), scale))
    assert_allclose(changed.candidates, plain.candidates, atol=1e-6)
    assert_allclose(changed.background / scale - level, plain.background, atol=1e-6)


@given(rows=st.integers(7, 70), columns=st.integers(7, 70), masked=st.floats(0, 0.9))
def test_empty_frames_of_any_shape_give_nothing_and_no_warning(rows, columns, masked):
    mask = np.random.default_rng(1).random((rows, columns)) < masked
    mask[:5, :5] = False
    start = guess(as_frame(draw([], (rows, columns)), mask=mask))
    assert start.candidates.shape == (0, 2)
    assert start.background is None or np.abs(start.background - 100).max() < 2
