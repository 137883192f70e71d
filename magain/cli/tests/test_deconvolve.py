import errno
import inspect
import io
import shlex
import sys
from pathlib import Path
from unittest.mock import Mock

import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits, votable
from astropy.nddata import CCDData, StdDevUncertainty
from astropy.table import QTable
from regions import Regions

import magain
from magain import MCSResult
from magain.cli import _build_parser, arguments, main
from magain.tests.scenes import PSF, STARS, assert_recovered, draw, real_data, tangent_wcs
from magain.tests.test_components import assert_galaxy_recovered, frame

PRODUCTS = [
    "catalog.ecsv",
    "catalog.vot",
    "extended.ecsv",
    "extended.reg",
    "result.fits",
    "sources.reg",
]


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    image = draw()
    errors = StdDevUncertainty(np.ones(image.shape))
    CCDData(image, uncertainty=errors, unit="adu", wcs=tangent_wcs()).write("image.fits")
    fits.writeto("psf.fits", PSF(*np.mgrid[-10:11, -10:11]))
    Path("stars.csv").write_text("name,x,y\nA,9,22\nB,27,10\nC,30,13\nfar,200,200\n")


def run(options=""):
    return main(shlex.split(f"deconvolve image.fits --psf psf.fits -o out {options}"))


def contents():
    return {path.name: path.read_bytes() for path in Path("out").iterdir()}


def test_products_and_summary(capsys):
    assert run("--sources stars.csv --zero-point 25") == 0
    assert sorted(contents()) == PRODUCTS
    result = MCSResult.read("out/result.fits")
    assert_recovered(result.catalog[:3])
    assert list(QTable.read("out/catalog.ecsv")["name"]) == ["A", "B", "C", "far"]
    assert len(Regions.read("out/sources.reg")) == 3
    printed, complaints = capsys.readouterr()
    assert "\r" not in complaints
    for phrase in (
        "40 x 32 pixels in adu",
        "4: 3 clean, 1 flagged",
        f"converged, reduced chi-squared {result.reduced_chi2:.2f}",
        "not stretched",
        "1 NO_OVERLAP (64)",
        f"{result.catalog['mag'][1].value:.3f}",
        *(str(Path("out", name)) for name in PRODUCTS),
    ):
        assert phrase in printed


def test_summary_says_how_noise_and_psf_were_found(capsys):
    fits.writeto("image.fits", draw(STARS * [1, 1, 10]), overwrite=True)
    fits.writeto("psf.fits", PSF(*np.mgrid[-10:11, -10:11] / 1.08), overwrite=True)
    assert run() == 0
    printed = " ".join(capsys.readouterr().out.split())
    assert "noise was estimated" in printed
    assert f"PSF stretched by {MCSResult.read('out/result.fits').psf_stretch[0]:+.1%}" in printed


def test_empty_sky(capsys):
    fits.writeto("image.fits", draw([]), overwrite=True)
    assert run() == 0
    assert "Sources   none" in capsys.readouterr().out
    assert sorted(contents()) == PRODUCTS


def test_region_keeps_the_file_s_pixels(capsys):
    Path("part.reg").write_text("image\nbox(29.5,13.5,18,18,0)\n-circle(35,7,1.5)\n")
    assert run("--region part.reg") == 0
    result = MCSResult.read("out/result.fits")
    assert_recovered(result.catalog[np.argsort(result.catalog["x_fit"])], STARS[1:])
    x, y = result.origin
    assert np.isnan(result.residual.data[6 - y, 34 - x])
    assert f"cut out from x = {x}, y = {y}" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("group", "function"),
    [
        (arguments.FRAME, "read_frame"),
        (arguments.PSF, "read_psf"),
        (arguments.SOURCES, "read_sources"),
        (arguments.METHOD, "MCSDeconvolver"),
    ],
)
def test_every_setting_has_an_option(group, function):
    parameters = inspect.signature(getattr(magain, function)).parameters
    assert set(group.flags) - {"sources"} == set(parameters) - {"path", "psf", "region"}


