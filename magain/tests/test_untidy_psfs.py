"""Trailed, defocused, cut and wrong PSFs, saturated cores, and photon noise that nobody stated."""

import numpy as np
import pytest
from astropy.modeling.models import Sersic2D
from numpy.testing import assert_allclose

from magain import MCSDeconvolver, SourceFlag
from magain.tests.scenes import as_table, measured
from magain.tests.sky import (
    blurred,
    exposed,
    gaussian,
    moffat,
    nine_stars,
    ring,
    rows_of,
    smeared,
    stamp,
    starlight,
)


def trail(length, degrees):
    steps = (np.arange(2 * length) + 0.5) / 2 - length / 2
    return smeared(gaussian(2.5), steps * np.exp(1j * np.radians(degrees)))


UNTIDY = {
    "trail of 5": trail(5, 0),
    "trail of 8": trail(8, 30),
    "trail of 12": trail(12, 90),
    "diagonal trail of 12": trail(12, 135),
    "defocused": smeared(gaussian(2.5), 3 * np.exp(2j * np.pi * np.arange(16) / 16)),
    "jumped": smeared(gaussian(2.5), np.array([-1 - 0.5j, -1 - 0.5j, 2 + 1j])),
}


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def assert_nine_clean_stars(psf, given):
    stars = nine_stars(5e4, 2e5)
    rows = rows_of(MCSDeconvolver(given)(exposed(starlight(psf, stars))).catalog, stars)
    assert_allclose(rows["flux_fit"], stars[:, 2], rtol=0.02)
    assert not rows["flags"].any()


@pytest.mark.parametrize("name", UNTIDY)
def test_a_shape_that_all_stars_share_is_the_psf(name):
    assert_nine_clean_stars(UNTIDY[name], given=None)


@pytest.mark.parametrize("name", ["diagonal trail of 12", "defocused"])
def test_such_a_psf_may_be_given(name):
    assert_nine_clean_stars(UNTIDY[name], given=stamp(UNTIDY[name]))


@pytest.mark.parametrize(("beta", "side"), [(2.5, 15), (2.5, 25), (2.5, 11), (2, 19)])
def test_wings_beyond_the_stamp_make_no_stars(beta, side):
    psf, star = moffat(beta=beta), [[31.3, 32.6, 1e6]]
    result = MCSDeconvolver(stamp(psf, side))(exposed(starlight(psf, star)))
    assert_allclose(
        rows_of(result.catalog, star)["flux_fit"], 1e6, rtol=0.02 if side > 11 else 0.03
    )


def saturated(stars, pixels, core):
    frame = exposed(starlight(moffat(), stars))
    full_well = np.sort(frame.data, axis=None)[-pixels]
    frame.data[frame.data >= full_well] = np.nan if core == "NaN" else full_well
    return frame


@pytest.mark.parametrize("core", ["NaN", "clipped"])
@pytest.mark.parametrize("pixels", [20, 65, 110])
def test_a_saturated_star_is_measured_by_its_wings(pixels, core):
    star = [[31.3, 32.6, 1e7]]
    result = MCSDeconvolver(stamp(moffat(), 65))(saturated(star, pixels, core))
    (row,) = rows_of(result.catalog, star)
    assert row["flags"] & SourceFlag.SATURATED
    assert_allclose(row["flux_fit"], 1e7, rtol=0.01)


@pytest.mark.parametrize("core", ["NaN", "clipped"])
def test_a_saturated_star_does_not_spoil_a_measured_psf(core):
    stars = nine_stars(4e4, 1e5)
    stars[4, 2] = 1e7
    rows = rows_of(MCSDeconvolver()(saturated(stars, 65, core)).catalog, stars)
    is_saturated = rows["flags"] & SourceFlag.SATURATED > 0
    assert list(np.flatnonzero(is_saturated)) == [4]
    ratios = measured(rows)[0][:, 2] / stars[:, 2]
    assert_allclose(ratios[~is_saturated], 1, rtol=0.025)  # their errors are 1%
    # Only the faint stars tie the wings to the core.
    assert ratios[4] == pytest.approx(1, abs=0.1)


