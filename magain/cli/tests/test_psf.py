from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits

from magain import MCSPSFResult, MCSResult
from magain.cli import main
from magain.psf.tests.fields import lattice
from magain.tests.scenes import draw

STARS, SHAPE = lattice(3, 2)


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    fits.writeto("image.fits", draw(STARS, SHAPE))


def run(command):
    return main([*command.split(), "image.fits", "-o", "out"])


def assert_fluxes():
    flux = MCSResult.read("out/result.fits").catalog["flux_fit"].value
    np.testing.assert_allclose(np.sort(flux), np.sort(STARS[:, 2]), rtol=0.01)


def test_measured_psf_serves_a_deconvolution(capsys):
    Path("stars.csv").write_text("x,y\n900,5\n" + "".join(f"{x},{y}\n" for x, y, _ in STARS))
    assert run("psf --stars stars.csv --oversampling 4") == 0
    result = MCSPSFResult.read("out/psf.fits")
    assert list(result.psf.oversampling) == [4, 4]
    printed = capsys.readouterr().out
    assert f"FWHM {result.fwhm:.2f}" in printed
    assert "6 used; not used: 1 outside" in printed
    assert run("deconvolve --psf out/psf.fits") == 0
    assert_fluxes()


def test_deconvolve_needs_no_psf(capsys):
    assert run("deconvolve") == 0
    assert "measured from the image" in capsys.readouterr().out
    assert_fluxes()


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("psf --stars-origin 1", "--stars-origin needs --stars"),
        ("psf --oversampling 0", "--oversampling"),
        ("psf", "No star"),
        ("deconvolve --psf-hdu 1", "--psf-hdu needs --psf"),
    ],
)
def test_refusal_is_one_line(command, cause, capsys):
    fits.writeto("image.fits", draw([], SHAPE), overwrite=True)
    assert run(command) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line
    assert not Path("out/psf.fits").exists()
