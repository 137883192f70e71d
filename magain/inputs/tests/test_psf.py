import astropy.units as u
import numpy as np
import pytest
from astropy.modeling.models import Gaussian2D, Moffat2D
from astropy.nddata import NDData
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from photutils.psf import (
    AiryDiskPSF,
    CircularGaussianPRF,
    CircularGaussianPSF,
    CircularGaussianSigmaPRF,
    GaussianPRF,
    GaussianPSF,
    GriddedPSFModel,
    ImagePSF,
    MoffatPSF,
    make_psf_model,
)

from magain import MagainWarning
from magain.inputs.psf import parse_psf

SHAPE = 64, 64
SIGMA = 3 / np.sqrt(8 * np.log(2))
#: What quintic splines miss of the peak, between samples a pixel apart.
QUINTIC = 0.003
ROUND = CircularGaussianPRF(fwhm=3)


def stamp(shape, oversampling=(1, 1), model=ROUND):
    y, x = ((np.arange(n) - (n - 1) / 2) / k for n, k in zip(shape, oversampling, strict=True))
    return model(*np.meshgrid(x, y))


def gridded(fwhms, side=63):
    planes = [stamp((49, 49), (2, 2), CircularGaussianPRF(fwhm=fwhm)) for fwhm in fwhms]
    nodes = [(0, 0), (side, 0), (0, side), (side, side)]
    return GriddedPSFModel(NDData(np.array(planes), meta={"grid_xypos": nodes, "oversampling": 2}))


def assert_profile_is(psf, model, tolerance):
    profile = parse_psf(psf, SHAPE).profile
    assert profile.samples.shape == (8 * profile.radius + 1,) * 2
    expected = stamp(profile.samples.shape, (4, 4), model)
    assert_allclose(profile.samples, expected, atol=tolerance * expected.max())
    assert_allclose(profile.samples.sum(), 16, rtol=1e-4)


