import gc
import os
import shlex
import subprocess
import sys
import weakref
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits, votable
from astropy.nddata import CCDData, StdDevUncertainty
from astropy.table import QTable
from photutils.psf import CircularGaussianPRF

import magain
from magain import MCSResult, SourceFlag
from magain.cli import main, values
from magain.tests.scenes import tangent_wcs

SIDE = 96
#: A constant source, and a variable one blended with it.
TARGET = np.array([[46.3, 47.6], [50.4, 50.1]])
STARS = np.array(
    [
        [14.2, 16.7],
        [47.5, 13.1],
        [80.8, 20.4],
        [15.6, 55.3],
        [82.1, 52.9],
        [25.4, 81.2],
        [69.7, 79.5],
    ]
)
TRANSPARENCY = np.array([1.0, 0.7, 0.85, 1.0])
VARIABLE = np.array([1e4, 1.5e4, 0.6e4, 1.2e4])
FWHM = 3.0, 3.5, 2.7, 3.2
SHIFTS = (0, 0), (3.4, -2.2), (-4.3, 1.6), (1.2, 5.1)
NIGHTS = " ".join(f"night{n}.fits" for n in range(4))
PSFS = " ".join(f"psf{n}.fits" for n in range(4))
IN_PIXELS = "--variable --target 48,49pix --size 24 --sources target.csv"
CENTRE = tangent_wcs().pixel_to_world(48, 49)
ON_SKY = f"--variable --target {CENTRE.ra.deg:.7f},{CENTRE.dec.deg:.7f}deg --size 4.8arcsec"


def write_night(n, *, wcs=True, wcs_error=0.0, flip=False, exposure=30.0):
    """Write a frame in which the brightest comparison star is itself variable."""
    fluxes = np.r_[2e4, VARIABLE[n], 6e4 * (1 + 0.2 * n), np.linspace(1e4, 3e4, len(STARS) - 1)]
    psf, (y, x) = CircularGaussianPRF(fwhm=FWHM[n]), np.indices((SIDE, SIDE))
    image = np.random.default_rng(n).normal(100, 2, x.shape)
    for xy, flux in zip(np.r_[TARGET, STARS] + SHIFTS[n], fluxes, strict=True):
        image += psf.evaluate(x, y, TRANSPARENCY[n] * flux * exposure / 30, *xy, FWHM[n])
    sky = tangent_wcs()
    sky.wcs.crpix += np.add(SHIFTS[n], wcs_error)
    CCDData(
        image[::-1, ::-1] if flip else image,
        uncertainty=StdDevUncertainty(np.full(x.shape, 2.0)),
        unit="adu",
        wcs=sky if wcs else None,
        meta={"MJD-OBS": 60000.0 + n, "EXPTIME": exposure},
    ).write(f"night{n}.fits", overwrite=True)
    fits.writeto(f"psf{n}.fits", psf(*np.mgrid[-12:13, -12:13]), overwrite=True)


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for n in range(4):
        write_night(n)
    Path("target.csv").write_text("name,x,y\nA,46,48\nB,50,50\n")


def run(arguments):
    return main(shlex.split(f"deconvolve {arguments} -o out"))


def curves():
    """Return the result, and the light curves of the constant and of the variable source."""
    result = MCSResult.read("out/result.fits")
    flux = result.light_curves["flux"].value.reshape(len(result.catalog), -1)
    return result, *flux[np.argsort(result.catalog["x_fit"])]


@pytest.mark.parametrize(("workers", "kept"), [(1, 0), pytest.param(2, 2, marks=pytest.mark.slow)])
def test_clouds_do_not_become_variability(workers, kept, monkeypatch, capsys):
    write_night(2, exposure=60.0)
    pixels, read_frame = [], magain.read_frame

    def read_alone(*args, **kwargs):
        gc.collect()
        assert sum(each() is not None for each in pixels) <= kept
        frame = read_frame(*args, **kwargs)
        pixels.append(weakref.ref(frame.data))
        return frame

    monkeypatch.setattr(magain, "read_frame", read_alone, raising=False)
    assert run(f"{NIGHTS} {ON_SKY} --workers {workers}") == 0
    result, constant, variable = curves()
    np.testing.assert_allclose(constant, constant.mean(), rtol=0.004)
    np.testing.assert_allclose([constant, variable], [[2e4] * 4, VARIABLE], rtol=0.015)
    np.testing.assert_allclose(result.frames["flux_scale"], TRANSPARENCY, rtol=0.01)
    assert len(pixels) == 4
    assert result.model[0].data.shape == (24, 24)
    written = QTable.read("out/light_curves.ecsv")
    np.testing.assert_array_equal(written["flux"], result.light_curves["flux"])
    assert len(votable.parse_single_table("out/light_curves.vot").array) == 8
    printed, complaints = capsys.readouterr()
    assert "4 of 4 used" in printed
    assert "Bad" not in printed
    assert complaints == ""


