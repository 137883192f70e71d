import numpy as np
import pytest
from astropy.nddata import block_reduce
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage

from magain import MultiFrameMCSDeconvolver
from magain.calibration.hot_pixels import find_spikes, hot_pixels
from magain.calibration.stars import USED, find_stars, pixel_of
from magain.calibration.tests.test_registration import field, image, pixels
from magain.inputs.affine import Affine
from magain.tests import scenes

STARS = field(40, 100)
HOT = np.zeros((100, 100))
HOT[[12, 47, 85], [90, 13, 52]] = 60, 300, 3e3


def masks(fwhm, shifts, defects, trail=1):
    images = []
    for seed, shift in enumerate(shifts):
        fine = (STARS + np.r_[shift, 0]) * [3, 3, 1] + [1, 1, 0]
        data = block_reduce(pixels(fine, 300, 3 * fwhm, seed), 3) / 3
        data += ndimage.uniform_filter1d(data, trail) - data
        images.append(image(data + defects(seed)))
    spikes = [
        find_spikes(each, find_stars(each.data, each.variance), fwhm * trail**0.5)
        for each in images
    ]
    return hot_pixels(spikes, images, [Affine.shift(each) for each in shifts])


@pytest.mark.parametrize(("fwhm", "trail"), [(1.0, 1), (1.6, 1), (4.0, 1), (1.4, 5)])
@pytest.mark.parametrize("step", [0, 0.2, 5])
def test_no_star_is_masked(fwhm, trail, step):
    assert not np.any(masks(fwhm, [(step * n, 0) for n in range(6)], lambda _: 0, trail))


@pytest.mark.parametrize(("fwhm", "step"), [(1.0, 5), (3.0, 5), (3.0, 0)])
def test_hot_pixels_are_masked_and_a_cosmic_ray_is_not(fwhm, step):
    ray = np.roll(HOT, 7)
    for mask in masks(fwhm, [(step * n, 0) for n in range(6)], lambda n: HOT + ray * (n == 2)):
        assert_array_equal(mask, HOT > 0)


def test_resampled_hot_pixels_are_masked_where_each_frame_has_them():
    def resampled(n):
        return ndimage.shift(HOT, (0.35 * n, 0.2), order=1)

    for n, mask in enumerate(masks(4.0, [(0, 0)] * 6, resampled)):
        assert mask[resampled(n) > 0].all()
        assert mask.sum() < 36


def test_stars_with_hollow_tops_set_no_limit_and_give_no_warning():
    frame = image(pixels(STARS, 100, 4.0, 0) + HOT)
    stars = find_stars(frame.data, frame.variance)
    frame.data[pixel_of(stars.xy[stars.status == USED], HOT.shape)] = -1e3
    spikes = find_spikes(frame, stars, 4.0)
    assert {(90, 12), (13, 47), (52, 85)} <= set(map(tuple, spikes.xy[spikes.is_sharp].tolist()))


def test_the_joint_fit_leaves_hot_pixels_out():
    hot = np.zeros(scenes.SHAPE)
    hot[22, 14] = hot[28, 30] = 300
    frames = [
        scenes.as_frame(scenes.draw(scenes.STARS + np.r_[n, 0, 0], seed=n) + hot) for n in range(4)
    ]
    result = MultiFrameMCSDeconvolver(scenes.PSF)(frames)
    assert_allclose(np.sort(result.catalog["flux_fit"]), np.sort(scenes.STARS[:, 2]), rtol=0.03)
    assert_array_equal(result.data[0].mask, hot > 0)
    assert all("hot" in note for note in result.frames["note"])
