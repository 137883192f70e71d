import astropy.units as u
import numpy as np
import pytest
from astropy.table import Table
from astropy.timeseries import TimeSeries
from astropy.wcs import Sip
from numpy.testing import assert_allclose, assert_array_equal, assert_array_less
from photutils.psf import CircularGaussianPRF
from regions import CirclePixelRegion, PixCoord, RectanglePixelRegion

from magain import (
    InputError,
    MagainWarning,
    MCSDeconvolver,
    MCSResult,
    MultiFrameMCSDeconvolver,
    SourceFlag,
)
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

SOURCES = as_table(STARS)
WCS = tangent_wcs()


def night(seed, *, scale=1.0, shift=(0, 0), sky=100.0, unit=None, **meta):
    """The stars times ``scale``, shifted in a way that the WCS does not know."""
    stars = STARS + np.r_[shift, 0]
    stars[:, 2] *= scale
    return as_frame(draw(stars, sky=sky, seed=seed), wcs=WCS, unit=unit, meta=meta)


def nights(count):
    return [night(seed) for seed in range(count)]


def fit(frames, *, psf=PSF, variable=False, sources=SOURCES, **arguments):
    return MultiFrameMCSDeconvolver(psf, variable=variable)(frames, sources=sources, **arguments)


def curves(result, name="flux"):
    """A row for each source and a column for each frame."""
    return np.array(result.light_curves[name]).reshape(len(result.catalog), -1)


def assert_fluxes(result, truth=STARS[:, 2:], frames=slice(None)):
    errors = np.hypot(curves(result, "flux_err"), curves(result, "flux_err_common"))[:, frames]
    assert_array_less(np.abs(curves(result)[:, frames] - truth), 4 * errors)
    assert_array_less(errors, 40)


@pytest.mark.parametrize(("psf", "sources"), [(PSF, SOURCES), (PSF, None), (None, SOURCES)])
def test_one_frame_gives_the_same_through_either_class(psf, sources):
    one, many = (
        MCSDeconvolver(psf)(night(0), sources=sources),
        fit(nights(1), psf=psf, sources=sources),
    )
    for name in one.catalog.colnames:
        assert_array_equal(many.catalog[name], one.catalog[name])
    assert_array_equal(many.deconvolved.data, one.deconvolved.data)
    assert_array_equal(many.residual[0].data, one.residual.data)
    assert_array_equal(many.light_curves["flux"], one.catalog["flux_fit"])


def test_errors_shrink_with_the_root_of_the_number_of_frames():
    one, nine = fit(nights(1)), fit(nights(9))
    assert_recovered(nine.catalog)
    assert_allclose(one.catalog["flux_err"] / nine.catalog["flux_err"], 3, rtol=0.1)


def test_order_of_the_frames_does_not_matter():
    frames = [night(n, scale=[1, 1 + n / 10, 1], shift=(n / 3, -n / 5)) for n in range(4)]
    sources = Table({**SOURCES.columns, "variable": [False, True, True]})
    sources["absent"] = np.arange(12).reshape(3, 4) == 9
    frames[1] = night(1, scale=[1, 1.1, 0])
    order = [3, 1, 0, 2]
    first = fit(frames, sources=sources)
    sources["absent"] = sources["absent"][:, order]
    second = fit([frames[n] for n in order], sources=sources, reference=2)
    assert_allclose(curves(second), curves(first)[:, order], atol=0.3)
    assert_allclose(second.frames["x_shift"], first.frames["x_shift"][order], atol=1e-3)
    assert_array_equal(second.data[0].data, frames[3].data)


def test_supernova_is_told_from_its_host_by_the_frames_without_it():
    y, x = np.indices(SHAPE)
    host = CircularGaussianPRF(flux=8e3, x_0=19, y_0=15, fwhm=5)(x, y)
    truth = np.array([0, 0, 0, 0, 900, 700, 400, 200.0])
    frames = [
        as_frame(host + draw([[20.2, 15.7, flux]], seed=n), wcs=WCS) for n, flux in enumerate(truth)
    ]
    sources = Table({"x": [20], "y": [16], "absent": [truth == 0]})
    result = fit(frames, variable=True, sources=sources)
    assert_fluxes(result, truth[4:], slice(4, None))
    assert abs(np.mean(curves(result)[0, 4:] - truth[4:])) < 12
    assert_array_equal(curves(result)[0, :4], 0)
    assert_array_equal(curves(result, "flags")[0], np.where(truth, 0, SourceFlag.ABSENT))
    assert np.all(curves(result, "flux_err_common")[0, 4:] > 0)


def test_search_finds_a_source_that_only_a_later_frame_has():
    frames = [as_frame(draw(STARS[:count], seed=n), wcs=WCS) for n, count in enumerate([1, 1, 2])]
    result = fit(frames, variable=True, sources=SOURCES[:1], search=True)
    assert_fluxes(result, [[3e3] * 3, [0, 0, 5e3]])


