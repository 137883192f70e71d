from copy import deepcopy

import astropy.units as u
import numpy as np
import pytest
from astropy.nddata import NDData, VarianceUncertainty
from photutils.psf import CircularGaussianPRF, GriddedPSFModel
from regions import CirclePixelRegion, PixCoord
from scipy.spatial.distance import pdist

from magain import InputError, MCSDeconvolver
from magain.inputs.artificial import parse_fluxes
from magain.inputs.job import Scene
from magain.inputs.series import Series
from magain.pipeline.artificial import match
from magain.pipeline.fit import fit_series
from magain.pipeline.injection import Injector, spread
from magain.tests.scenes import PSF, STARS, as_frame, draw, measured, tangent_wcs


def injector_of(frame, psf=PSF, **settings):
    options, series = MCSDeconvolver(psf, **settings)._options, Series.of_one(frame, psf)
    solution, _, campaign = fit_series(options, series, Scene(), None, None, 1, None, None)
    return Injector(campaign.observations[0], solution.frames[0]), campaign.observations[0].frame


def assert_measured(stars):
    assert stars["found"].all()
    assert np.all(np.abs(stars["flux_fit"] - stars["flux"]) < 4 * stars["flux_err"])
    assert np.all(stars["flux_err"] < 0.1 * stars["flux"])


def test_bright_stars_are_found_and_hopeless_ones_are_not():
    frame = as_frame(draw(shape=(64, 64)), unit="adu")
    before = deepcopy(frame)
    stars = MCSDeconvolver(PSF).artificial_stars(frame, [1, 400], count=8, workers=1)
    assert " ".join(stars.colnames) == "x y flux found x_fit y_fit flux_fit flux_err flags"
    bright = stars["flux"] == 400 * u.adu
    assert bright.sum() == 4
    assert_measured(stars[bright])
    assert not stars["found"][~bright].any()
    assert np.isnan(stars["flux_fit"][~bright]).all()
    np.testing.assert_array_equal(frame.data, before.data)
    np.testing.assert_array_equal(frame.uncertainty.array, before.uncertainty.array)


def test_the_seed_decides_and_the_workers_do_not():
    frame = as_frame(draw([]))
    one, two, other = (
        MCSDeconvolver(PSF).artificial_stars(frame, 300, count=4, seed=seed, workers=workers)
        for seed, workers in ((1, 1), (1, 2), (2, 1))
    )
    assert one.meta["passes"] > 1
    np.testing.assert_array_equal(one.as_array(), two.as_array())
    assert not np.isin(one["x"], other["x"]).any()


def test_a_region_of_a_surface_brightness_with_a_measured_psf():
    frame = as_frame(draw(np.add(STARS, [30, 20, 0]), (60, 80)), unit="MJy/sr", wcs=tangent_wcs())
    region = CirclePixelRegion(PixCoord(52, 38), 19)
    stars = MCSDeconvolver().artificial_stars(frame, 0.5 * u.mJy, count=3, region=region, workers=1)
    assert stars["flux"].unit == u.Jy
    assert np.all(np.hypot(stars["x"] - 52, stars["y"] - 38) < 19.8)
    assert_measured(stars)


def test_tiles():
    frame, told = as_frame(draw(shape=(40, 150))), []
    stars = MCSDeconvolver(PSF).artificial_stars(
        frame, 400, count=4, tile_size=80, workers=1, progress=lambda done, _: told.append(done)
    )
    assert_measured(stars)
    assert told == sorted(told)
    assert told[-1] == 1


@pytest.mark.parametrize("is_stated", [True, False])
def test_stars_bring_their_photon_noise(is_stated):
    gain, random = 4, np.random.default_rng(0)
    data = random.poisson(gain * draw(seed=None)) / gain
    frame = NDData(data, uncertainty=VarianceUncertainty(data / gain) if is_stated else None)
    injector, plain = injector_of(frame, gain=None if is_stated else gain)
    copies = [injector.add(np.array([[20.2, 24.4, 1e4]]), random).frame for _ in range(400)]
    sums = [np.sum(each.data - plain.data) for each in copies]
    assert np.mean(sums) == pytest.approx(1e4, rel=0.003)
    assert np.var(sums) == pytest.approx(1e4 / gain, rel=0.2)
    assert np.sum(copies[0].variance - plain.variance) == pytest.approx(is_stated * 2500, rel=0.01)


