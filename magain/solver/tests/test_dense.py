"""The fast solver against a dense one."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal, assert_array_less

from magain.solver.inference.fit import Fit
from magain.solver.model import parameters as own
from magain.solver.model.priors import GAUGE
from magain.solver.model.scene import Scene
from magain.solver.numerics.grid import Grid
from magain.solver.problem import Start
from magain.solver.search.schedule import solve
from magain.solver.solution import solution_of

from .dense import DenseFit, PSFPrior
from .scenes import Gaussian, Lopsided, observe, plain_settings

SHAPE = 8, 12
STARS = np.array([[7.7, 4.4, 4000], [3.4, 2.6, 6000]])
#: For each oversampling, a PSF so sharp that the solver cannot use a coarser grid.
FWHM = {1: 2.4, 2: 1.3, 3: 0.8}


def fit_both(frames, psfs, settings, stars=STARS):
    fast = solve(frames, settings, Start(stars[:, :2] + [0.1, -0.1]))
    padded = Grid(frames, settings, 1).shape
    return fast, DenseFit(frames, psfs, settings.oversampling, settings.smoothing, padded, stars)


def fit_with_free_psf(frame, stars, smoothing, levels):
    """Fit a stretch and some levels of the correction, under priors that are set and not chosen."""
    scene = Scene([frame], plain_settings(1, smoothing))
    fit, exposures = Fit(scene), scene.exposures
    scene.bands[0].smoothing[:] = smoothing / scene.smoothing_unit
    scene.sources = scene.new_sources(stars[:, :2], stars[:, 2:] / scene.unit, given=True)
    knots = own.CORRECTION.reshape(own.LEVELS, -1)[:levels].ravel()
    exposures.widths[0, own.STRETCH] = 0.05
    exposures.widths[0, knots] = 0.03 * exposures.psfs.envelope[0, : len(knots)]
    for _ in range(4):
        fit.weigh(restarted=True)
        converged = fit.converge()
    return solution_of(fit, converged, False), prior_of(exposures), scene.grid.shape


def prior_of(exposures):
    psfs, (widths,) = exposures.psfs, exposures.widths
    knots, light = (
        each.reshape(psfs.optics.lattices[0].shape)
        for each in (widths[own.CORRECTION], psfs.light[0])
    )
    return PSFPrior(widths[own.STRETCH], psfs.spacings[0], knots, light, psfs.gauge[0] / GAUGE)


def errors_of(fast):
    return np.c_[np.sqrt(fast.position_covariance.diagonal(axis1=1, axis2=2)), fast.flux_error]


def assert_same(fast, dense, sigmas=0.03):
    """The noise is 2 to 5 counts a pixel."""
    assert fast.converged
    errors = dense.errors()
    assert_allclose((np.c_[fast.positions, fast.flux] - dense.stars) / errors, 0, atol=sigmas)
    assert_allclose(fast.background, dense.background, atol=0.3)
    model = np.concatenate([frame.model.ravel() for frame in fast.frames])
    assert_allclose(model, dense.model, atol=0.3)
    assert_allclose(errors_of(fast), errors, rtol=0.05)
    skew = fast.position_covariance[:, 0, 1] - dense.covariance.diagonal(1)[: errors.size : 3]
    assert_allclose(skew / errors[:, 0] / errors[:, 1], 0, atol=0.05)


@pytest.mark.parametrize("fine", [1, 2, pytest.param(3, marks=pytest.mark.slow)])
@pytest.mark.parametrize("varying", [False, True], ids=["number", "map"])
def test_one_frame(fine, varying):
    psf = Lopsided(FWHM[fine])
    y, x = np.indices(np.multiply(SHAPE, fine)) / fine
    smoothing = 0.3 * np.exp(2 * np.sin(x / 2) + y / 4 - 1) if varying else 0.3
    assert_same(*fit_both([observe(psf, STARS, SHAPE)], [psf], plain_settings(fine, smoothing)))


def test_covariance_of_a_few_sources():
    psf, settings = Lopsided(FWHM[1]), replace(plain_settings(1, 0.3), covariance=True)
    fast, dense = fit_both([observe(psf, STARS, SHAPE)], [psf], settings)
    rows, columns, values = fast.flux_covariance
    assert len(values) == 4
    expected = dense.covariance[2::3, 2::3][rows, columns]
    # The stars hardly correlate, so every entry is judged on the scale of the variances.
    assert_allclose(values, expected, atol=0.002 * expected.max())


@pytest.mark.parametrize("fine", [1, 2])
def test_two_frames_with_their_own_psf_shape_shift_and_sky(fine):
    psfs = Lopsided(FWHM[fine]), Lopsided(1.15 * FWHM[fine], 0.95, -0.2)
    other = observe(psfs[1], STARS, (9, 11), offset=(-0.7, 1.35), seed=1)
    frames = [
        observe(psfs[0], STARS, SHAPE),
        replace(other, data=other.data + 40, offset=np.add(other.offset, [0.1, -0.05])),
    ]
    fast, dense = fit_both(frames, psfs, plain_settings(fine, 0.3))
    assert_same(fast, dense, sigmas=0.1)
    assert_allclose(fast.frames[1].offset - frames[1].offset, dense.of_frames[1, :2], atol=1e-3)


@pytest.mark.parametrize("levels", [1, 2])
def test_a_wrong_psf_gets_the_same_correction_and_errors(levels):
    true, given = Lopsided(2.4, bump=0.05, distance=2.5), Gaussian(2.5)
    stars = np.array([[5.3, 5.6, 3e4], [15.8, 4.1, 2e4], [6.6, 13.9, 1.5e4], [14.1, 13.4, 4e4]])
    frame = replace(observe(true, stars, (20, 22)), psf=given.profile())
    fast, prior, padded = fit_with_free_psf(frame, stars, 0.3, levels)
    dense = DenseFit([frame], [given], 1, 0.3, padded, stars, prior)
    stretch, _ = prior.split(dense.of_psf)
    assert_same(fast, dense, sigmas=0.15)
    found = fast.frames[0].psf
    x = (np.arange(len(found.samples)) - len(found.samples) // 2) / found.oversampling
    expected = prior.corrected(given, dense.of_psf)(x, x[:, None])
    change = np.abs(expected - given(x, x[:, None])).max()
    assert change > 0.01 * expected.max()
    assert_allclose(found.samples, expected, atol=0.02 * change)
    assert_allclose(fast.frames[0].psf_stretch, stretch, atol=1e-3)
    shared = np.sqrt(dense.brightening @ dense.covariance @ dense.brightening)
    assert fast.normalization_error == pytest.approx(shared, rel=0.05)


@pytest.fixture(scope="module", params=[0.003, 0.1, 3.0])
def crowd(request):
    """So many are solved for in groups or, where the background is stiff, estimated locally."""
    random, psf, shape = np.random.default_rng(0), Lopsided(2.0), (30, 38)
    y, x = np.mgrid[3:30:6, 3:38:5.3].reshape(2, -1)
    xy = np.c_[x, y] + random.uniform(-1.7, 1.7, (len(x), 2))
    stars = np.c_[xy, random.uniform(3e3, 2e4, len(x))]
    frames, settings = [observe(psf, stars, shape)], plain_settings(1, request.param)

    def fit_with(**changes):
        return solve(frames, replace(settings, **changes), Start(xy))

    return fit_with, fit_both(frames, [psf], settings, stars)[1]


def test_errors_of_many_sources_are_right_to_five_percent(crowd):
    fit_with, dense = crowd
    assert np.max(dense.errors() / dense.errors(dense.held_covariance)) > 1.1
    assert_allclose(errors_of(fit_with()), dense.errors(), rtol=0.05)


def test_covariance_of_neighbours(crowd):
    fit_with, dense = crowd
    (rows, columns, values), errors = (
        fit_with(covariance=True).flux_covariance,
        dense.errors()[:, 2],
    )
    assert np.sum(rows > columns) > 10
    misses = values - dense.covariance[2::3, 2::3][rows, columns]
    assert_allclose(misses / errors[rows] / errors[columns], 0, atol=0.05)


def test_without_source_errors_the_fit_is_the_same(crowd):
    fit_with, dense = crowd
    quick = fit_with(source_errors=False)
    assert quick.background_error is None
    assert_array_equal(quick.flux, fit_with().flux)
    assert_array_less(0.98 * dense.errors(dense.held_covariance), errors_of(quick))
