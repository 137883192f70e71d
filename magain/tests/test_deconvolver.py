import copy
import dataclasses
import json

import astropy.units as u
import numpy as np
import pytest
from astropy.nddata import CCDData, VarianceUncertainty
from astropy.table import Table
from numpy.testing import assert_allclose, assert_array_equal
from photutils.psf import CircularGaussianPSF, GaussianPSF

from magain import MagainWarning, MCSDeconvolver, SourceFlag
from magain.solver.search import schedule
from magain.tests.distortions import assert_same_sky
from magain.tests.scenes import (
    PSF,
    SHAPE,
    STARS,
    as_frame,
    as_table,
    assert_recovered,
    draw,
    measured,
    tangent_wcs,
)

PAPER = {"refine_psf": False, "psf_error": 0, "noise_correlation": None}
Y, X = np.indices(SHAPE)
GALAXY = 40 * np.exp(-((X - 18) ** 2 + (Y - 17) ** 2) / 50)


def fit(frame=None, psf=PSF, **settings):
    frame = as_frame(draw()) if frame is None else frame
    return MCSDeconvolver(psf, **settings)(frame, sources=as_table(STARS))


@pytest.mark.parametrize("oversampling", [1, 2, 3])
def test_images_conserve_counts_and_share_the_sky(oversampling):
    wcs = tangent_wcs()
    result = fit(as_frame(draw(), unit="adu", wcs=wcs), oversampling=oversampling)
    assert_recovered(result.catalog)
    assert result.converged
    assert result.catalog["flux_fit"].unit == result.background.unit == result.model.unit == u.adu
    assert result.background.data.shape == (oversampling * SHAPE[0], oversampling * SHAPE[1])
    assert_allclose(result.background.data * oversampling**2, 100, atol=1)
    assert_same_sky(wcs, result.deconvolved.wcs, oversampling)
    assert_same_sky(wcs, result.residual.wcs, 1)

    y, x = np.indices(result.deconvolved.data.shape)
    points = sum(
        CircularGaussianPSF(flux=flux, x_0=x_0, y_0=y_0, fwhm=2)(x, y)
        for x_0, y_0, flux in measured(result.catalog)[0] * [oversampling, oversampling, 1]
        + np.array([1, 1, 0]) * (oversampling - 1) / 2
    )
    assert_allclose(result.deconvolved.data - result.background.data, points, atol=0.1)


def test_a_resolution_of_the_users_shape():
    shape = {"x_fwhm": 4, "y_fwhm": 2.5, "theta": 20}
    result = fit(resolution=GaussianPSF(**shape))
    x_0, y_0, flux = measured(result.catalog)[0][0]
    y, x = np.mgrid[:64, :30]
    star = GaussianPSF(flux=flux, x_0=2 * x_0 + 0.5, y_0=2 * y_0 + 0.5, **shape)(x, y)
    assert_allclose((result.deconvolved.data - result.background.data)[:, :30], star, atol=0.1)


def test_residual_is_in_sigma_and_masked_pixels_play_no_part():
    mask = np.zeros(SHAPE, dtype=bool)
    mask[22, 9] = mask[:3] = True
    data = 2 * draw()
    result, spoilt = (fit(as_frame(np.where(mask, bad, data), 2, mask=mask)) for bad in (0, 1e9))
    assert_array_equal(measured(result.catalog), measured(spoilt.catalog))
    assert_allclose(result.residual.data, np.where(mask, np.nan, (data - result.model.data) / 2))
    assert_array_equal(result.residual.mask, mask)
    assert_array_equal(result.background.mask[::2, 1::2], mask)
    assert result.reduced_chi2 == pytest.approx(1, abs=0.15)
    assert list(result.catalog["flags"]) == [SourceFlag.INCOMPLETE_CORE, 0, 0]


