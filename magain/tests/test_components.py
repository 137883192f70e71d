import pickle

import astropy.units as u
import numpy as np
import pytest
from astropy.modeling import custom_model
from astropy.modeling.models import (
    Const2D,
    Gaussian1D,
    Gaussian2D,
    Moffat2D,
    Planar2D,
    Rotation2D,
    Sersic2D,
    Shift,
)
from astropy.table import Table
from numpy.testing import assert_allclose, assert_array_equal, assert_array_less
from photutils.psf import GaussianPSF
from regions import PixCoord, RectanglePixelRegion
from scipy.ndimage import gaussian_filter
from scipy.special import gamma, gammaincinv

from magain import InputError, MagainWarning, MCSDeconvolver, MultiFrameMCSDeconvolver
from magain.inputs.components import parse_components
from magain.inputs.frame import parse_frame
from magain.tests.scenes import PSF, as_frame, draw

SHAPE = 36, 40
#: Sersic2D's parameters, in its order.
TRUTH = np.array([40.0, 4.5, 2.5, 19.3, 17.6, 0.35, 1.7])
NO_STARS = Table({"x": [], "y": []})
PART = RectanglePixelRegion(PixCoord(21.5, 18.5), 30, 28)


def sersic(x, y, amplitude, radius, n, x_0, y_0, ellipticity, angle):
    turned = (x - x_0 + 1j * (y - y_0)) * np.exp(-1j * angle)
    distance = np.hypot(turned.real, turned.imag / (1 - ellipticity)) / radius
    return amplitude * np.exp(-gammaincinv(2 * n, 0.5) * (distance ** (1 / n) - 1))


def total_flux(amplitude, radius, n, x_0, y_0, ellipticity, angle):
    b = gammaincinv(2 * n, 0.5)
    area = 2 * np.pi * radius**2 * (1 - ellipticity)
    return amplitude * area * n * np.exp(b) * gamma(2 * n) / b ** (2 * n)


def blurred_galaxy(shift=(0, 0), samples=10, margin=6):
    """Draw the galaxy by brute force, with 300 x 300 samples in each pixel near its cusp."""
    height, width = np.add(SHAPE, 2 * margin)
    y, x = (np.indices((height * samples, width * samples)) + 0.5) / samples - 0.5 - margin
    x, y = x - shift[0], y - shift[1]
    fine = sersic(x, y, *TRUTH)
    core = np.hypot(x - TRUTH[3], y - TRUTH[4]) < 1
    dy, dx = ((np.indices((30, 30)).reshape(2, -1, 1) + 0.5) / 30 - 0.5) / samples
    fine[core] = sersic(x[core] + dx, y[core] + dy, *TRUTH).mean(axis=0)
    fine = gaussian_filter(fine, samples * 3 / np.sqrt(8 * np.log(2)))
    image = fine.reshape(height, samples, width, samples).mean(axis=(1, 3))
    return image[margin:-margin, margin:-margin]


GALAXY = blurred_galaxy()


def frame(stars=(), seed=0, galaxy=GALAXY, **keywords):
    return as_frame(galaxy + draw(stars, SHAPE, seed=seed), **keywords)


def start(**changes):
    return Sersic2D(**{"amplitude": 0, "r_eff": 5, "n": 2, "x_0": 19, "y_0": 18} | changes)


def assert_galaxy_recovered(result):
    table = result.component_table
    assert list(table["parameter"]) == [*Sersic2D.param_names, "total_flux"]
    truth = np.array([*TRUTH, total_flux(*TRUTH)])
    values, errors = np.array(table["value"]), np.array(table["error"])
    assert_array_less(np.abs(values - truth), 4 * errors)
    assert_array_less(errors, 0.2 * truth)
    assert_allclose(result.components[0].parameters, values[:-1])
    assert result.converged


@pytest.mark.parametrize("background", ["flat", "free"])
def test_a_galaxy_comes_back_within_its_errors(background):
    model = start()
    result = MCSDeconvolver(PSF)(frame(), sources=NO_STARS, components=model, background=background)
    assert_galaxy_recovered(result)
    assert_array_equal(model.parameters, start().parameters)
    assert model.bounds == start().bounds
    assert_allclose(result.background.data.sum() - 100 * GALAXY.size, GALAXY.sum(), rtol=0.02)


def test_a_point_source_on_the_centre_has_an_unbiased_flux():
    star, pulls = [[*TRUTH[3:5], 3000]], []
    for seed in range(4):
        result = MCSDeconvolver(PSF)(
            frame(star, seed), sources=Table({"x": [19], "y": [18]}), components=start()
        )
        (row,) = result.catalog
        assert row["flux_err"] < 300
        pulls.append(float((row["flux_fit"] - 3000) / row["flux_err"]))
    assert abs(np.mean(pulls)) < 3 / np.sqrt(len(pulls))


def test_fixed_parameters_and_bounds_hold():
    model = start(n=2.4, r_eff=3, fixed={"n": True}, bounds={"r_eff": (1, 4.2)})
    with pytest.warns(MagainWarning, match="ended on a bound"):
        result = MCSDeconvolver(PSF)(frame(), sources=NO_STARS, components=model, background="flat")
    (fitted,) = result.components
    assert fitted.n == 2.4
    assert 4.15 < fitted.r_eff <= 4.2