FORMS = {
    "PRF": (CircularGaussianPRF(flux=0, x_0=40, y_0=-3, fwhm=3), 1e-5),
    "PRF with units": (CircularGaussianPRF(flux=2 * u.Jy, fwhm=3), 1e-5),
    "sigma PRF": (CircularGaussianSigmaPRF(sigma=SIGMA), 1e-5),
    "point-sampled": (CircularGaussianPSF(flux=7, x_0=2, fwhm=3), 1e-4),
    "astropy": (Gaussian2D(5, 20, 30, SIGMA, SIGMA), 1e-4),
    "compound": (Gaussian2D(1, 9, 4, SIGMA, SIGMA) + Gaussian2D(2, 9, 4, SIGMA, SIGMA), 1e-4),
    "make_psf_model": (
        make_psf_model(
            Gaussian2D(1, 3, 2, SIGMA, SIGMA), x_name="x_mean", y_name="y_mean", normalize=False
        ),
        1e-4,
    ),
    "odd array": (stamp((21, 21)), QUINTIC),
    "even array": (stamp((20, 20)), QUINTIC),
    "oblong array": (stamp((17, 22)), QUINTIC),
    "counts": (5e4 * stamp((21, 21)).astype(">f4"), QUINTIC),
    "NDData": (NDData(stamp((21, 21)), unit="adu"), QUINTIC),
    "image": (ImagePSF(stamp((81, 81), (4, 4)), oversampling=4, flux=9, x_0=5), 1e-12),
    "even image": (ImagePSF(stamp((80, 80), (4, 4)), oversampling=4), 1e-4),
    "finer image": (ImagePSF(stamp((161, 161), (8, 8)), oversampling=8), 1e-12),
    "unequal image": (ImagePSF(stamp((61, 101), (3, 5)), oversampling=(3, 5)), 1e-4),
    "origin": (ImagePSF(stamp((81, 81), (4, 4))[3:, 10:], oversampling=4, origin=(30, 37)), 1e-6),
    "gridded": (gridded([3, 3, 3, 3]), 1e-3),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_profile(form):
    psf, tolerance = FORMS[form]
    assert_profile_is(psf, ROUND, tolerance)


@given(x_fwhm=st.floats(0.7, 8), ratio=st.floats(0.6, 1.6), turned=st.booleans())
def test_point_samples_are_integrated_over_the_pixel(x_fwhm, ratio, turned):
    shape = {"x_fwhm": x_fwhm, "y_fwhm": ratio * x_fwhm, "theta": 90 * turned}
    assert_profile_is(GaussianPSF(**shape), GaussianPRF(**shape), 1e-3)


def test_an_oversampled_image_is_interpolated_as_photutils_does():
    model = ImagePSF(stamp((41, 48), (2, 2)), oversampling=2)
    assert_profile_is(model, model, 1e-6)


@pytest.mark.parametrize("fwhm", [1, 1.5, 2])
def test_an_undersampled_array_keeps_its_light(fwhm):
    array = stamp((9, 9), model=CircularGaussianPRF(fwhm=fwhm))
    assert_allclose(parse_psf(array, SHAPE).profile.samples.sum(), 16, rtol=1e-3)


def test_orientation_is_kept():
    model = GaussianPRF(x_fwhm=5, y_fwhm=3, theta=30 * u.deg)
    assert_profile_is(model, model, 1e-5)
    assert_profile_is(stamp((31, 25), model=model), model, 5e-3)


@pytest.mark.parametrize("model", [MoffatPSF(alpha=3, beta=2), Moffat2D(40, gamma=3, alpha=2)])
@pytest.mark.parametrize("shape", [SHAPE, (12, 12)])
def test_light_beyond_the_stamp_is_not_moved_into_it(model, shape):
    profile = parse_psf(model, shape).profile
    pixel = stamp((100, 100), (100, 100), MoffatPSF(alpha=3, beta=2)).mean()
    assert profile.radius <= max(shape)
    assert_allclose(profile.samples.max(), pixel, rtol=2e-3)


def test_airy_disc_keeps_its_normalisation():
    model = AiryDiskPSF(radius=3)
    pixel = stamp((100, 100), (100, 100), model).mean()
    assert_allclose(parse_psf(model, SHAPE).profile.samples.max(), pixel, rtol=3e-3)


@pytest.mark.parametrize(
    ("total", "light", "note"),
    [(15.2, 0.95, "95.0%"), (1, 1, "rescaled"), (0.95, 0.95, "rescaled"), (20, 1, "rescaled")],
)
def test_normalisation(total, light, note):
    psf = parse_psf(ImagePSF(total / 16 * stamp((81, 81), (4, 4)), oversampling=4), SHAPE)
    assert_allclose(psf.profile.samples.sum(), 16 * light)
    assert note in psf.notes[0]


def test_a_normalised_psf_is_taken_as_it_is():
    samples = stamp((81, 81), (4, 4))
    psf = parse_psf(ImagePSF(samples, oversampling=4), SHAPE)
    assert_array_equal(psf.profile.samples, samples)
    assert psf.notes == ()


def test_a_tight_stamp_keeps_the_light_of_its_edge():
    tight = stamp((7, 7))
    assert_allclose(parse_psf(tight, SHAPE).profile.samples.sum(), 16 * tight.sum(), rtol=3e-3)


def test_a_peak_off_centre_warns():
    with pytest.warns(MagainWarning, match=r"\(\+0.50, \+0.50\) pixels off"):
        parse_psf(stamp((21, 21))[:-1, :-1], SHAPE)


@pytest.mark.parametrize(
    ("first", "columns", "rows"),
    [((0, 0), [0, 60], [0, 40]), ((50, -10), [50, 80, 110], [-10, 0, 30])],
)
def test_a_varying_grid_is_cut_to_the_fitted_area(first, columns, rows):
    model = gridded([2.6, 3.0, 3.2, 3.6], side=80)
    psf = parse_psf(model, (41, 61), first)

    def drawn_at(x_0, y_0):
        size = psf.profile.samples.shape
        return stamp(size, (4, 4), lambda x, y: model.evaluate(x + x_0, y + y_0, 1, x_0, y_0))

    assert_allclose(first[0] + 30 * (psf.grid.u + 1), columns)
    assert_allclose(first[1] + 20 * (psf.grid.v + 1), rows, atol=1e-9)
    assert_allclose(psf.grid.samples, [[drawn_at(x, y) for x in columns] for y in rows], atol=1e-6)
    assert_allclose(psf.profile.samples, drawn_at(first[0] + 30, first[1] + 20), atol=1e-6)
    assert_array_equal(psf.sharpest.samples, psf.grid.samples[0, 0])


@pytest.mark.parametrize(
    ("factors", "light"),
    [([0.9, 0.95, 1, 1], [0.9, 0.95, 1, 1]), ([50] * 4, [1] * 4), ([1, 20, 300, 4], [1] * 4)],
)
def test_normalisation_of_a_grid(factors, light):
    model = gridded([2.6, 3.0, 3.2, 3.6])
    model.data[:] *= np.reshape(factors, (4, 1, 1))
    assert_allclose(parse_psf(model, SHAPE).grid.samples.sum(axis=(2, 3)).ravel() / 16, light, 1e-5)


def test_a_grid_of_one_image_does_not_vary():
    meta = {"grid_xypos": [(20, 30)], "oversampling": 2}
    model = GriddedPSFModel(NDData(stamp((49, 49), (2, 2))[None], meta=meta))
    assert parse_psf(model, SHAPE).grid is None
    assert_profile_is(model, ROUND, 1e-3)