def test_surface_brightness_keeps_its_value_and_gives_jansky():
    result = fit(as_frame(draw(), unit="MJy/sr", wcs=tangent_wcs(arcsec=(0.2, 0.3))))
    plain = fit()
    pixel = (0.06 * u.arcsec**2 * u.MJy / u.sr).to(u.Jy)
    assert plain.catalog["flux_fit"].unit == plain.background.unit == u.dimensionless_unscaled
    assert result.catalog["flux_fit"].unit == u.Jy
    for name in "flux_fit", "flux_err":
        assert u.allclose(result.catalog[name], plain.catalog[name] * pixel, rtol=1e-5)
    assert_allclose(result.background.data, 4 * plain.background.data)
    assert_allclose(result.deconvolved.data, 4 * plain.deconvolved.data)
    assert u.allclose(result.smoothing, plain.smoothing / 16 * (u.MJy / u.sr) ** -2)


def test_surface_brightness_uses_the_pixel_area_at_each_source():
    wcs = tangent_wcs(arcsec=(3600, 3600))
    ratio = fit(as_frame(draw(), unit="Jy/deg2", wcs=wcs)).catalog["flux_fit"].value
    ratio /= fit().catalog["flux_fit"].value
    from_axis = np.arctan(np.radians(np.linalg.norm(STARS[:, :2] + 1 - wcs.wcs.crpix, axis=1)))
    assert_allclose(ratio, np.cos(from_axis) ** 3, rtol=1e-3)


@pytest.mark.parametrize(
    "wcs",
    [
        tangent_wcs(),
        tangent_wcs(centre=(0.0, 90.0)),
        tangent_wcs(axes=("GLON-TAN", "GLAT-TAN"), centre=(0.0, 0.0)),
    ],
)
def test_sky_positions_are_icrs(wcs):
    catalog = fit(as_frame(draw(), wcs=wcs)).catalog
    expected = wcs.pixel_to_world(catalog["x_fit"], catalog["y_fit"]).icrs
    assert type(catalog["ra"]) is u.Quantity
    assert_allclose(catalog["ra"].to_value(u.deg), expected.ra.deg, rtol=1e-12)
    assert_allclose(catalog["dec"].to_value(u.deg), expected.dec.deg, rtol=1e-12)
    on_sky = np.hypot(catalog["ra_err"], catalog["dec_err"]).to_value(u.arcsec)
    assert_allclose(on_sky, 0.2 * np.hypot(catalog["x_err"], catalog["y_err"]), rtol=1e-4)


def test_sky_errors_follow_the_axes():
    catalog = fit(as_frame(draw(), wcs=tangent_wcs(arcsec=(0.1, 0.4), turn=90))).catalog
    assert_allclose(catalog["ra_err"].to_value(u.arcsec), 0.4 * catalog["y_err"], rtol=1e-3)
    assert_allclose(catalog["dec_err"].to_value(u.arcsec), 0.1 * catalog["x_err"], rtol=1e-3)


def test_a_wcs_that_is_not_celestial_gives_no_sky_positions():
    result = fit(as_frame(draw(), wcs=tangent_wcs(axes=("X", "Y"))))
    assert "ra" not in result.catalog.colnames
    assert_allclose(
        result.background.wcs.pixel_to_world_values(0.5, 0.5),
        result.model.wcs.pixel_to_world_values(0, 0),
    )


@pytest.mark.parametrize("rule", ["evidence", "chi2", "local_chi2"])
def test_smoothing_rules(rule):
    result = fit(as_frame(draw() + GALAXY), smoothing=rule)
    assert_recovered(result.catalog)
    assert result.reduced_chi2 == pytest.approx(1, abs=0.15)


def test_smoothing_can_be_passed_back_in_any_unit():
    frame = as_frame(draw() + GALAXY, unit="Jy")
    first = fit(frame, **PAPER)
    again = fit(frame, smoothing=first.smoothing.to(u.mJy**-2), **PAPER)
    # The map comes back as it was used, after a trip through the solver's own grid.
    assert u.allclose(again.smoothing, first.smoothing, rtol=0.1)
    assert_allclose(again.model.data, first.model.data, atol=0.1)