def test_a_region_keeps_the_frame_s_pixels():
    result = MCSDeconvolver(PSF)(
        frame(), sources=NO_STARS, components=[start()], background=100, region=PART
    )
    assert result.origin == (7, 5)
    assert_galaxy_recovered(result)


def test_several_frames():
    stars = np.array([[6.2, 7.1, 4e3], [33.4, 8.8, 3e3], [31.7, 29.5, 5e3], [21.0, 19.0, 2e3]])
    shifted = frame(stars + np.array([0.4, -0.3, 0]), 1, blurred_galaxy((0.4, -0.3)) + 20)
    result = MultiFrameMCSDeconvolver(PSF)(
        [frame(stars), shifted],
        sources=Table(stars[:, :2].round(), names=("x", "y")),
        components=start(),
        background="flat",
    )
    assert_galaxy_recovered(result)
    catalog = result.catalog
    assert_array_less(np.abs(catalog["flux_fit"] - stars[:, 2]), 4 * catalog["flux_err"])


@custom_model
def blob(x, y, height=3.0, a=20.0, b=15.0, tilt=0.0):
    return height * np.exp(-np.hypot(x - a, y - b)) * (1 + tilt * (x - a))


ROUND = Gaussian2D(3, 20, 15, 2, 2)
OBLONG = Gaussian2D(3, 20, 15, 2, 4, np.pi / 6)
SAME_MODELS = {
    "Moffat": (Moffat2D(3, 20, 15, 2, 3),) * 2,
    "custom": (blob(),) * 2,
    "product": (ROUND * Const2D(2),) * 2,
    "shifted": ((Shift(-20) & Shift(-15)) | Gaussian2D(3, 0, 0, 2, 2), ROUND),
    "photutils": (GaussianPSF(x_0=20, y_0=15, x_fwhm=2, y_fwhm=5, theta=30),) * 2,
    "units": (Gaussian2D(3e3 * u.mJy, *[20, 15, 2, 4] * u.pix, 30 * u.deg), OBLONG),
}


@pytest.mark.parametrize("name", SAME_MODELS)
def test_the_solver_gets_the_model_on_the_cut_out(name):
    model, plain = SAME_MODELS[name]
    (copy,), (component,) = parse_components(model, parse_frame(frame(unit="Jy"), PART))
    y, x = np.indices((28, 30))
    brightness = component.brightness
    if name != "custom":
        brightness = pickle.loads(pickle.dumps(brightness))
    assert_allclose(brightness(x, y, component.values), plain(x + 7, y + 5))
    assert_allclose(component.centre(component.values), (13, 10))
    assert copy is not model
    assert_array_equal(copy.parameters, model.parameters)
    assert_array_equal(component.values, model.parameters)
    assert np.all((component.scales > 0) & np.isfinite(component.scales))


def test_a_sum_counts_as_its_parts():
    both = start() + Planar2D(0, 0, 0)
    both.n_0.fixed = True
    models, (galaxy, *_) = parse_components([both, ROUND], parse_frame(frame()))
    assert [type(model) for model in models] == [Sersic2D, Planar2D, Gaussian2D]
    assert list(galaxy.free) == [True, True, False, True, True, True, True]
    assert_allclose(galaxy.values[[0, 6]], TRUTH[[0, 6]], rtol=0.5)


def test_a_start_off_the_fitted_pixels_is_reported():
    with pytest.warns(MagainWarning, match="x = 3, y = 18, outside"):
        parse_components(start(x_0=3), parse_frame(frame(), PART))


@pytest.mark.parametrize(
    ("components", "cause"),
    [
        ("sersic", "not str"),
        (Sersic2D, "the class Sersic2D"),
        ([Gaussian1D()], "not Gaussian1D"),
        (Const2D([1, 2], n_models=2), "model set"),
        (start(tied={"x_0": lambda model: model.y_0}), "'x_0' is tied"),
        (start(r_eff=0), "'r_eff' is 0"),
        (start(r_eff=np.nan), "'r_eff' must be one finite number"),
        (start(n=12), "outside its bounds of 0.3 to 10"),
        (start(bounds={"r_eff": (6, 9)}), "outside its bounds of 6 to 9"),
        (start(amplitude=1 * u.Jy), "'amplitude' is in 'Jy'. Give it in 'adu'"),
        (start(r_eff=1 * u.arcsec), "'r_eff' is in 'arcsec'. Give it in 'pix'"),
        (Rotation2D(30) | OBLONG, "transforms its parameters"),
        (custom_model(lambda x, y, a=1: a * np.log(x - 9))(), "not finite"),
        (custom_model(lambda x, y, a=1: a if x > y else 0)(), "cannot be evaluated"),
    ],
)
def test_bad_components_are_refused(components, cause):
    with pytest.raises(InputError, match=cause):
        MCSDeconvolver(PSF)(frame(unit="adu"), components=components)
