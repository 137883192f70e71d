"""Padding, very few counts, rates and uneven exposures, through the whole fit."""

import astropy.units as u
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from magain import MCSDeconvolver
from magain.inputs.frame import FrameWithGain
from magain.tests.scenes import PSF, STARS, as_table, assert_recovered, draw, measured


def test_padding_is_as_good_as_masked():
    data, padding = 3 * draw(STARS[1:] / [1, 1, 3], sky=0), np.indices((32, 40))[1] < 14
    padded = MCSDeconvolver(PSF)(np.where(padding, 0, data))
    masked = MCSDeconvolver(PSF)(np.ma.array(data, mask=padding))
    assert_recovered(padded.catalog, STARS[1:])
    assert_array_equal(measured(padded.catalog), measured(masked.catalog))
    assert "padding" in padded.notes[0]


def test_a_photon_counter_gives_unbiased_fluxes():
    y, x = np.mgrid[10:90:17.3, 10:90:17.3].reshape(2, -1)
    stars = np.column_stack([x, y, np.geomspace(100, 1000, len(x))])
    counts = np.random.default_rng(0).poisson(draw(stars, (90, 90), sky=0.02, seed=None))
    catalog = MCSDeconvolver(PSF, gain=1)(counts).catalog
    assert len(catalog) == len(stars)
    assert not catalog["flags"].any()
    values, errors = measured(catalog)
    flux = stars[np.hypot(values[:, :1] - x, values[:, 1:2] - y).argmin(axis=1), 2]
    assert values[:, 2].sum() == pytest.approx(flux.sum(), abs=2.5 * np.sqrt(flux.sum()))
    assert_allclose(errors[:, 2], np.sqrt(flux), rtol=0.2)


@pytest.mark.parametrize(("unit", "gain"), [("electron/s", 50 * u.s), ("adu/s", 50)])
def test_a_gain_for_rates(unit, gain):
    counts = np.random.default_rng(0).poisson(draw(seed=None))
    of_counts = MCSDeconvolver(PSF, gain=1)(counts, sources=as_table(STARS))
    of_rates = MCSDeconvolver(PSF, gain=gain)(counts / 50 << u.Unit(unit), sources=as_table(STARS))
    assert_allclose(of_rates.catalog["snr"], of_counts.catalog["snr"], rtol=0.01)


@pytest.mark.parametrize("gain", [None, 400])
def test_the_noise_follows_an_uneven_exposure(gain):
    seconds = np.where(np.indices((32, 40))[1] < 18, 100.0, 400.0)
    rate = draw(STARS / [1, 1, 10], sky=1, seed=None)
    data = np.random.default_rng(0).poisson(rate * seconds) / seconds
    frame = FrameWithGain(
        data, unit="electron/s", gain_map=seconds if gain is None else seconds / 7
    )
    result = MCSDeconvolver(PSF, gain=gain)(frame, sources=as_table(STARS))
    assert_allclose(result.data.uncertainty.array, np.sqrt(rate / seconds), rtol=0.1)
    assert_recovered(result.catalog, STARS / [1, 1, 10])
    assert any("typical gain of 400" in note for note in result.notes)
