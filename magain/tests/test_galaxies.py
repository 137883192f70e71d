"""The search leaves galaxies to the background, and keeps the stars that lie on them."""

import numpy as np
import pytest
from astropy.modeling.models import Gaussian2D, Sersic2D
from scipy.signal import fftconvolve

from magain import MCSDeconvolver, MultiFrameMCSDeconvolver, SourceFlag
from magain.tests.scenes import PSF, as_frame, as_table, assert_recovered, draw

SHAPE = 48, 48
CUSP = Sersic2D(amplitude=30, r_eff=6, n=2.5, x_0=23.3, y_0=24.6, ellip=0.25, theta=0.5)
FIELD = np.array([[8.4, 9.2, 9e3], [39.7, 37.1, 6e3], [30.6, 19.3, 3e3]])


def seen(brightness, fwhm=PSF.fwhm.value, steps=9):
    """Blur and bin an image that is drawn on much finer pixels."""
    y, x = (np.indices(np.multiply(SHAPE, steps)) + 0.5) / steps - 0.5
    offsets = np.arange(-6 * steps, 6 * steps + 1) / steps
    along = np.exp(-4 * np.log(2) * (offsets / fwhm) ** 2)
    blurred = fftconvolve(brightness(x, y), np.outer(along, along) / along.sum() ** 2, "same")
    return blurred.reshape(SHAPE[0], steps, SHAPE[1], steps).mean(axis=(1, 3))


def by_flux(catalog):
    return catalog[np.argsort(-catalog["flux_fit"])]


def test_a_cusp_is_no_star_and_keeps_its_light():
    galaxy = seen(CUSP)
    result = MCSDeconvolver(PSF)(as_frame(draw(FIELD, SHAPE) + galaxy))
    assert_recovered(by_flux(result.catalog), FIELD)
    middle = np.s_[18:32, 16:30]
    found = result.background.data.reshape(48, 2, 48, 2).sum(axis=(1, 3))[middle] - 100
    assert found.sum() == pytest.approx(galaxy[middle].sum(), rel=0.06)
    assert found.max() == pytest.approx(seen(CUSP, fwhm=1.0).max(), rel=0.15)


def test_a_quasar_on_its_hosts_centre_stays_a_source():
    stars = np.r_[[[23.3, 24.6, 2e4]], FIELD]
    catalog = MCSDeconvolver(PSF)(as_frame(draw(stars, SHAPE) + seen(CUSP))).catalog
    assert_recovered(by_flux(catalog), stars)


@pytest.mark.parametrize("given", [False, True])
def test_a_lone_source_on_a_cusp_does_not_take_it_by_widening_the_psf(given):
    star = np.array([[24.8, 24.6, 3e3]])
    frame = as_frame(draw(star, SHAPE) + seen(CUSP))
    result = MCSDeconvolver(PSF)(frame, sources=as_table(star) if given else None)
    assert_recovered(result.catalog, star)
    assert np.abs(result.psf_stretch).max() < 0.03


def test_a_lone_source_wider_than_the_psf_is_a_galaxy_or_flagged():
    frame = as_frame(draw([], SHAPE) + seen(Gaussian2D(300, 24.2, 23.5, 0.7, 0.7)))
    assert np.all(MCSDeconvolver(PSF)(frame).catalog["flags"] & SourceFlag.MAYBE_EXTENDED)


def test_positivity_leaves_a_bright_cusp_on_a_positive_sky_alone():
    frame = as_frame(draw(FIELD, SHAPE, sky=0.5) + 10 * seen(CUSP))
    free, bound = (
        MCSDeconvolver(PSF, positive=positive)(frame, sources=as_table(FIELD), components=CUSP)
        for positive in (False, True)
    )
    assert bound.components[0].n.value == pytest.approx(free.components[0].n.value, abs=0.02)


@pytest.mark.parametrize("sigma", [1.0, 2.0])
def test_a_compact_galaxy_ends_in_the_background(sigma):
    galaxy = seen(Gaussian2D(1500 / (2 * np.pi * sigma**2), 14.2, 35.5, sigma, sigma))
    result = MCSDeconvolver(PSF)(as_frame(draw(FIELD, SHAPE) + galaxy))
    assert_recovered(by_flux(result.catalog), FIELD)
    assert not np.any(result.catalog["flags"] & SourceFlag.MAYBE_EXTENDED)


def test_the_plain_objective_gets_no_profile_and_no_other_penalty():
    frame, sources = as_frame(draw(FIELD, SHAPE) + seen(CUSP)), as_table(FIELD)
    plain = {"refine_psf": False, "psf_error": 0, "noise_correlation": None}
    first = MCSDeconvolver(PSF, **plain)(frame, sources=sources)
    again = MCSDeconvolver(PSF, smoothing=first.smoothing, **plain)(frame, sources=sources)
    np.testing.assert_allclose(again.background.data, first.background.data, atol=2.0)


def test_many_frames_give_each_epoch_its_flux_and_find_a_star_too_faint_for_a_few():
    count, stars = 36, np.array([[10.3, 11.6, 0.0], [19.2, 20.4, 5.5]])
    curve = 1000 + 300 * np.sin(np.arange(count))
    frames = [
        as_frame(draw([[*stars[0, :2], flux], stars[1]], (28, 28), seed=n))
        for n, flux in enumerate(curve)
    ]
    sources = as_table(stars[:1])
    sources["variable"] = True
    result = MultiFrameMCSDeconvolver(PSF)(frames, sources=sources, search=True)
    assert len(result.catalog) == 2
    assert result.catalog["flux_fit"][1].value == pytest.approx(5.5, abs=2.5)
    curves = result.light_curves[result.light_curves["id"] == 1]
    assert 0.6 < np.std((curves["flux"].value - curve) / curves["flux_err"].value) < 1.4