def test_stars_take_the_local_psf():
    y, x = np.indices((21, 21)) - 10
    nodes = [(0, 0), (39, 0), (0, 31), (39, 31)]
    images = [CircularGaussianPRF(fwhm=4 if column else 3)(x, y) for column, _ in nodes]
    psf = GriddedPSFModel(NDData(np.array(images), meta={"grid_xypos": nodes, "oversampling": 1}))
    injector, plain = injector_of(as_frame(draw([])), psf)
    for column, image in (0, images[0]), (39, images[1]):
        added = injector.add(np.array([[column, 15, 1e3]]), np.random.default_rng(0)).frame
        assert np.max(added.data - plain.data) == pytest.approx(1e3 * image.max(), rel=0.01)


@pytest.mark.parametrize(("real", "spacing"), [(0, 20), (2000, 10)])
def test_stars_keep_apart_and_cover_the_unmasked_frame_evenly(real, spacing):
    masked = np.zeros((60, 100), bool)
    masked[:, :20] = True
    passes = list(spread(np.ones(20_000), masked, 2, real, np.random.default_rng(0)))
    assert spacing - 1 < min(pdist(each[:, :2]).min() for each in passes[:-1]) < spacing
    x, y, _ = np.concatenate(passes).T
    counts = np.histogram2d(x, y, (4, 3), [(19.5, 99.5), (-0.5, 59.5)])[0]
    assert counts.sum() == 20_000
    np.testing.assert_allclose(counts, counts.mean(), rtol=0.05)


@pytest.mark.parametrize(
    ("flux", "fitted", "row"),
    [
        (90, [[10, 10, 100]], -1),  # the real star's row, as it was
        (90, [[10.4, 10, 190]], -1),  # a blend that is mostly the real star
        (900, [[10.9, 10, 1000]], 0),
        (90, [[10, 10, 95], [11.1, 10, 98]], 1),
    ],
)
def test_a_real_star_keeps_its_row(flux, fitted, row):
    stars = np.array([[11, 10, flux], [10, 10, 100]])
    assert match(stars, np.array(fitted), fwhm=3)[0] == row


def test_magnitudes_become_fluxes():
    frame = np.zeros((9, 9)) * u.Jy
    assert parse_fluxes([20, 25] * u.mag, frame, 25) == pytest.approx([100, 1])
    for unit in u.mag, u.ABmag:
        assert parse_fluxes(8.9 * unit, frame, None) == pytest.approx([1])
    assert parse_fluxes(20 * u.ABmag, np.zeros((9, 9)) * u.adu, 25) == pytest.approx([100])


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"fluxes": [1, -1]}, "positive"),
        ({"fluxes": []}, "one number or more"),
        ({"fluxes": "bright"}, "real numbers"),
        ({"fluxes": 3 * u.Jy}, "must be in 'adu'"),
        ({"fluxes": 20 * u.mag}, "zero point"),
        ({"fluxes": 20 * u.ABmag}, "zero point"),
        ({"count": 0}, "`count`"),
        ({"seed": 0.5}, "`seed`"),
    ],
)
def test_bad_arguments(arguments, cause):
    with pytest.raises(InputError, match=cause):
        MCSDeconvolver(PSF).artificial_stars(as_frame(draw(), unit="adu"), **arguments)


@pytest.mark.slow
def test_completeness_is_that_of_the_true_stars_of_a_crowd():
    random, side = np.random.default_rng(0), 150
    levels, shares = np.array([12, 20, 35, 70, 200, 1000]), [0.25, 0.25, 0.2, 0.15, 0.1, 0.05]
    true = np.c_[random.uniform(-0.5, side - 0.5, (800, 2)), random.choice(levels, 800, p=shares)]
    frame, deconvolver = as_frame(draw(true, (side, side))), MCSDeconvolver(PSF)
    fitted = measured(deconvolver(frame).catalog)[0]
    found = match(true, fitted[fitted[:, 2] > 0], 3.06) >= 0
    stars = deconvolver.artificial_stars(frame, levels[:5], count=600, workers=1)
    real = np.array([found[true[:, 2] == level].mean() for level in levels[:5]])
    ours = np.array([stars["found"][stars["flux"] == level].mean() for level in levels[:5]])
    assert real[0] < 0.3 < 0.8 < real[-1]
    mean = (real + ours) / 2
    error = np.sqrt(mean * (1 - mean) * (1 / 120 + 1 / (800 * np.array(shares[:5]))))
    np.testing.assert_array_less(np.abs(ours - real), 3 * error)
    assert np.mean(ours - real) == pytest.approx(0, abs=0.05)