def test_frames_without_wcs_find_the_target():
    for n in range(4):
        write_night(n, wcs=False, flip=n == 2)
    assert run(f"{NIGHTS} --psf {PSFS} {IN_PIXELS}") == 0
    result, constant, variable = curves()
    np.testing.assert_allclose([constant, variable], [[2e4] * 4, VARIABLE], rtol=0.006)
    np.testing.assert_allclose(result.catalog["x_fit"], TARGET[:, 0], atol=0.02)
    assert "ra" not in result.catalog.colnames
    assert all(image.wcs is None for image in (result.deconvolved, *result.model, *result.data))


def test_one_psf_for_all_seeings_and_a_wcs_that_is_wrong_or_missing():
    write_night(1, wcs=False)
    write_night(3, wcs_error=9)
    assert run(f"{IN_PIXELS} --psf psf0.fits {NIGHTS}") == 0
    _, constant, variable = curves()
    np.testing.assert_allclose([constant, variable], [[2e4] * 4, VARIABLE], rtol=0.01)


def test_bad_files_get_nan_rows_and_are_named(capsys):
    Path("broken.fits").write_text("not FITS")
    header = fits.getheader("night0.fits")
    fits.writeto("blank.fits", np.zeros((SIDE, SIDE)), header)
    fits.writeto("overcast.fits", np.random.default_rng(0).normal(size=(SIDE, SIDE)), header)
    write_night(1, wcs_error=5000)
    with fits.open("night1.fits", "update") as other_field:
        other_field[0].data[:] = np.roll(other_field[0].data, (SIDE // 2, SIDE // 2), (0, 1))
    bad = "broken.fits", "blank.fits", "overcast.fits", "night1.fits"
    assert run(f"{' '.join(bad)} night0.fits night3.fits --psf psf0.fits {ON_SKY}") == 0
    result, constant, _ = curves()
    np.testing.assert_allclose(constant, [np.nan] * 4 + [2e4] * 2, rtol=0.01)
    assert np.all(result.light_curves["flags"][:4] & SourceFlag.FRAME_SKIPPED)
    assert "off target" in result.frames["note"][3]
    assert float(result.frames["time"][3].mjd) == pytest.approx(60001, abs=0.01)
    printed, complaints = capsys.readouterr()
    assert "2 of 6 used; the reference is night0.fits" in printed
    for index, (name, line) in enumerate(zip(bad, complaints.splitlines(), strict=True)):
        assert f"({name}) is skipped" in line
        assert f"{name} (frame {index}): skipped" in printed


def test_given_flux_scales_and_reference(capsys):
    options = f"--psf {PSFS} --flux-scale 1,0.7,0.85,0.25 --reference night1.fits"
    assert run(f"{NIGHTS} {ON_SKY} {options}") == 0
    result, constant, _ = curves()
    np.testing.assert_allclose(constant, [2e4, 2e4, 2e4, 8e4], rtol=0.006)
    np.testing.assert_allclose(sorted(result.catalog["x_fit"]), TARGET[:, 0] + 3.4, atol=0.02)
    assert "night3.fits (frame 3): flux scale 0.25" in capsys.readouterr().out


def test_whole_frames():
    assert run("night0.fits night1.fits --psf psf0.fits psf1.fits --variable") == 0
    result = MCSResult.read("out/result.fits")
    assert np.sum(result.catalog["snr"] > 10) == len(TARGET) + len(STARS)
    assert list(result.frames["flux_scale"]) == [1, 1]
    assert "No flux scale was measured" in result.notes[-1]


def test_one_image_and_a_target():
    assert run("night0.fits --psf psf0.fits --target 48,49pix --size 24") == 0
    catalog = MCSResult.read("out/result.fits").catalog
    np.testing.assert_allclose(sorted(catalog["flux_fit"].value), [1e4, 2e4], rtol=0.01)
    assert not Path("out/light_curves.ecsv").exists()


def test_psf_of_a_region_comes_from_the_stars_around_it():
    Path("part.reg").write_text("image\nbox(49.5,50.5,20,20,0)\n")
    assert run("night0.fits --region part.reg") == 0
    result = MCSResult.read("out/result.fits")
    assert any("96 x 96 pixels around the region" in note for note in result.notes)
    np.testing.assert_allclose(sorted(result.catalog["flux_fit"].value)[-2:], [1e4, 2e4], 0.015)


@pytest.mark.parametrize(
    "text",
    [
        "150.5,-2.25deg",
        "150.5deg -2.25deg",
        "150.5d,-2.25d",
        "10:02:00,-02:15:00",
        "10 02 00 -02 15 00",
        "10h02m00s -2d15m",
    ],
)
def test_spellings_of_a_sky_position(text):
    position = values.position(text)
    assert (position.ra.deg, position.dec.deg) == pytest.approx((150.5, -2.25))


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (f"{NIGHTS} --target 48,49", "with its unit"),
        (f"{NIGHTS} --target M31", "with its unit"),
        (f"{NIGHTS} --target 10,100deg", "with its unit"),
        (f"{NIGHTS} --target 500,49pix", "--target lies outside"),
        (f"{NIGHTS} --target 48,49pix --size 3kg", "--size must be"),
        (f"{NIGHTS} --target 48,49pix --size 200", "--flux-scale"),
        (f"{NIGHTS} --size 20", "needs --target"),
        (f"{NIGHTS} --psf psf0.fits psf1.fits", "2 files for 4 images"),
        (f"{NIGHTS} --flux-scale 1,2", "4 positive numbers"),
        (f"{NIGHTS} --reference 4", "from 0 to 3"),
        ("night0.fits --flux-scale fit", "several images"),
        # Another frame's pixels would be another target.
        (f"missing.fits {NIGHTS} {IN_PIXELS}", "Choose another with --reference"),
        (f"psf0.fits psf1.fits {ON_SKY}", "no celestial WCS"),
    ],
)
def test_bad_input_is_one_line(arguments, cause, capsys):
    assert run(arguments) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line


