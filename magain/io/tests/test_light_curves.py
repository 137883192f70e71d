import io

import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits, votable
from astropy.table import QTable
from astropy.time import Time
from astropy.timeseries import TimeSeries
from numpy.testing import assert_array_equal

from magain import InputError
from magain.io.tests.results import assert_same_result, assert_same_table, make_result, read_back

DAYS = np.array([60002.123456789, 60000.75, 60001.1])
UNKNOWN = [(), (1,), (0, 1, 2)]


def with_curves(unknown=(), time=None):
    """Return four sources in three frames, of which the second was skipped."""
    time = Time(DAYS, format="mjd") if time is None else time
    for index in unknown:
        time[index] = np.ma.masked
    frames = QTable({"frame": [0, 1, 2], "time": time, "used": [True, False, True]})
    frames["sky"], frames["note"] = [1.5, np.nan, 2] * u.Jy, ["", "σ is\nzero", ""]
    source, frame = np.divmod(np.arange(12), 3)
    flux = np.where(frame == 1, np.nan, np.arange(12) / 3) * u.Jy
    curves = QTable({"id": source + 1, "frame": frame, "time": time[frame], "flux": flux})
    curves["flux_err"], curves["flux_err_common"] = flux / 10, flux / 20
    curves["flags"], curves["name"] = 128 * (frame == 1), make_result().catalog["name"][source]
    return make_result(
        light_curves=curves,
        frames=frames,
        psf_error=[0.01, None, np.nan],
        psf_stretch=[(0.1, 0.0, 0.0), None, (0.0, 0.0, 0.0)],
    )


@pytest.mark.parametrize("unknown", UNKNOWN)
def test_the_fits_result_keeps_both_tables(unknown, tmp_path):
    result = with_curves(unknown)
    assert_same_result(read_back(result, tmp_path), result)
    days, header = fits.getdata(tmp_path / "result.fits", "FRAMES", header=True)
    assert_array_equal(days["time"], np.where(result.frames["time"].mask, np.nan, DAYS))
    assert (header["TIMESYS"], header["MJDREF"]) == ("UTC", 0)


def test_times_keep_their_scale_and_every_digit(tmp_path):
    dates = ["2020-01-01T01:02:03.123456789", "1999-05-06T23:59:59.9", "2021-03-04T12:00:00.1"]
    result = with_curves(time=Time(dates, scale="tai"))
    assert_same_result(read_back(result, tmp_path), result)


@pytest.mark.parametrize("unknown", UNKNOWN)
def test_ecsv_reads_back_equal(unknown, tmp_path):
    result = with_curves(unknown)
    result.write(tmp_path / "curves.ecsv", format="ecsv.light_curves")
    curves = QTable.read(tmp_path / "curves.ecsv", encoding="utf-8")
    assert_same_table(curves, result.light_curves)
    assert curves.meta["creator"].startswith("magain")
    assert not result.light_curves.meta


@pytest.mark.parametrize("unknown", UNKNOWN)
def test_the_votable_validates_and_has_a_time_system(unknown, tmp_path):
    result, path, report = with_curves(unknown), tmp_path / "curves.vot", io.StringIO()
    result.write(path, format="votable.light_curves")
    assert votable.validate(str(path), output=report), report.getvalue()
    document = votable.parse(path)
    (system,) = document.iter_timesys()
    assert (system.timescale, system.timeorigin) == ("UTC", "MJD-origin")
    field = document.get_field_by_id("time")
    assert (field.ref, field.ucd, field.unit) == (system.ID, "time.epoch", u.day)
    rows = document.get_first_table().array
    assert rows["time"][:3].tolist() == [None if i in unknown else DAYS[i] for i in range(3)]
    assert_array_equal(rows["flux"].filled(np.nan), result.light_curves["flux"].value)


def test_a_time_series_is_one_source_in_the_order_of_time():
    result = with_curves()
    for source in 2, np.int64(2), "lost":
        series = result.time_series(source)
        assert isinstance(series, TimeSeries)
        assert_array_equal(series.time.mjd, np.sort(DAYS))
        assert_array_equal(series["flux"], [np.nan, 5 / 3, 1] * u.Jy)
        series["flux"][:] = 0


def test_only_a_skipped_frame_may_lack_a_time():
    assert list(with_curves([1]).time_series(1)["frame"]) == [2, 0]
    for unknown in [2], [0, 1, 2]:
        with pytest.raises(InputError, match=f"time is unknown.*frame {unknown[0]}.*MJD-AVG"):
            with_curves(unknown).time_series(1)


def test_a_source_must_be_exactly_one():
    result = with_curves()
    result.catalog["name"][0] = "lost"
    causes = {0: "No sources", "2": "No sources", "lost": "2 sources", None: "one id"}
    for source, cause in causes.items():
        with pytest.raises(InputError, match=cause):
            result.time_series(source)


def test_one_frame_has_no_light_curves(tmp_path):
    with pytest.raises(InputError, match="no light curves"):
        make_result().time_series(1)
    for format in "ecsv.light_curves", "votable.light_curves":
        with pytest.raises(InputError, match="no light curves"):
            make_result().write(tmp_path / "curves", format=format)
    assert not list(tmp_path.iterdir())