@pytest.mark.parametrize(
    ("options", "settings"),
    [
        ("", {}),
        ("--oversampling 3 --threshold 5.5", {"oversampling": 3, "threshold": 5.5}),
        ("--resolution 2.5 --gain 2", {"resolution": 2.5, "gain": 2}),
        ("--resolution 0.3arcsec", {"resolution": 0.3 * u.arcsec}),
        ("--gain '2 electron/adu'", {"gain": 2 * u.electron / u.adu}),
        ("--smoothing chi2 --psf-error fit", {"smoothing": "chi2", "psf_error": "fit"}),
        ("--smoothing 0.5 --psf-error 0", {"smoothing": 0.5, "psf_error": 0}),
        ("--positive --covariance --draws 5", {"positive": True, "covariance": True, "draws": 5}),
        ("--no-refine-psf", {"refine_psf": False}),
        ("--noise-correlation none", {"noise_correlation": None}),
    ],
)
def test_settings_reach_the_class(options, settings, monkeypatch):
    deconvolver = Mock(side_effect=KeyboardInterrupt)
    monkeypatch.setattr("magain.deconvolver.MCSDeconvolver", deconvolver)
    run(options)
    assert deconvolver.call_args.kwargs == settings


def test_smoothing_map():
    weights = np.linspace(10, 20, 64 * 80).reshape(64, 80)
    fits.writeto("lambda.fits", weights)
    assert run("--smoothing lambda.fits") == 0
    np.testing.assert_allclose(MCSResult.read("out/result.fits").smoothing.value, weights, 1e-6)


def test_examples_in_the_help_parse(capsys):
    with pytest.raises(SystemExit):
        main(["deconvolve", "--help"])
    lines = capsys.readouterr().out.partition("examples:")[2].replace("\\\n", "").splitlines()
    commands = [line.split()[1:] for line in lines if line.split()[:1] == ["magain"]]
    assert [_build_parser().parse_args(words).psf for words in commands] == [
        [],
        *[["psf.fits"]] * 2,
        [],
        [],
        ["psf.fits"],
    ]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--background sky.fits", "--background must be free, flat"),
        ("--background psf.fits", "--background has shape"),
        ("--no-offset", "--no-offset needs --sources"),
        ("--sersic nan 3", "'x_0' must be one finite number"),
        ("--psf missing.fits", "missing.fits"),
        ("--psf stars.csv", "stars.csv"),
        ("--psf-hdu 7", "--psf-hdu"),
        ("--psf-oversampling -1", "--psf-oversampling"),
        ("--hdu 7", " --hdu"),
        ("--oversampling 0", " --oversampling"),
        ("--resolution sharp", "--resolution"),
        ("--smoothing lots", "--smoothing"),
        ("--psf-error 2", "--psf-error"),
        ("--sources-origin 1", "needs --sources"),
        ("--region missing.reg", "missing.reg"),
    ],
)
def test_bad_input_is_one_line_that_names_the_option(options, cause, capsys):
    assert run(options) == 1
    printed, complaints = capsys.readouterr()
    (line,) = complaints.splitlines()
    assert cause in line
    assert printed == ""
    assert not list(Path().glob("out/*"))


def test_warning_is_one_line(capsys):
    fits.writeto("psf.fits", PSF(*np.mgrid[-11:10, -10:11]), overwrite=True)
    assert run() == 0
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith("magain: warning: The PSF's peak")


@pytest.mark.parametrize("name", PRODUCTS)
def test_existing_product_is_refused_before_anything_is_read(name, capsys):
    Path("out").mkdir()
    Path("out", name).write_text("earlier")
    Path("image.fits").unlink()
    assert run() == 1
    assert "--overwrite" in capsys.readouterr().err
    assert contents() == {name: b"earlier"}


def test_overwrite_spares_the_inputs(capsys):
    assert run() == 0
    earlier = contents()
    assert run("--overwrite --sources out/sources.reg") == 1
    assert "is an input" in capsys.readouterr().err
    assert contents() == earlier
    assert run("--overwrite --sources stars.csv") == 0
    assert all(contents()[name] != earlier[name] for name in PRODUCTS if "extended" not in name)


