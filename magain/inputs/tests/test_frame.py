import astropy.units as u
import numpy as np
import pytest
from astropy.nddata import (
    CCDData,
    InverseVariance,
    NDData,
    StdDevUncertainty,
    UnknownUncertainty,
    VarianceUncertainty,
)
from astropy.utils.masked import Masked
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from magain import InputError, MagainWarning
from magain.inputs.frame import parse_frame
from magain.inputs.units import parse_unit
from magain.tests.scenes import SHAPE, as_frame, draw

SIGMA = np.linspace(1, 3, SHAPE[0] * SHAPE[1]).reshape(SHAPE)
SPOT = np.zeros(SHAPE, dtype=bool)
SPOT[3, 5:8] = True


@pytest.mark.parametrize("container", [NDData, CCDData])
@pytest.mark.parametrize(
    ("kind", "values", "unit"),
    [
        (StdDevUncertainty, SIGMA, None),
        (StdDevUncertainty, 1e3 * SIGMA, "mJy"),
        (VarianceUncertainty, SIGMA**2, None),
        (VarianceUncertainty, 1e6 * SIGMA**2, "mJy2"),
        (InverseVariance, SIGMA**-2, None),
        (InverseVariance, 1e-6 * SIGMA**-2, "mJy-2"),
    ],
)
def test_every_uncertainty_gives_the_same_variance(container, kind, values, unit):
    image = parse_frame(container(draw(), unit="Jy", uncertainty=kind(values, unit=unit)))
    assert_allclose(image.variance, SIGMA**2)
    assert not image.variance_is_guess


def test_unknown_uncertainty_is_a_standard_deviation_with_a_warning():
    with pytest.warns(MagainWarning, match="standard deviation"):
        image = parse_frame(NDData(draw(), uncertainty=UnknownUncertainty(SIGMA)))
    assert_allclose(image.variance, SIGMA**2)


def test_scalar_uncertainty_and_mask():
    image = parse_frame(NDData(draw(), uncertainty=StdDevUncertainty(2.0), mask=False))
    assert_array_equal(image.variance, np.full(SHAPE, 4.0))


@pytest.mark.parametrize(("dtype", "sigma"), [("uint16", 300), (">f4", 1e-30), (">i4", 70000)])
def test_narrow_types_neither_wrap_nor_underflow(dtype, sigma):
    uncertainty = StdDevUncertainty(np.full(SHAPE, sigma, dtype=dtype))
    image = parse_frame(NDData(draw().astype(dtype), uncertainty=uncertainty))
    assert image.data.dtype == np.float64
    assert_allclose(image.variance, sigma**2, rtol=1e-6)


@pytest.mark.parametrize(
    "frame",
    [
        as_frame(draw(), mask=SPOT),
        as_frame(draw(), mask=4 * SPOT.astype("uint8")),
        as_frame(np.where(SPOT, np.nan, draw())),
        as_frame(np.where(SPOT, -np.inf, draw())),
        as_frame(draw(), np.where(SPOT, np.nan, 1)),
        as_frame(draw(), np.where(SPOT, np.inf, 1)),
        as_frame(draw(), np.where(SPOT, -1, 1), mask=SPOT),
        NDData(draw(), uncertainty=InverseVariance(np.where(SPOT, 0, 1))),
        np.ma.array(draw(), mask=SPOT),
        Masked(draw() * u.adu, mask=SPOT),
    ],
)
def test_every_way_to_mask(frame):
    image = parse_frame(frame)
    assert_array_equal(image.masked, SPOT)
    assert_array_equal(np.isinf(image.variance), SPOT)
    assert np.isfinite(image.data).all()


def test_zero_error_masks_with_a_warning():
    with pytest.warns(MagainWarning, match="3 pixels have an error of zero"):
        image = parse_frame(as_frame(draw(), np.where(SPOT, 0, 1)))
    assert_array_equal(image.masked, SPOT)


@given(exponent=st.integers(-25, 25), level=st.floats(-1e4, 1e4), slope=st.floats(-20, 20))
def test_noise_guess_ignores_scale_level_and_slope(exponent, level, slope):
    scale = 10.0**exponent
    image = parse_frame(scale * (draw(shape=(64, 64)) + level + slope * np.arange(64)))
    assert image.variance_is_guess
    assert_allclose(np.sqrt(image.variance), scale, rtol=0.1)


@pytest.mark.parametrize("sky", [0.005, 0.02, 0.1, 0.3, 0.6, 1, 2])
def test_noise_guess_of_few_counts(sky):
    counts = np.random.default_rng(0).poisson(draw(shape=(64, 64), sky=sky, seed=None))
    assert_allclose(np.sqrt(parse_frame(counts).variance), np.sqrt(sky), rtol=0.5)


@pytest.mark.parametrize(
    ("unit", "flux", "per_square_degree"),
    [
        (u.adu, u.adu, None),
        (u.electron / u.s, u.electron / u.s, None),
        (u.uJy / u.pix, u.uJy, None),
        (u.MJy / u.sr, u.Jy, 1e6 * np.radians(1) ** 2),
        (u.mJy / u.arcsec**2, u.Jy, 1e-3 * 3600**2),
        (u.nW / u.m**2 / u.sr, u.nW / u.m**2, np.radians(1) ** 2),
        (u.ct / u.s / u.arcmin**2, u.ct / u.s, 3600),
    ],
)
def test_flux_unit(unit, flux, per_square_degree):
    units = parse_unit(unit)
    assert units.flux == flux
    assert units.flux_per_square_degree == pytest.approx(per_square_degree)


@pytest.mark.parametrize("unit", [u.ABmag, u.mag, u.mag / u.arcsec**2, u.Jy / u.beam])
def test_units_that_do_not_add_up_are_refused(unit):
    with pytest.raises(InputError, match="linear unit"):
        parse_unit(unit)
