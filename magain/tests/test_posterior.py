"""The errors, the covariance and the draws, against the scatter of fits to new scenes."""

import astropy.units as u
import numpy as np
import pytest
from astropy.modeling import custom_model
from astropy.modeling.models import Gaussian2D, Sersic2D
from astropy.table import Table
from numpy.testing import assert_allclose, assert_array_equal
from photutils.psf import CircularGaussianPRF

from magain import MagainWarning, MCSDeconvolver, MultiFrameMCSDeconvolver
from magain.io.tests.results import assert_same_result, read_back
from magain.tests.scenes import PSF, SHAPE, STARS, as_frame, as_table, draw, measured, tangent_wcs

PLAIN = {"refine_psf": False, "psf_error": 0, "noise_correlation": None}
SMOOTHING = 300.0
BLEND = np.array([[10.2, 11.4, 3e3], [12.3, 12.6, 2e3]])
#: Eight blends like it.
CROWD = np.concatenate(
    [np.add(BLEND, [x, y, 0]) for x in (-6, 4, 14) for y in (-7, 3, 13) if (x, y) != (14, 13)]
)


def scene_from_prior(stars, side, random):
    """Return a background on a grid twice as fine, and a frame of it and the stars."""
    period = 4 * side
    ky, kx = np.fft.fftfreq(period)[:, None], np.fft.rfftfreq(period)
    offsets = (np.arange(period) + period // 2) % period - period // 2

    def transfer(kernel):
        return np.fft.rfft2(kernel / kernel.sum())

    resolution = transfer(0.5 ** (offsets**2 + offsets[:, None] ** 2))  # two fine pixels wide
    roughness = np.where(np.hypot(kx, ky) > 0, 1 - resolution, np.inf)
    waves = np.fft.rfft2(random.normal(size=(period, period))) / roughness / np.sqrt(SMOOTHING)
    # A data pixel's centre lies half a fine pixel after that of its first fine pixel.
    along = (offsets + 0.5) / 2
    narrow = transfer(PSF(*np.meshgrid(along, along))) / resolution
    background, blurred = (
        np.fft.irfft2(each)[: 2 * side, : 2 * side] for each in (waves, waves * narrow)
    )
    sky = 100 + 4 * blurred[::2, ::2]
    return background + 25, as_frame(draw(stars, (side, side), sky=sky, seed=random))


def rms(values, axis=None):
    return np.sqrt(np.mean(np.square(values), axis=axis))


def correlation(covariance):
    errors = np.sqrt(covariance.diagonal())
    return covariance / np.outer(errors, errors)


@pytest.fixture(scope="module", params=[(BLEND, 24, 100), (CROWD, 32, 50)], ids=["few", "many"])
def trials(request):
    """The stars, a result with every product, and the errors of fits to many scenes."""
    (stars, side, count), random = request.param, np.random.default_rng(1)
    sources = Table(stars[:, :2], names=["x", "y"])
    deconvolver = MCSDeconvolver(PSF, smoothing=SMOOTHING, **PLAIN)
    background, flux = [], []
    for _ in range(count):
        truth, frame = scene_from_prior(stars, side, random)
        result = deconvolver(frame, sources=sources)
        background.append(result.background.data - truth)
        flux.append(result.catalog["flux_fit"].value - stars[:, 2])
    assert result.flux_covariance is None
    assert result.draws is None
    full = MCSDeconvolver(PSF, smoothing=SMOOTHING, covariance=True, draws=200, **PLAIN)
    uncertainty = result.background.uncertainty.array
    return stars, full(frame, sources=sources), np.array(background) / uncertainty, np.array(flux)


def test_the_backgrounds_error_matches_its_map(trials):
    stars, _, pulls, _ = trials
    x, y = np.rint(2 * stars[:, :2] + 0.5).astype(int).T
    assert rms(pulls) == pytest.approx(1, abs=0.1)
    assert rms(pulls[:, y, x]) == pytest.approx(1, abs=0.2)
    assert rms([pulls[:, [0, -1]], pulls[:, :, [0, -1]].mT]) == pytest.approx(1, abs=0.25)
    blocks = pulls.reshape(len(pulls), 4, pulls.shape[1] // 4, 4, -1)
    assert_allclose(rms(blocks, axis=(0, 2, 4)), 1, atol=0.25)


def test_the_fluxes_scatter_as_their_covariance_says(trials):
    stars, result, _, errors = trials
    covariance = result.flux_covariance.toarray()
    assert_allclose(covariance, covariance.T)
    assert_allclose(covariance.diagonal(), result.catalog["flux_err"].value ** 2)
    blends = np.eye(len(stars)).reshape(-1, 2, len(stars))
    assert np.all(correlation(covariance).diagonal(1)[::2] < -0.3)
    for weights in blends[:, 0], blends.sum(axis=1), blends[:, 0] - blends[:, 1]:
        expected = np.sqrt(np.diag(weights @ covariance @ weights.T))
        assert rms(errors @ weights.T / expected) == pytest.approx(1, abs=0.2)


def test_draws_scatter_as_the_errors_say(trials):
    result = trials[1]
    draws, (values, errors) = result.draws, measured(result.catalog)
    assert len(draws) == 200
    assert draws.fluxes is None
    drawn = np.stack([draws.x, draws.y, draws.flux.value], axis=-1)
    assert_allclose(rms(drawn - values, axis=0) / errors, 1, atol=0.2)
    expected = correlation(result.flux_covariance.toarray()).diagonal(1)[::2]
    assert_allclose(np.corrcoef(draws.flux.value.T).diagonal(1)[::2], expected, atol=0.2)
    changes = draws.background.value - result.background.data
    assert rms(changes / result.background.uncertainty.array) == pytest.approx(1, abs=0.1)
    # What a draw adds to a blend, it takes from the background there.
    x, y = np.rint(2 * values[:2, :2].mean(axis=0) + 0.5).astype(int)
    assert np.corrcoef(draws.flux[:, :2].value.sum(axis=1), changes[:, y, x])[0, 1] < -0.3


def test_draws_are_seeded_and_leave_the_errors_alone():
    frame, sources = as_frame(draw(CROWD, (32, 32))), as_table(CROWD)
    none, two, three = (
        MCSDeconvolver(PSF, smoothing=SMOOTHING, draws=count, **PLAIN)(frame, sources=sources)
        for count in (0, 2, 3)
    )
    assert_array_equal(two.catalog["flux_err"], none.catalog["flux_err"])
    assert_array_equal(two.draws.flux, three.draws.flux[:2])
    assert_array_equal(two.draws.background, three.draws.background[:2])


def test_priors_are_in_the_errors_and_the_draws(tmp_path):
    sources = Table(STARS[:, :2] - [4, 0.5], names=["x", "y"])
    sources["position_sigma"] = [0, 0, 0.002]
    sources["flux_prior"], sources["flux_sigma"] = STARS[:, 2], [0, np.nan, 2]
    result = MCSDeconvolver(PSF, draws=200)(as_frame(draw()), sources=sources, background="flat")
    values, errors = measured(result.catalog)
    assert not result.catalog["flags"].any()
    assert_allclose(result.offset, [4, 0.5], atol=0.01)
    assert_allclose(errors[0, :2], result.offset_error, rtol=0.01)
    assert errors[0, 2] < 1e-3
    assert 1.5 < errors[2, 2] < 2
    drawn = np.stack([result.draws.x, result.draws.y, result.draws.flux.value], axis=-1)
    assert_allclose(rms(drawn - values, axis=0) / errors, 1, atol=0.2)
    assert_allclose(result.background.uncertainty.array, 0.25 / np.sqrt(np.prod(SHAPE)), rtol=0.1)
    assert_same_result(read_back(result, tmp_path), result)


def test_a_held_background_has_no_error():
    deconvolver = MCSDeconvolver(PSF, draws=2, positive=True)
    result = deconvolver(as_frame(draw()), sources=as_table(STARS), background=100)
    assert_array_equal(result.background.data, 25)
    assert_array_equal(result.draws.background, 25)
    assert_allclose(result.background.uncertainty.array, 0, atol=1e-12)


@pytest.mark.parametrize("stars", [BLEND, CROWD], ids=["few", "many"])
def test_several_frames_with_a_skipped_one_and_an_unfitted_row(stars, tmp_path):
    keywords = {"unit": u.MJy / u.sr, "wcs": tangent_wcs()}
    frames = [as_frame(draw(stars, (32, 32), seed=seed), **keywords) for seed in range(3)]
    sources = as_table([[-50, 0, 0], *stars])
    sources["variable"] = np.arange(len(sources)) != 2
    deconvolver = MultiFrameMCSDeconvolver(
        PSF, smoothing=SMOOTHING / 16, covariance=True, draws=150, **PLAIN
    )
    with pytest.warns(MagainWarning):
        result = deconvolver([frames[0], None, *frames[1:]], sources=sources)
    draws, catalog = result.draws, result.catalog
    assert_allclose(result.flux_covariance.diagonal(), catalog["flux_err"].to_value(u.Jy) ** 2)
    assert_allclose((draws.flux.std(axis=0) / catalog["flux_err"])[1:], 1, atol=0.25)
    expected = correlation(result.flux_covariance[1:, 1:].toarray()).diagonal(1)[::2]
    assert_allclose(np.corrcoef(draws.flux.value[:, 1:].T).diagonal(1)[::2], expected, atol=0.25)
    curves = result.light_curves["flux"].reshape(-1, 4)
    assert_allclose(draws.fluxes.mean(axis=0), curves, rtol=0.01)
    assert np.isnan(draws.x[:, 0]).all()
    pulls = (draws.background.value - result.background.data) / result.background.uncertainty.array
    assert rms(pulls) == pytest.approx(1, abs=0.15)
    assert_same_result(read_back(result, tmp_path), result)


def test_no_sources(tmp_path):
    deconvolver = MCSDeconvolver(PSF, covariance=True, draws=2)
    result = deconvolver(as_frame(draw([])), sources=Table({"x": [], "y": []}))
    assert (result.flux_covariance.shape, result.draws.x.shape) == ((0, 0), (2, 0))
    assert_same_result(read_back(result, tmp_path), result)


def galaxy_frame():
    """A star beside a Gaussian galaxy of flux 4000 and a FWHM of 4 before the PSF."""
    y, x = np.indices(SHAPE)
    galaxy = CircularGaussianPRF(flux=4e3, x_0=14.4, y_0=18.2, fwhm=5)(x, y)
    return as_frame(draw(STARS[:1], sky=100 + galaxy), unit=u.adu)


@pytest.mark.parametrize("background", ["flat", "free"])
def test_a_component_comes_back_with_its_errors(background, tmp_path):
    model = Gaussian2D(100, 14, 18, 2, 2, 0 * u.deg, fixed={"theta": True}, name="host")
    model.x_stddev.bounds = 0.5, None
    result = MCSDeconvolver(PSF, smoothing=1e4, draws=150, **PLAIN)(
        galaxy_frame(), sources=as_table(STARS[:1]), components=model, background=background
    )
    (fitted,), table = result.components, result.component_table
    assert table["parameter"].tolist() == [*model.param_names, "total_flux"]
    assert table["unit"].tolist()[-2:] == ["deg", "adu"]
    assert_array_equal(table["value"][:-1], fitted.parameters)
    assert_allclose(table["error"][:5], fitted.stds.stds)
    truth = [14.4, 18.2, 4 / 2.3548, 4 / 2.3548, 0, 4e3]
    assert np.all(np.abs(table["value"][1:] - truth) <= 4 * table["error"][1:])
    assert table["error"][-1] < 60
    assert result.background.data.sum() == pytest.approx(4e3 + 100 * np.prod(SHAPE), abs=150)
    changes = result.draws.background.value - result.background.data
    ratio = rms(changes, axis=0) / result.background.uncertainty.array
    assert_allclose(ratio[26:46, 20:40], 1, atol=0.25)
    assert_same_result(read_back(result, tmp_path), result)


def test_only_astropys_own_classes_are_rebuilt_from_a_file(tmp_path):
    @custom_model
    def Gaussian2D(x, y, amplitude=1.0):
        return amplitude * np.exp(-((x - 30) ** 2 + (y - 8) ** 2) / 8)

    galaxy = Sersic2D(50, 2, 1, 14, 18, fixed={"ellip": True, "theta": True}, bounds={"n": (1, 4)})
    with pytest.warns(
        MagainWarning, match=r"Component 0 \(Sersic2D\) ended on a bound, with n = 1"
    ):
        result = MCSDeconvolver(PSF, **PLAIN)(
            galaxy_frame(),
            sources=as_table(STARS[:1]),
            components=[galaxy, Gaussian2D()],
            background="flat",
        )
    assert any("on a bound" in note for note in result.notes)
    stored = read_back(result, tmp_path)
    assert [type(each) for each in stored.components] == [Sersic2D, type(None)]
    assert_array_equal(stored.component_table["value"], result.component_table["value"])
    assert_same_result(read_back(stored, tmp_path, "again.fits"), stored)
