from pathlib import Path
from unittest.mock import Mock

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import QTable

from magain import MCSDeconvolver
from magain.cli import main
from magain.tests.scenes import draw
from magain.visualization.completeness import by_flux


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    fits.writeto("image.fits", draw(shape=(90, 120)))
    fits.writeto("psf.fits", draw([(10, 10, 1)], (21, 21), sky=0, seed=None))


def run(options):
    return main(f"completeness image.fits --psf psf.fits --workers 1 -o out {options}".split())


def test_the_default_fluxes_span_the_limit_and_nothing_is_overwritten(capsys):
    pytest.importorskip("matplotlib")
    assert run("--count 22") == 0
    assert "scatter_over_error" in capsys.readouterr().out
    assert len(QTable.read("out/artificial_stars.ecsv")) == 22
    summary = QTable.read("out/completeness.ecsv")
    assert list(summary["added"]) == [2] * 11
    assert list(summary["completeness"][[0, -1]]) == [0, 1]
    assert Path("out/completeness.png").read_bytes().startswith(b"\x89PNG")
    assert run("--count 22") == 1
    assert "--overwrite" in capsys.readouterr().err


def test_magnitudes():
    assert run("--count 11 --magnitudes 18 23 --zero-point 25") == 0
    summary = QTable.read("out/completeness.ecsv")
    np.testing.assert_allclose(summary["mag"], np.linspace(23, 18, 11))


def test_a_target_keeps_the_stars_in_its_square():
    assert run("--count 11 --target 70,50pix --size 40") == 0
    stars = QTable.read("out/artificial_stars.ecsv")
    assert np.abs([stars["x"] - 70, stars["y"] - 50]).max() < 21


def test_what_is_known_reaches_the_test(monkeypatch):
    Path("stars.csv").write_text("x,y\n30,20\n")
    monkeypatch.setattr(MCSDeconvolver, "artificial_stars", call := Mock(side_effect=OSError))
    run("--sources stars.csv --sources-origin 1 --sersic 70 50 --background flat")
    given = call.call_args.kwargs
    assert list(given["sources"]["x"]) == [29]
    assert (given["components"][0].x_0, given["background"]) == (70, "flat")


def test_the_summary_measures_what_was_put_in():
    random, found = np.random.default_rng(0), np.arange(4000) % 4 > 0
    fitted = np.where(found, random.normal(105, 4, 4000), np.nan)
    columns = {"flux": np.full(4000, 100.0), "flux_fit": fitted, "flux_err": np.full(4000, 2.0)}
    (row,) = by_flux(QTable({**columns, "found": found}))
    assert row["completeness"] == 0.75
    assert row["bias"] == pytest.approx(0.05, abs=3 * row["bias_err"])
    assert row["scatter_over_error"] == pytest.approx(2, rel=0.05)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--magnitudes 18 23", "--zero-point"),
        ("--magnitudes 18 nan", "--magnitudes"),
        ("--fluxes 0 10", "--fluxes"),
        ("--count 0", "--count"),
    ],
)
def test_refusal_is_one_line(options, cause, capsys):
    assert run(options) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line
    assert not list(Path().glob("out/*"))