def test_closed_pipe_is_no_failure():
    reader, writer = os.pipe()
    os.close(reader)
    arguments = "deconvolve night0.fits --psf psf0.fits --target 48,49pix --size 24 -o out"
    command = [sys.executable, "-m", "magain", *arguments.split()]
    finished = subprocess.run(command, stdout=writer, stderr=subprocess.PIPE, check=False)
    os.close(writer)
    assert (finished.returncode, finished.stderr) == (0, b"")
    assert Path("out/result.fits").exists()


def test_a_new_night_with_comparison_stars_of_known_magnitude(monkeypatch):
    rows = [
        f"{x},{y},{25 - 2.5 * np.log10(flux)}"
        for (x, y), flux in zip(STARS[1:4], [1e4, 1.4e4, 1.8e4], strict=True)
    ]
    Path("stars.csv").write_text("\n".join(["x,y,mag", *rows, "900,900,12"]))
    options = f"--psf psf0.fits {IN_PIXELS} --comparison stars.csv --overwrite"
    assert run(f"night0.fits night1.fits {options}") == 0
    seen, read_frame = [], magain.read_frame
    monkeypatch.setattr(magain, "read_frame", lambda path: seen.append(path) or read_frame(path))
    assert run(f"night0.fits night1.fits night2.fits {options}") == 0
    assert seen == ["night2.fits"]
    result = MCSResult.read("out/result.fits")
    magnitudes = np.asarray(result.light_curves["mag"][3:])
    np.testing.assert_allclose(magnitudes, 25 - 2.5 * np.log10(VARIABLE[:3]), atol=0.015)
    assert list(result.comparison["status"]) == ["used"] * 3 + ["not found"]


def test_an_unreadable_psf_skips_its_image(capsys):
    assert run(f"night0.fits night1.fits --psf psf0.fits lost.fits {IN_PIXELS}") == 0
    assert "lost.fits" in MCSResult.read("out/result.fits").frames["note"][1]
    assert "(night1.fits) is skipped" in capsys.readouterr().err
