"""What a series with comparison stars writes beyond its fluxes."""

from pathlib import Path

import numpy as np
import pytest
from astropy.io import votable
from astropy.table import QTable

from magain import MCSResult
from magain.cli.tests.test_several_images import (
    IN_PIXELS,
    NIGHTS,
    ON_SKY,
    PSFS,
    STARS,
    VARIABLE,
    files,  # noqa: F401
    run,
    write_night,
)

STEADY = np.linspace(1e4, 3e4, len(STARS) - 1)


def test_comparison_stars_give_magnitudes_and_a_check(capsys):
    mag = 25 - 2.5 * np.log10([6e4, *STEADY])
    mag[2], mag[3] = np.nan, mag[3] + 1
    QTable({"x": STARS[:, 0], "y": STARS[:, 1], "mag": mag}).write("stars.ecsv")
    arguments = f"{NIGHTS} {ON_SKY} --psf {PSFS} --sources target.csv --comparison stars.ecsv"
    assert run(f"{arguments} --bin 2d") == 0
    assert capsys.readouterr().err == ""
    result = MCSResult.read("out/result.fits")
    stars, frames, curve = result.comparison, result.frames, result.light_curves[4:]

    assert result.catalog.meta["zero_point"] == pytest.approx(25, abs=0.005)
    np.testing.assert_allclose(curve["mag"].value, 25 - 2.5 * np.log10(VARIABLE), atol=0.01)
    np.testing.assert_allclose(stars["flux"].value[1:], STEADY, rtol=0.005)
    assert stars["weight"][0] < 0.001
    assert stars["scatter"][0] > 20 * stars["scatter"][1:].max()
    assert list(frames["file"]) == NIGHTS.split()
    assert frames.meta["check_star"] > 1
    assert np.all(abs(frames["check"] - 1) < 3 * frames["check_err"])
    assert np.all(abs(curve["bjd_tdb"] - curve["time"].jd) < 570 / 86400)
    written = votable.parse_single_table("out/light_curves.vot").array
    np.testing.assert_array_equal(written["bjd_tdb"][4:], curve["bjd_tdb"])

    binned = QTable.read("out/binned_light_curves.ecsv")
    assert list(binned["n_frames"]) == [2] * 4
    np.testing.assert_allclose(binned["mag"].value[:2], 25 - 2.5 * np.log10(2e4), atol=0.01)

    figure = result.plot_series(pytest.importorskip("matplotlib.figure").Figure())
    np.testing.assert_array_equal(figure.axes[2].lines[0].get_ydata(), frames["check"])


def test_without_a_wcs_there_is_no_barycentric_date():
    for n in range(2):
        write_night(n, wcs=False)
    assert run(f"night0.fits night1.fits {IN_PIXELS} --psf psf0.fits psf1.fits") == 0
    assert not {"bjd_tdb", "mag"} & set(QTable.read("out/light_curves.ecsv").colnames)


@pytest.mark.parametrize("width", ["0", "3m", "fortnightly", "nan"])
def test_a_bad_width_is_refused_before_the_fit(width, capsys):
    assert run(f"{NIGHTS} --bin {width}") == 1
    assert "--bin must be" in capsys.readouterr().err
    assert not Path("out").exists()
