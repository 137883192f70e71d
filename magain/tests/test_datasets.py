import astropy.units as u
import numpy as np
import pytest
from astropy.table import QTable
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from photutils.datasets import make_model_image
from scipy.spatial.distance import pdist

from magain import InputError
from magain.datasets import make_blended_field

FWHM = 4.0


@pytest.fixture(scope="module")
def field():
    return make_blended_field()


@pytest.fixture
def perfect_catalog(field):
    catalog = QTable(field.truth["id", "x", "y", "flux"])
    catalog.rename_columns(["x", "y", "flux"], ["x_fit", "y_fit", "flux_fit"])
    catalog["flux_err"] = 0.01 * catalog["flux_fit"]
    return catalog


def test_seed_fixes_the_field(field):
    assert_array_equal(make_blended_field(seed=0).frame.data, field.frame.data)
    assert not np.allclose(make_blended_field(seed=1).truth["x"], field.truth["x"])


def test_frame_is_the_truth_plus_the_stated_noise(field):
    truth = field.truth
    sources = QTable({"x_0": truth["x"], "y_0": truth["y"], "flux": truth["flux"].value})
    stars = make_model_image(field.frame.shape, field.psf, sources, model_shape=(35, 35))
    expected = stars + field.background.to_value(field.frame.unit)
    assert_allclose(field.frame.uncertainty.array**2, expected)
    noise = (field.frame.data - expected) / field.frame.uncertainty.array
    assert noise.mean() == pytest.approx(0, abs=0.05)
    assert noise.std() == pytest.approx(1, abs=0.03)


def test_psf_has_unit_flux_and_the_stated_width(field):
    y, x = np.mgrid[-20:21, -20:21]
    assert field.psf(x - 0.3, y + 0.4).sum() == pytest.approx(1, abs=1e-3)
    assert field.psf(FWHM / 2, 0) / field.psf(0, 0) == pytest.approx(0.5)


def test_background_has_structure_well_above_the_noise(field):
    background = field.background.value
    assert np.ptp(background) > 10 * np.sqrt(background.mean())


def test_sky_positions_follow_the_wcs(field):
    x, y = field.frame.wcs.world_to_pixel_values(
        field.truth["ra"].to_value(u.deg), field.truth["dec"].to_value(u.deg)
    )
    assert_allclose([x, y], [field.truth["x"], field.truth["y"]], atol=1e-6)


@given(ny=st.integers(16, 50), nx=st.integers(16, 50), seed=st.integers(0, 1000))
def test_a_full_frame_holds_blended_but_distinct_stars(ny, nx, seed):
    n_pairs = (ny // 16) * (nx // 16)
    truth = make_blended_field(shape=(ny, nx), n_pairs=n_pairs, seed=seed).truth
    positions = np.column_stack([truth["x"], truth["y"]])
    assert len(truth) == 2 * n_pairs
    assert np.all((positions > 2) & (positions < [nx - 3, ny - 3]))
    assert pdist(positions).min() >= 0.7 * FWHM
    assert np.hypot(*(positions[::2] - positions[1::2]).T).max() <= 1.5 * FWHM


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"shape": (8, 80)}, "at least 16 pixels"),
        ({"shape": (64,)}, r"\(ny, nx\)"),
        ({"n_pairs": 21}, "from 1 to 20"),
        ({"n_pairs": 0}, "from 1 to 20"),
    ],
)
def test_impossible_fields_are_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        make_blended_field(**arguments)


def test_compare_pairs_sources_in_any_order(field, perfect_catalog):
    perfect_catalog["x_fit"] += 0.5
    comparison = field.compare(perfect_catalog[::-1])
    assert_array_equal(comparison["id"], field.truth["id"])
    assert_allclose(comparison["x_fit"] - comparison["x_true"], 0.5)
    assert_array_equal(comparison["flux_fit"], comparison["flux_true"])
    assert comparison["flux_fit"].unit == field.frame.unit


@pytest.mark.parametrize("shift", [1.2, np.nan])
def test_compare_shows_a_misplaced_source_as_missed_and_false(field, perfect_catalog, shift):
    perfect_catalog["x_fit"][3] += shift
    comparison = field.compare(perfect_catalog)
    assert_array_equal(np.flatnonzero(comparison["flux_fit"].mask), [3])
    assert_array_equal(np.flatnonzero(comparison["flux_true"].mask), [len(field.truth)])
    assert comparison["id"][-1] == perfect_catalog["id"][3]


def test_compare_counts_a_split_star_once(field, perfect_catalog):
    perfect_catalog.add_row(perfect_catalog[0])
    perfect_catalog["id"][-1] = 99
    perfect_catalog["x_fit"][-1] += 0.2
    assert list(field.compare(perfect_catalog)["id"]) == [*field.truth["id"], 99]


def test_compare_takes_an_empty_catalog(field, perfect_catalog):
    comparison = field.compare(perfect_catalog[:0])
    assert_array_equal(comparison["x_true"], field.truth["x"])
    assert comparison["x_fit"].mask.all()
