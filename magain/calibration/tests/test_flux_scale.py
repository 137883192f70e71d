import numpy as np
import pytest

from magain.calibration.flux_scale import solve_scales

FRAMES = 60
NOISE = 0.003


def observe(stars, excess=0.0, seed=0):
    """Return true scales, and fluxes of stars that scatter by ``excess`` beyond their errors."""
    random = np.random.default_rng(seed)
    truth = np.r_[1, random.uniform(0.6, 1, FRAMES - 1)]
    spread = np.hypot(NOISE, excess) * np.ones((stars, FRAMES))
    return truth, np.outer(truth, np.geomspace(1e5, 1e3, stars)) * random.normal(1, spread.T)


def solve(flux):
    return solve_scales(flux, np.full(flux.shape, NOISE), 0)


@pytest.mark.parametrize("stars", [2, 3, 5, 30])
@pytest.mark.parametrize("excess", [0, 0.01])
def test_errors_are_true_for_one_more_such_star(stars, excess):
    pulls = []
    for seed in range(4):
        _, flux = observe(stars + 1, excess, seed)
        scales = solve(flux[:, 1:])
        curve = np.log(flux[:, 0] / scales.scale)
        pulls.append((curve - curve.mean()) / np.hypot(NOISE, scales.error))
    assert 0.8 < np.std(pulls) < 1.2


def test_variable_and_saturated_stars_lose_their_weight():
    truth, flux = observe(10)
    flux[:, :2] *= truth[:, None] ** -0.2
    flux[:, 8:] *= np.random.default_rng(1).normal(1, [0.03, 0.2], (FRAMES, 2))
    flux[5, :3] = flux[6] = np.nan
    flux[7, 4] *= 2
    scales = solve(flux)
    assert list(np.flatnonzero(np.isnan(scales.scale))) == [6]
    assert np.nanstd(scales.scale / truth) < 1.3 * NOISE / np.sqrt(6)
    assert scales.weight[2:8].sum() > 0.98
    assert scales.scatter[[2, 8, 9]] == pytest.approx([NOISE, 0.03, 0.2], rel=0.25)


def test_a_chain_of_stars_ties_frames_that_share_none_with_the_reference():
    truth, flux = observe(30)
    flux[abs(np.arange(30) - np.linspace(4, 24, FRAMES)[:, None]) > 4] = np.nan
    flux[-1], flux[-1, -1] = np.nan, 100  # a star that no other frame shows
    scales = solve(flux)
    assert np.isnan(scales.scale[-1])
    assert scales.weight[-1] == 0
    assert np.nanstd(scales.scale / truth) < 1.5 * np.nanmedian(scales.error) < NOISE


def test_a_poor_reference_has_its_own_error_and_spoils_no_other_frame():
    truth, flux = observe(12, np.r_[0.05, np.zeros(FRAMES - 1)])
    scales = solve(flux)
    assert scales.scale[0] == 1
    assert 0.03 < scales.error[0] < 0.08
    assert np.std((scales.scale / truth)[1:]) < 1.2 * np.median(scales.error) < NOISE / 2


def test_one_star_gives_its_own_error_with_the_usual_excess_and_no_scatter():
    _, flux = observe(1)
    scales = solve(flux)
    assert scales.scale == pytest.approx(flux[:, 0] / flux[0, 0])
    assert scales.error == pytest.approx(np.sqrt(NOISE**2 + 2 * 0.005**2), rel=0.01)
    assert np.isnan(scales.scatter).all()