def test_a_smoothing_number_is_a_flat_map():
    frame = as_frame(draw() + GALAXY)
    number, flat = (fit(frame, smoothing=value) for value in (3e3, np.full((64, 80), 3e3)))
    assert_allclose(number.smoothing.value, 3e3, rtol=1e-5)
    assert_allclose(number.model.data, flat.model.data, atol=0.01)


def test_noise_is_estimated_and_the_result_says_so():
    result = fit(5 * draw())
    assert_recovered(result.catalog, STARS * [1, 1, 5])
    assert u.allclose(result.catalog["flux_err"], 5 * fit().catalog["flux_err"], rtol=0.15)
    assert "noise was estimated" in result.notes[0]


@pytest.mark.parametrize("gain", [2, 2 * u.electron / u.adu])
def test_gain_adds_photon_noise(gain):
    truth = draw(sky=20, seed=None)
    counts = np.random.default_rng(0).poisson(2 * truth) / 2
    result = fit(counts * u.adu, gain=gain)
    known = fit(as_frame(counts, np.sqrt(truth / 2), unit="adu"), gain=gain)
    assert u.allclose(result.catalog["flux_err"], known.catalog["flux_err"], rtol=0.15)
    assert "gain was not used" in known.notes[0]


def test_a_wrong_psf_is_corrected_and_the_result_says_so():
    result = fit(psf=GaussianPSF(x_fwhm=3.2, y_fwhm=3.05))
    assert_recovered(result.catalog)
    y, x = np.mgrid[-5:6, -5:6]
    assert_allclose(result.psf(x, y), PSF(x, y), atol=0.01 * PSF(0, 0))
    assert any("stretched" in note for note in result.notes)


def test_search_appends_to_the_given_sources_which_keep_their_names():
    sources = Table({"x": [30, 500], "y": [13, 0], "id": [71, 72]})
    catalog = MCSDeconvolver(PSF)(as_frame(draw()), sources=sources, search=True).catalog
    assert list(catalog["id"]) == [1, 2, 3, 4]
    assert catalog["name"].tolist() == [71, 72, None, None]
    assert_recovered(catalog[[*(2 + np.argsort(catalog["x_fit"][2:])), 0]])


def test_an_empty_table_fits_a_background_alone():
    frame = as_frame(draw([]) + GALAXY, unit="MJy/sr", wcs=tangent_wcs())
    result = MCSDeconvolver(PSF)(frame, sources=Table())
    assert len(result.catalog) == 0
    assert (
        result.catalog.colnames == fit(as_frame(draw(), unit="Jy", wcs=frame.wcs)).catalog.colnames
    )
    assert_array_equal(result.deconvolved.data, result.background.data)
    assert np.std(result.model.data - GALAXY) < 0.5


def test_flags_of_fitted_sources():
    stars = [[-1.2, 10, 2e4], [20, 22, -300], [32, 8, 0], [15, 7, 3e3]]
    data = draw(stars)
    data[8, 17] += 30
    flags = MCSDeconvolver(PSF, **PAPER, smoothing=1e6)(
        as_frame(data), sources=as_table(stars)
    ).catalog["flags"]
    assert flags[0] == SourceFlag.OUTSIDE_IMAGE | SourceFlag.INCOMPLETE_CORE
    assert flags[1] == SourceFlag.NEGATIVE_FLUX | SourceFlag.LOW_SIGNIFICANCE
    assert flags[2] & SourceFlag.LOW_SIGNIFICANCE
    assert flags[3] == SourceFlag.POOR_FIT


def test_a_fit_that_went_wrong_warns_and_flags(monkeypatch):
    solve = schedule.solve

    def solve_badly(*arguments):
        solution = solve(*arguments)
        solution.positions[1] += 4
        solution.flux_error[2] = solution.position_covariance[2] = np.inf
        return dataclasses.replace(solution, converged=False, settled=np.array([False, True, True]))

    monkeypatch.setattr(schedule, "solve", solve_badly)
    with pytest.warns(MagainWarning, match="did not converge"):
        result = fit(as_frame(draw(), wcs=tangent_wcs()))
    assert not result.converged
    assert list(result.catalog["flags"]) == [
        SourceFlag.NOT_CONVERGED,
        SourceFlag.MOVED_FAR,
        SourceFlag.NO_COVARIANCE | SourceFlag.LOW_SIGNIFICANCE,
    ]
    assert np.isinf(result.catalog["ra_err"][2])


