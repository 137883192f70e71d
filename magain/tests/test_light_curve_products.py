"""What a series' result tells beyond its fluxes: times, magnitudes, comparison stars and bins."""

from dataclasses import replace

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import EarthLocation, SkyCoord
from astropy.table import QTable
from astropy.time import Time
from astropy.utils import iers

from magain import InputError, SourceFlag
from magain.inputs.meta import observatory
from magain.report.barycentre import barycentric_dates
from magain.visualization.tests.results import monitored

PARANAL = EarthLocation.from_geodetic(-70.404, -24.627)
XYZ = u.Quantity(PARANAL.geocentric).to_value(u.m)


def test_barycentric_dates_agree_with_astropy():
    stars = SkyCoord([10, 200], [-40, 5], unit="deg")
    times = Time([55000.1, 58000.4, 59123.8], format="mjd", location=PARANAL)
    with iers.conf.set_temp("auto_download", False), iers.conf.set_temp("auto_max_age", None):
        expected = [(times.tdb + times.light_travel_time(star)).jd for star in stars]
    dates = barycentric_dates(
        Time(times.mjd, format="mjd"), np.tile(XYZ, (3, 1)), stars.ra, stars.dec
    )
    np.testing.assert_allclose(dates, expected, rtol=0, atol=3e-4 / 86400)


def test_a_date_past_the_tables_gives_no_warning_and_an_unknown_one_nan():
    times = Time(np.ma.array([73000.0, 51544.5], mask=[False, True]), format="mjd")
    pole = [270] * u.deg, [66.56] * u.deg  # of the ecliptic
    ((future, unknown),) = barycentric_dates(times, np.zeros((2, 3)), *pole)
    assert (future - 2473000.5) * 86400 == pytest.approx(69.2, abs=1)
    assert np.isnan(unknown)


@pytest.mark.parametrize(
    ("meta", "expected"),
    [
        (dict(zip(["OBSGEO-X", "OBSGEO-Y", "OBSGEO-Z"], XYZ, strict=True)), XYZ),
        ({"SITELONG": "-70 24 14.4", "SITELAT": "-24:37:37.2"}, XYZ),
        ({"OBSGEO-L": 289.596, "OBSGEO-B": -24.627}, XYZ),
        ({"OBSGEO-X": 1e9, "OBSGEO-Y": 1e9, "OBSGEO-Z": 0}, 0),
        ({"SITELONG": "unknown", "SITELAT": 10, "LONG-OBS": 0, "LAT-OBS": 999}, 0),
        ({"SITELONG": None, "SITELAT": None}, 0),
    ],
)
def test_the_site_is_read_or_else_is_the_geocentre(meta, expected):
    np.testing.assert_allclose(observatory(meta), expected, atol=1)


def with_curve(mjd, flux, error=1.0, flags=0):
    curve = QTable({"id": np.ones(len(mjd), int), "time": Time(mjd, format="mjd")})
    curve["flux"], curve["flux_err"], curve["flux_err_common"] = flux * u.ct, error * u.ct, 5 * u.ct
    curve["flags"] = flags
    return replace(monitored(), light_curves=curve)


@pytest.mark.parametrize("width", ["night", 1, 24 * u.h])
def test_nights_are_binned_across_midnight_without_outliers_or_flagged_epochs(width):
    mjd = 60000 + np.array([0.95, 0.98, 1.02, 1.1, 1.2, 1.8, 1.9, 2.05, 4.0])
    flux = np.array([99, 101, 100, 100, 150, 196, 204, 201, 300])
    flags = np.r_[np.zeros(7, int), [int(SourceFlag.POOR_FIT)] * 2]
    binned = with_curve(mjd, flux, flags=flags).binned_light_curves(width)
    assert list(binned["n_frames"]) == [4, 2, 1]
    assert list(binned["flags"]) == [0, 0, SourceFlag.POOR_FIT]
    np.testing.assert_allclose(binned["time"].mjd - 60000, [1.0125, 1.85, 4])
    np.testing.assert_allclose(binned["flux"].value, [100, 200, 300])
    np.testing.assert_allclose(binned["flux_err"].value, [0.5, 4, 1])
    np.testing.assert_allclose(binned["scatter"].value, np.sqrt([2 / 3, 32, np.nan]))


def test_binning_keeps_the_faint_epochs_of_a_faint_source():
    flux = np.tile([0.0, 2, 4], 4)
    result = with_curve(
        60000 + np.arange(12) / 1440, flux, 1.2, (flux < 3) * int(SourceFlag.LOW_SIGNIFICANCE)
    )
    binned = result.binned_light_curves(6 * u.min)
    assert list(binned["n_frames"]) == [6, 6]
    np.testing.assert_allclose(binned["flux"].value, 2)


def test_binning_does_not_shrink_the_error_of_a_constant_source():
    binned = with_curve([60000.1, 60000.2], np.full(2, 50), 5).binned_light_curves(1)
    assert list(binned["flux_err"].value) == [5]


@pytest.mark.parametrize("width", [0, -1 * u.h, 3 * u.m, "week", np.nan, True, [1, 2] * u.d])
def test_a_width_that_is_no_span_of_time_is_refused(width):
    with pytest.raises(InputError, match="`width` must be"):
        monitored().binned_light_curves(width)


def test_binning_needs_times():
    result = with_curve(np.ma.array([60000.0, 60001], mask=[False, True]), np.ones(2))
    with pytest.raises(InputError, match="MJD-AVG"):
        result.binned_light_curves(1)
