"""What ``--bands`` changes in a series."""

from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import QTable

from magain import MCSResult
from magain.cli.tests.test_several_images import NIGHTS, PSFS, files, run  # noqa: F401

TARGET = "--target 48,49pix --size 24 --sources target.csv"


@pytest.mark.parametrize("labels", ["header", "r,i,r,i"])
def test_clouds_do_not_dim_a_band(labels):
    for n, name in enumerate("riri"):
        fits.setval(f"night{n}.fits", "HIERARCH FPA.FILTER", value=f"{name}.00000")
    assert run(f"{NIGHTS} --psf {PSFS} {TARGET} --bands {labels}") == 0
    bands = MCSResult.read("out/result.fits").bands
    np.testing.assert_allclose(bands["r"].frames["flux_scale"], [1, 0.85], 0.01)
    np.testing.assert_allclose(bands["i"].frames["flux_scale"], [1, 1 / 0.7], 0.01)
    assert bands["r"].catalog["flux_fit"][0].value == pytest.approx(2e4, 0.02)


def test_one_image_a_band_needs_no_comparison_stars():
    assert run(f"night0.fits night1.fits --psf psf0.fits psf1.fits {TARGET} --bands r,i") == 0
    assert MCSResult.read("out/result.fits").comparison is None


def test_colours_go_on_without_comparison_stars_unless_they_are_asked_for(capsys):
    command = f"{NIGHTS} --psf {PSFS} --bands r,i,r,i --target 20,20pix --size 24"
    for n in range(4):
        stars = np.s_[29:69, 28:68]
        fits.writeto(name := f"night{n}.fits", fits.getdata(name)[stars], overwrite=True)
    assert run(f"{command} --flux-scale stars") == 1
    assert run(command) == 0
    assert "clouds would bias the colours" in capsys.readouterr().err
    assert MCSResult.read("out/result.fits").comparison is None


def test_the_files_of_each_band_are_protected_and_not_left_unnoticed(capsys):
    command = f"{NIGHTS} --psf {PSFS} {TARGET} --variable --bin 2d --bands"
    Path("out").mkdir()
    for name in "light_curves_i.ecsv", "light_curves_z.ecsv", "binned_light_curves_z.ecsv":
        Path("out", name).write_text("earlier")
    assert run(f"{command} r,i,r,i") == 1
    assert "light_curves_i.ecsv exists" in capsys.readouterr().err
    assert not Path("out/result.fits").exists()
    assert run(f"{command} r,i,r,i --overwrite") == 0
    assert capsys.readouterr().err.count("_z.ecsv is left from an earlier run") == 2
    for ending, frames in ("", [0, 2]), ("_r", [0, 2]), ("_i", [1, 3]):
        assert QTable.read(f"out/light_curves{ending}.ecsv")["frame"].tolist() == frames * 2


def test_zero_points_without_labels_are_refused(capsys):
    with pytest.raises(SystemExit):
        run(f"{NIGHTS} --bands r,i,r,i --zero-point 25,24")
    assert "name each band as in g=25.3,r=25.1, not '25,24'" in capsys.readouterr().err