def test_inputs_are_untouched_and_calls_are_independent():
    data = draw()
    data[0, 0] = np.nan
    uncertainty = VarianceUncertainty(np.ones(SHAPE))
    frame = CCDData(data, unit="adu", uncertainty=uncertainty, mask=X == 39, wcs=tangent_wcs())
    psf, sources = 3 * PSF(*np.mgrid[-9:10, -9:10]), as_table(STARS)
    before = copy.deepcopy((frame, psf, sources))

    deconvolver = MCSDeconvolver(psf)
    first = deconvolver(frame, sources=sources)
    deconvolver(as_frame(draw(seed=1).T))
    second = deconvolver(frame, sources=sources)
    assert_array_equal(measured(first.catalog), measured(second.catalog))

    first.model.wcs.wcs.crpix += 1
    first.residual.mask[:] = True
    assert_array_equal(frame.data, before[0].data)
    assert_array_equal(frame.mask, before[0].mask)
    assert_array_equal(frame.uncertainty.array, before[0].uncertainty.array)
    assert frame.wcs.wcs.compare(before[0].wcs.wcs)
    assert_array_equal(psf, before[1])
    assert_array_equal(sources, before[2])


def test_the_frames_gain_and_notes_are_used():
    counts = np.random.default_rng(0).poisson(2 * draw(sky=20, seed=None)) / 2

    def frame(unit="adu"):
        return CCDData(counts, unit=unit, meta={"MCSGAIN": 2, "MCSNOTE1": "A.", "MCSNOTE2": "B."})

    result = fit(frame())
    assert result.notes[:2] == ("A.", "B.")
    assert any("gain of 2." in note for note in result.notes)
    for found, gain in [
        (result, 2),
        (fit(frame(), gain=5), 5),
        (fit(frame("electron")), 1),
        (fit(frame("Jy")), None),
    ]:
        assert_allclose(measured(found.catalog), measured(fit(counts, gain=gain).catalog))


def test_the_result_keeps_what_was_fitted_and_how():
    settings = {"resolution": 0.25 * u.arcsec, "smoothing": np.int64(3000), "zero_point": 20}
    frame = CCDData(3 * draw(), unit="adu", mask=X == 0, wcs=tangent_wcs())
    result = fit(frame, GaussianPSF(x_fwhm=3.3, y_fwhm=2.92), **settings)
    data = result.data
    assert_array_equal(data.mask, X == 0)
    assert_array_equal(data.data, np.where(X == 0, np.nan, frame.data))
    assert_allclose((data.data - result.model.data) / data.uncertainty.array, result.residual.data)
    assert data.unit == data.uncertainty.unit == u.adu
    assert result.origin == (0, 0)
    assert_allclose(result.psf_stretch, (-0.11, 0, 0), atol=0.03)
    assert json.loads(json.dumps(result.settings)) == {
        "oversampling": 2,
        "resolution": "0.25 arcsec",
        "smoothing": 3000,
        "refine_psf": True,
        "psf_error": "fit",
        "noise_correlation": "fit",
        "threshold": 4,
        "gain": None,
        "zero_point": 20,
        "positive": False,
        "covariance": False,
        "draws": 0,
    }


def test_progress_rises_to_one_and_can_cancel():
    reports = []
    MCSDeconvolver(PSF)(as_frame(draw()), progress=lambda *report: reports.append(report))
    fractions, stages = zip(*reports, strict=True)
    assert list(fractions) == sorted(fractions)
    assert (fractions[0], fractions[-1]) == (0, 1)
    assert len(set(stages)) > 2

    def cancel(fraction, stage):
        raise TimeoutError

    with pytest.raises(TimeoutError):
        MCSDeconvolver(PSF)(as_frame(draw()), progress=cancel)
