"""Spikes run on beyond a PSF's stamp. They are no stars, and a neighbour is no spike."""

import numpy as np
import pytest
from astropy.modeling.models import Sersic2D
from numpy.testing import assert_allclose

from magain import MCSDeconvolver
from magain.solver.search import stages
from magain.solver.search.diffraction import trace_spikes
from magain.tests.scenes import assert_recovered, measured
from magain.tests.sky import blurred, exposed, moffat, rows_of, stamp, starlight

SHAPE, ROUND = (96, 96), moffat(2.2, 3.0)
STARS = np.array(
    [[46.3, 49.6, 1e6], [12.4, 80.2, 3e4], [83.1, 14.7, 2e4], [20.2, 14.5, 1e4], [62.3, 73.4, 900]]
)


def spiked(degrees):
    """Return a PSF with two beaded lines, which hold 3% of its light."""

    def psf(x, y):
        turned = (x + 1j * y) * np.exp(-1j * np.radians(degrees))
        lines = sum(
            np.exp(-(each.imag**2) / 2 - (each.real / 45) ** 2) * (1 + 0.5 * np.cos(each.real))
            for each in (turned, 1j * turned)
        )
        return 0.97 * ROUND(x, y) + 7.5e-5 * lines

    return psf


@pytest.mark.parametrize(("degrees", "side"), [(0, 21), (17, None), (100, 61)])
def test_spikes_are_not_listed_as_stars(degrees, side):
    psf = spiked(degrees)
    result = MCSDeconvolver(side and stamp(psf, side))(exposed(starlight(psf, STARS, SHAPE)))
    values, errors = measured(rows_of(result.catalog, STARS))
    scale = values[0, 2] / STARS[0, 2]
    np.testing.assert_array_less(np.abs(values[:, 2] / scale - STARS[:, 2]), 4 * errors[:, 2])
    assert len(result.extended) == 0


def test_a_host_beside_a_bright_star_keeps_its_weight():
    stars = np.array([[4.3, 48.6, 1e6], [29.2, 47.7, 1e4]])
    host = blurred(ROUND, Sersic2D(1, 6, 1, 24, 49, ellip=0.5), 2e5, SHAPE)
    deconvolver = MCSDeconvolver(stamp(ROUND, 65))
    beside, alone = (
        deconvolver(exposed(host + starlight(ROUND, each, SHAPE))).catalog
        for each in (stars, stars[1:])
    )
    assert_recovered(rows_of(beside, stars)[:1], stars[:1])
    assert_allclose(rows_of(beside, stars)["flux_err"][1], alone["flux_err"], rtol=0.15)


def test_chains_of_faint_stars_are_no_spikes(monkeypatch):
    traced, random = [], np.random.default_rng(0)
    monkeypatch.setattr(stages, "trace_spikes", lambda scene: traced.append(trace_spikes(scene)))
    stars = np.c_[random.uniform(0, 95, (160, 2)), np.r_[[4e5] * 12, [700] * 148]]
    MCSDeconvolver(stamp(ROUND, 65))(exposed(starlight(ROUND, stars, SHAPE)))
    assert traced == [False]