@pytest.mark.parametrize(
    ("failure", "status", "cause"),
    [
        (KeyboardInterrupt(), 130, "interrupted"),
        (OSError("40000 requested and 11360 written"), 1, "disk is full"),
        (OSError(errno.ENOSPC, "No space"), 1, "No space"),
    ],
)
def test_failure_while_writing_keeps_the_earlier_run(failure, status, cause, monkeypatch, capsys):
    def write(result, path, **options):
        path.write_text("half")
        if path.suffix == ".vot":
            raise failure

    Path("out").mkdir()
    Path("out/result.fits").write_text("earlier")
    monkeypatch.setattr(MCSResult, "write", write)
    assert run("--overwrite") == status
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line
    assert contents() == {"result.fits": b"earlier"}


def test_progress_bar_on_a_terminal(monkeypatch):
    terminal = io.StringIO()
    terminal.isatty = lambda: True
    monkeypatch.setattr(sys, "stderr", terminal)
    assert run() == 0
    *bars, last = filter(None, terminal.getvalue().split("\r"))
    percentages = [int(bar.partition("%")[0][-3:]) for bar in bars]
    assert percentages == sorted(percentages)
    assert len(set(percentages)) > 5
    assert percentages[-1] == 100
    assert last.isspace()


def test_jwst_exposure_gives_janskys_and_a_valid_votable():
    image, psf = (str(real_data(f"jwst_starbug/{name}.fits")) for name in ("image", "psf"))
    assert main(["deconvolve", image, "--psf", psf, "-o", "out"]) == 0
    assert votable.validate("out/catalog.vot", output=io.StringIO())
    catalog = QTable.read("out/catalog.vot")
    assert catalog["flux_fit"].unit == u.Jy

    # The brightest star against a plain aperture, which knows nothing of magain.
    star = catalog[np.argmax(catalog["flux_fit"])]
    assert np.hypot(star["x_fit"] - 51, star["y_fit"] - 27) < 1
    pixels, area = fits.getdata(image, "SCI"), fits.getval(image, "PIXAR_SR", "SCI") * u.sr
    core = np.sum(pixels[23:32, 47:56] - np.nanmedian(pixels)) * u.MJy / u.sr * area
    assert u.isclose(star["flux_fit"], core / fits.getdata(psf)[35:44, 35:44].sum(), rtol=0.1)


def test_forced_photometry_on_a_fixed_level():
    Path("stars.csv").write_text("x,y,fix_position\n9.3,21.6,yes\n27,10,\n30,13,no\n")
    assert run("--sources stars.csv --no-offset --background '100 adu'") == 0
    result = MCSResult.read("out/result.fits")
    assert result.catalog["x_fit"][0] == pytest.approx(9.3, abs=1e-6)
    assert_recovered(result.catalog[1:], STARS[1:])
    np.testing.assert_allclose(result.background.data, 25)


def test_background_from_an_image_and_from_a_result():
    Path("part.reg").write_text("image\nbox(29.5,13.5,18,18,0)\n")
    fits.writeto("sky.fits", 100 + 0.001 * np.indices((32, 40))[1])
    expected = np.broadcast_to(100 + 0.001 * (19.75 + np.arange(36) / 2), (36, 36)) / 4
    for file in "sky.fits", "earlier.fits":
        assert run(f"--region part.reg --background {file} --overwrite") == 0
        Path("out/result.fits").replace("earlier.fits")
        np.testing.assert_allclose(MCSResult.read("earlier.fits").background.data, expected, 1e-6)


def test_sersic():
    fits.writeto("image.fits", frame().data, overwrite=True)
    assert run("--sersic 19 18 --background flat") == 0
    result = MCSResult.read("out/result.fits")
    assert_galaxy_recovered(result)
    assert len(result.catalog) == 0


def test_what_is_known_reaches_a_fit_of_several_images():
    fits.writeto("other.fits", draw(sky=70, seed=1))
    fits.writeto("image.fits", draw(), overwrite=True)
    Path("stars.csv").write_text("x,y,fix_position\n9.3,21.6,yes\n27,10,\n30,13,\n")
    options = "--psf psf.fits --sources stars.csv --no-offset --background flat -o out"
    assert main(shlex.split(f"deconvolve image.fits other.fits {options}")) == 0
    result = MCSResult.read("out/result.fits")
    assert result.catalog["x_fit"][0] == pytest.approx(9.3, abs=1e-6)
    assert np.ptp(result.background.data) < 1e-4