@pytest.mark.parametrize("fitted", [True, False])
def test_clouds_do_not_become_variability(fitted):
    transparency = np.array([1, 0.7, 0.85, 1.3, 0.75])
    frames = [night(n, scale=each, sky=100 / each) for n, each in enumerate(transparency)]
    sources = Table({**SOURCES.columns, "variable": [True, False, True]})
    result = fit(frames, sources=sources, flux_scale="fit" if fitted else transparency)
    assert_fluxes(result)
    assert_allclose(result.frames["flux_scale"], transparency, rtol=0.01)
    assert_allclose(result.frames["sky"].value, 100 / transparency, atol=0.3)
    assert_allclose(result.model[1].data, frames[1].data, atol=5)


def test_cosmic_ray_bends_no_flux():
    frames = nights(4)
    clean = fit(frames, variable=True)
    frames[2].data[22, 10] += 2e3
    hit = fit(frames, variable=True)
    assert_allclose(curves(hit)[:, [0, 1, 3]], curves(clean)[:, [0, 1, 3]], atol=2)
    assert_fluxes(hit)
    assert_array_equal(curves(hit, "flags")[0], [0, 0, SourceFlag.OUTLIER_IN_CORE, 0])


@pytest.mark.parametrize("unit", [u.uJy, u.MJy / u.sr])
def test_turned_mirrored_and_finer_frame_in_another_unit(unit):
    wcs = tangent_wcs(arcsec=(-0.125, 0.125), turn=100)
    wcs.wcs.crpix += 45 - np.array(wcs.world_to_pixel(WCS.pixel_to_world(20, 16)))
    xy = wcs.world_to_pixel(WCS.pixel_to_world(*STARS.T[:2]))
    image = draw(np.column_stack([*xy, STARS[:, 2]]), (90, 90), sky=30, seed=5)
    per_mjy = (u.mJy / (1 if unit == u.uJy else (0.125 * u.arcsec) ** 2) * 1).to_value(unit)
    other = as_frame(per_mjy * image, per_mjy, wcs=wcs, unit=unit)
    result = fit([night(0, unit=u.mJy), other], variable=True)
    assert_fluxes(result)
    assert result.light_curves["flux"].unit == u.mJy
    assert result.model[1].unit == unit
    assert_allclose(result.frames["fwhm"], [3.08, 3.08 / 1.6], rtol=0.02)
    assert_allclose(result.frames["sky"].value, [100, 30 * 1.6**2], rtol=0.01)
    assert_allclose(result.frames["reduced_chi2"], 1, atol=0.12)


@pytest.mark.parametrize(
    ("wcs", "shift"), [(WCS, (0.8, -0.6)), (WCS, (-4.3, 5.2)), (None, (3.4, -4.1))]
)
def test_frames_are_registered_with_or_despite_their_wcs(wcs, shift):
    result = fit([night(0), as_frame(night(1, shift=shift).data, wcs=wcs)])
    assert_recovered(result.catalog)
    assert_allclose([result.frames[name][1] for name in ("x_shift", "y_shift")], shift, atol=0.02)


def test_region_selects_the_same_sky_in_a_large_frame():
    wcs = WCS.deepcopy()
    wcs.wcs.crpix += 600, 300
    image = draw(STARS + np.array([600, 300, 0]), (560, 700), seed=1)
    image[320:323, 620:623] += 500
    regions = [
        RectanglePixelRegion(PixCoord(19.5, 16.5), 36, 26),
        CirclePixelRegion(PixCoord(21, 21), 3, meta={"include": False}),
    ]
    result = fit([night(0), as_frame(image, wcs=wcs)], region=regions)
    assert_recovered(result.catalog)
    assert_array_equal(result.data[1].mask, result.data[0].mask)
    assert_allclose(
        [result.frames[name][1] for name in ("x_shift", "y_shift")], (600, 300), atol=0.02
    )


def test_source_masked_in_the_reference_is_measured_in_the_others():
    frames = nights(3)
    frames[0].data[14:30, 2:17] = np.nan
    result = fit(frames, variable=True)
    assert np.isnan(curves(result)[0, 0])
    assert curves(result, "flags")[0, 0] & SourceFlag.FULLY_MASKED
    assert_fluxes(result, frames=slice(1, None))
    assert not result.background.mask.any()


def test_each_frame_has_its_own_psf_given_or_not():
    y, x = np.indices(SHAPE)
    wide = sum(PSF.evaluate(x, y, flux, x_0, y_0, 4.0) for x_0, y_0, flux in STARS)
    frames = [night(0), as_frame(wide + draw([], seed=1), wcs=WCS), night(2)]
    result = fit(frames, psf=[PSF, None, PSF])
    assert_allclose(result.frames["fwhm"], [3.08, 4.06, 3.08], rtol=0.03)
    assert_allclose(measured(result.catalog)[0], STARS, rtol=0.01)


def test_counts_are_scaled_by_exposure_time():
    frames = [
        night(0, unit="adu", EXPTIME=10),
        night(1, scale=3, unit="ct", EXPTIME=30),
        night(2, scale=0.1, unit="adu/s", EXPTIME=5),
    ]
    assert_allclose(curves(fit(frames, variable=True)) / STARS[:, 2:], 1, atol=0.08)


