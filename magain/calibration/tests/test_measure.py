"""The fit to a frame's best stars, on the kinds of field that can mislead it."""

import numpy as np
import pytest
from scipy import ndimage

from magain.calibration.measure import plan_measurement
from magain.calibration.own_psf import guessed_psf
from magain.calibration.patchwork import cut_out_stars
from magain.calibration.stars import SATURATED, USED, find_stars
from magain.solver.problem import Frame
from magain.tests.scenes import draw

SHAPE = 150, 150
BRIGHT = np.array([[x + 0.3, y - 0.2, 1e5] for x in (25, 75, 125) for y in (25, 75, 125)])


def look_at(image):
    found = find_stars(image, np.ones(SHAPE))
    return Frame(image, np.ones(SHAPE), guessed_psf(found).profile, psf_detail=found.detail), found


def test_a_crowd_of_faint_stars_counts_as_noise():
    random = np.random.default_rng(0)
    faint = random.exponential(300, SHAPE) * (random.random(SHAPE) < 0.08)
    frame, found = look_at(draw(BRIGHT, SHAPE) + ndimage.gaussian_filter(faint, 1.3))
    measured = plan_measurement(frame, found, in_series=True)()
    assert measured.fit.psf.fwhm == pytest.approx(3.08, rel=0.02)
    assert np.std(measured.flux[:9] / 1e5) < 0.01
    assert measured.fit.noise.core < 0.02


def test_a_star_that_a_cut_out_cuts_is_masked():
    frame, found = look_at(draw([*BRIGHT, [25.3 + 14, 24.8, 3e6]], SHAPE))
    star = np.hypot(*(found.xy - BRIGHT[0, :2]).T).argmin()
    part, _ = cut_out_stars(frame, found, np.array([star]), 27)
    assert part.data[:, 20:].max() > 1e4
    assert np.where(np.isfinite(part.variance), part.data, 0)[:, 20:].max() < 110
    assert np.isfinite(part.variance[12:15, 12:15]).all()


def test_stars_near_a_ceiling_are_not_used():
    stars = BRIGHT * [1, 1, 0.1]
    stars[:2, 2] = 1e6, 1e5
    found = find_stars(np.minimum(draw(stars, SHAPE), 1.2e4), np.ones(SHAPE))
    assert list(found.status[:9]) == [SATURATED] * 2 + [USED] * 7


def test_one_wide_and_very_bright_object_does_not_outvote_two_stars():
    wide = ndimage.gaussian_filter(draw([[75, 75, 3e6]], SHAPE, sky=0, seed=None), 2)
    found = find_stars(draw(BRIGHT[:2] * [1, 1, 0.02], SHAPE) + wide, np.ones(SHAPE))
    assert found.stellar_fwhm == pytest.approx(3.08, rel=0.05)