def test_the_wings_of_a_saturated_star_are_not_taken_as_exact():
    stars = nine_stars(5e3, 2e5, seed=2)
    stars[4, 2] = 1e7
    stars = np.r_[stars, [[stars[4, 0] + 3, stars[4, 1] + 9, 6e4]]]
    frame = exposed(starlight(trail(4, 20), stars), seed=2)
    frame.data[:] = np.minimum(frame.data, np.sort(frame.data, axis=None)[-40])
    rows = rows_of(MCSDeconvolver()(frame).catalog, stars)
    assert_allclose(rows["flux_fit"], stars[:, 2], rtol=0.1)


@pytest.mark.parametrize(("psf", "gain"), [(gaussian(), 1), (moffat(), 4)], ids=["1", "4"])
def test_photon_noise_is_not_taken_for_an_error_of_the_psf(psf, gain):
    pulls = []
    for seed in range(4):
        stars = nine_stars(2e3, 1e6, seed)
        counts = np.random.default_rng(seed).poisson(100 + starlight(psf, stars)) / gain
        rows = rows_of(MCSDeconvolver(stamp(psf, 65))(counts).catalog, stars)
        assert not rows["flags"].any()
        values, errors = measured(rows)
        pulls.extend((values - stars / [1, 1, gain]) / errors)
    assert_allclose([rms(each) for each in np.transpose(pulls)], 1, atol=0.35)


def lens(seed):
    """Return a frame and its quasars. The PSF is elongated, lopsided, and 2.8 to 3.3 wide."""
    random, shape = np.random.default_rng(seed), (40, 40)
    along, aside = np.exp(2j * np.pi * random.random(2))
    path = np.r_[np.repeat([0.4 * along, -0.4 * along], 8), 2 * aside]
    psf = smeared(moffat(random.uniform(2.6, 3.1), beta=3), path - path.mean())
    (x, y), radius = random.uniform(19, 20, 2), random.uniform(5, 7)
    turns = random.random() + np.arange(4) / 4 + random.uniform(-0.05, 0.05, 4)
    places = x + 1j * y + radius * np.exp(2j * np.pi * turns)
    quasars = np.column_stack([places.real, places.imag, random.uniform(2e4, 1e5, 4)])
    galaxy = Sersic2D(1, 3, 3, x, y, ellip=0.2, theta=random.uniform(0, np.pi))
    light = starlight(psf, quasars, shape) + blurred(psf, galaxy, 3e4, shape)
    return exposed(light + blurred(psf, ring(x, y, radius, 1), 3e4, shape), seed), quasars


@pytest.fixture(scope="module")
def lenses():
    """For each lens, the pulls of the fluxes about their common scale, and that scale's pull."""
    pulls, scale_pulls = [], []
    for frame, quasars in map(lens, range(12)):
        result = MCSDeconvolver(stamp(moffat(3, beta=4)))(frame, sources=as_table(quasars))
        ratios, errors = (each[:, 2] / quasars[:, 2] for each in measured(result.catalog))
        scale, weight = np.average(ratios, weights=errors**-2, returned=True)
        pulls.append((ratios - scale) / np.sqrt(errors**2 - 1 / weight))
        scale_pulls.append((scale - 1) / np.hypot(result.normalization_err, weight**-0.5))
    return pulls, scale_pulls


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The data rejected the PSF")
def test_with_a_wrong_psf_the_errors_of_a_lens_match_its_scatter(lenses):
    assert 0.6 < rms(lenses[0]) < 2  # 1.7: the ring under each quasar is a little underrated


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The data rejected the PSF")
def test_with_a_wrong_psf_the_common_scale_is_within_its_error(lenses):
    assert 0.5 < rms(lenses[1]) < 2