def test_units_that_do_not_convert_need_a_flux_scale():
    frames = [night(0, unit="adu"), night(1, scale=40, unit="Jy")]
    with pytest.raises(InputError, match=r"Frame 1 is in 'Jy'.*flux_scale"):
        fit(frames)
    result = fit(frames, flux_scale="fit")
    assert_allclose(result.frames["flux_scale"], [1, 40], rtol=0.01)
    assert_recovered(result.catalog)


def test_different_filters_get_a_warning():
    with pytest.warns(MagainWarning, match=r"different filters \(g, r\)"):
        fit([night(0, FILTER="r"), night(1, FILTER="g"), night(2)])


def test_distortion_gets_a_warning():
    wcs, bend = WCS.deepcopy(), np.zeros((3, 3))
    wcs.wcs.ctype, bend[0, 2] = ("RA---TAN-SIP", "DEC--TAN-SIP"), 4e-3
    wcs.sip = Sip(bend, 0 * bend, None, None, wcs.wcs.crpix)
    with pytest.warns(MagainWarning, match="Frame 1.*distortion"):
        fit([night(0), as_frame(draw(seed=1), wcs=wcs)], sources=SOURCES[:0])


def test_bad_frames_get_flagged_rows_and_change_nothing():
    bad = [
        None,
        as_frame(np.zeros(SHAPE), wcs=WCS),
        as_frame(draw([], seed=7), wcs=WCS),
        as_frame(draw(), mask=np.ones(SHAPE, bool)),
        as_frame(draw(), wcs=tangent_wcs(centre=(151.0, 60.0))),
        as_frame(draw(), wcs=tangent_wcs(centre=(330.0, -60.0))),
        np.empty((0, 0)),
    ]
    with pytest.warns(MagainWarning, match="is skipped") as caught:
        result = fit([night(0), *bad, night(1)], variable=True)
    reasons = "be read", "empty", "only noise", "masked", "off target", "off target", "too small"
    for reason, warning, note in zip(reasons, caught, result.frames["note"][1:-1], strict=True):
        assert reason in note
        assert note in str(warning.message)
    assert np.isnan(curves(result)[:, 1:-1]).all()
    assert_array_equal(curves(result, "flags")[:, 1:-1], SourceFlag.FRAME_SKIPPED)
    assert_array_equal([each is not None for each in result.model], result.frames["used"])
    assert_array_equal(curves(result)[:, [0, -1]], curves(fit(nights(2), variable=True)))


def test_light_curves_have_names_and_times_and_survive_a_file(tmp_path):
    frames = [night(seed, EXPTIME=864) for seed in range(3)]
    frames[0].meta["MJD-AVG"], frames[1].meta["MJD-OBS"] = 6e4, 60001.0
    sources = Table({"x": [9, np.nan, 27, 30], "y": [22, 0, 10, 13], "name": list("abcd")})
    result = fit(frames, variable=True, sources=sources)
    result.write(tmp_path / "result.fits")
    for table in result.light_curves, MCSResult.read(tmp_path / "result.fits").light_curves:
        assert "".join(table["name"]) == "aaabbbcccddd"
        assert_array_equal(table["time"].mask, [False, False, True] * 4)
        assert_allclose(table["time"][:2].unmasked.mjd, [6e4, 60001.005], rtol=1e-12)
        assert_array_equal(table["flags"][3:6], SourceFlag.NON_FINITE_POSITION)
        assert_array_equal(np.isnan(table["flux"]), table["name"] == "b")
    assert len(TimeSeries(result.light_curves)) == 12


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"frames": [None, night(1)]}, "Frame 0, the reference.*`reference`"),
        ({"frames": [night(0), np.full(SHAPE, np.nan)], "reference": 1}, "Frame 1.*`reference`"),
        ({"frames": night(0)}, "list of images"),
        ({"frames": []}, "empty"),
        ({"frames": ["missing.fits", night(0)]}, r"Frame 0 \(missing.fits\), the reference"),
        ({"read": "fits"}, "`read` must be"),
        ({"target": (9, 22)}, "`target` must be"),
        ({"target": PixCoord(9, 22), "size": -1}, "`size` must be"),
        ({"target": PixCoord(9, 22), "region": "a.reg"}, "only one"),
        ({"comparison": SOURCES[:0]}, "`comparison` holds no"),
        ({"comparison": SOURCES, "flux_scale": "fit"}, "`comparison` has no use"),
        ({"reference": 2}, "`reference` must be"),
        ({"psf": [PSF] * 3}, "3 PSFs for 2 frames"),
        ({"psf": [PSF, np.zeros((5, 5))]}, "Frame 1: The PSF has no flux"),
        ({"flux_scale": [1, 0]}, "`flux_scale` must be"),
        ({"flux_scale": "auto"}, "`flux_scale` must be"),
        ({"flux_scale": "fit", "variable": True}, "constant point source"),
        ({"variable": "yes"}, "`variable` must be"),
        ({"sources": Table({"x": [9], "y": [22], "absent": [True]})}, "2 booleans"),
        ({"sources": Table({"x": [9], "y": [22], "variable": ["maybe"]})}, "True or False"),
    ],
)
def test_bad_arguments_are_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        fit(**{"frames": nights(2), **arguments})
