import astropy.units as u
import numpy as np
import pytest
from astropy.table import Table
from photutils.psf import CircularGaussianPRF, GaussianPSF, ImagePSF
from regions import PixCoord, RectanglePixelRegion

from magain import InputError, MagainWarning, MCSPSFBuilder
from magain.psf.tests.fields import lattice, light, peak_error, rows_at
from magain.tests.scenes import PSF, as_frame, draw, tangent_wcs

STARS, SHAPE = lattice(3, 3)


@pytest.mark.parametrize("oversampling", [2, 4])
def test_no_checkerboard(oversampling):
    result = MCSPSFBuilder(oversampling)(as_frame(draw(*lattice(6, 3))))
    assert isinstance(result.psf, ImagePSF)
    assert list(result.psf.oversampling) == [oversampling] * 2
    samples = result.psf.data
    assert samples.min() > -0.005 * samples.max()
    phases = np.ndindex(oversampling, oversampling)
    sums = [samples[y::oversampling, x::oversampling].sum() for y, x in phases]
    assert np.ptp(sums) < 0.01
    assert np.mean(sums) == pytest.approx(1, abs=0.01)
    assert list(result.stars["status"]) == ["used"] * 18


def test_few_stars_for_each_phase():
    result = MCSPSFBuilder(oversampling=5)(as_frame(draw(*lattice(8, 4))))
    assert peak_error(result.psf) < 0.02


def test_shape_of_an_elongated_psf():
    truth = GaussianPSF(x_fwhm=4, y_fwhm=3, theta=30)
    image = draw([], SHAPE) + sum(light(truth, SHAPE, *star) for star in STARS)
    result = MCSPSFBuilder()(as_frame(image))
    assert result.fwhm == pytest.approx(np.sqrt(12), rel=0.01)
    assert 0 < result.fwhm_error < 0.02
    assert result.ellipticity == pytest.approx(0.25, abs=0.01)
    assert result.angle.to_value(u.deg) == pytest.approx(30, abs=1)


def test_stars_on_a_nebula():
    stars, shape = lattice(4, 4)
    y, x = np.indices(shape)
    nebula = (
        150 * np.exp(-((x - 30) ** 2 + (y - 40) ** 2) / 800) * (1 + 0.4 * np.sin(x / 5 + y / 8))
    )
    result = MCSPSFBuilder()(as_frame(draw(stars, shape) + nebula))
    ratios = rows_at(result.stars, stars)["flux"] / stars[:, 2]
    # The wings trade with the nebula, so the fluxes share an error.
    np.testing.assert_allclose(ratios / ratios.mean(), 1, rtol=0.02)
    assert abs(ratios.mean() - 1) < 4 * result.normalization_err < 0.1
    assert peak_error(result.psf) < 0.01 + abs(ratios.mean() - 1)


def test_region_keeps_the_frames_pixels_and_fluxes_are_in_jansky():
    frame = as_frame(draw(STARS, SHAPE), unit="MJy/sr", wcs=tangent_wcs())
    fractions = []
    result = MCSPSFBuilder()(
        frame,
        region=RectanglePixelRegion(PixCoord(37.5, 37.5), 34, 34),
        progress=lambda fraction, _: fractions.append(fraction),
    )
    inside = STARS[[4, 5, 7, 8]]
    assert len(result.stars) == 4
    flux = inside[:, 2] * u.MJy / u.sr * (0.2 * u.arcsec) ** 2
    assert u.allclose(rows_at(result.stars, inside)["flux"], flux, rtol=0.01)
    assert fractions == sorted(fractions)
    assert fractions[-1] == 1


def test_a_large_frame_gives_thirty_stars_from_all_over():
    stars, shape = lattice(7, 6, spacing=40)
    result = MCSPSFBuilder()(as_frame(draw(stars, shape)))
    rows = rows_at(result.stars, stars)
    used = rows["status"] == "used"
    assert used.sum() == 30
    assert set(rows["status"][~used]) == {"not needed"}
    assert np.isnan(rows["flux"][~used]).all()
    assert np.ptp(stars[used, :2], axis=0).min() > 190
    np.testing.assert_allclose(rows["x"][used], stars[used, 0], atol=0.02)
    assert np.std(rows["flux"][used].value / stars[used, 2]) < 0.002
    assert 0 < result.normalization_err < 0.01
    assert 1.9 < result.normalization_radius / result.fwhm < 7.5


def test_a_lone_star_leaves_a_doubt():
    with pytest.warns(MagainWarning, match="poorly constrained"):
        result = MCSPSFBuilder()(as_frame(draw(STARS[:1], (28, 28))))
    assert list(result.stars["status"]) == ["used"]
    assert "poorly constrained" in result.notes[-1]


def test_starting_model():
    result = MCSPSFBuilder(model=CircularGaussianPRF(fwhm=3.3))(as_frame(draw(STARS, SHAPE)))
    assert peak_error(result.psf, PSF) < 0.005
    assert 0 < result.fwhm_error < 0.01


@pytest.mark.parametrize(
    ("settings", "arguments", "cause"),
    [
        ({"oversampling": 0}, {}, "oversampling"),
        ({"gain": -1}, {}, "gain"),
        ({"model": "moffat"}, {}, "PSF"),
        ({}, {"stars": [(1, 2)]}, "`stars` must be a table"),
        ({}, {"stars": Table()}, "No star given"),
        ({}, {"stars": Table({"x": [20], "y": [20]})}, "No star is bright enough"),
        ({}, {}, "No star is bright enough"),
    ],
)
def test_refusals(settings, arguments, cause):
    with pytest.raises(InputError, match=cause):
        MCSPSFBuilder(**settings)(as_frame(draw([], SHAPE)), **arguments)
