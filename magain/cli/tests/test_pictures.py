import sys
from pathlib import Path
from unittest.mock import Mock

import numpy as np
import pytest
from astropy.io import fits

from magain import MCSResult
from magain.cli import main
from magain.cli.tests.test_deconvolve import PRODUCTS
from magain.psf.tests.fields import lattice
from magain.tests.scenes import PSF, draw

SINGLE = "deconvolve image.fits --psf psf.fits"
SERIES = "deconvolve image.fits image.fits --psf psf.fits"


@pytest.fixture(autouse=True)
def without_pictures(tmp_path, monkeypatch):
    """In place of the fixture of this name, so that pictures are drawn."""
    monkeypatch.chdir(tmp_path)
    fits.writeto("image.fits", draw())
    fits.writeto("stars.fits", draw(*lattice(3, 2)))
    fits.writeto("psf.fits", PSF(*np.mgrid[-10:11, -10:11]))
    Path("out").mkdir()


def run(command):
    return main([*command.split(), "-o", "out"])


@pytest.mark.parametrize(
    ("command", "names"),
    [(SERIES, ["light_curves.png", "overview.png", "series.png"]), ("psf stars.fits", ["psf.png"])],
)
def test_pictures_are_written_without_pyplot(command, names, monkeypatch, capsys):
    image = pytest.importorskip("matplotlib.image")
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    monkeypatch.delattr("matplotlib.pyplot", raising=False)
    assert run(command) == 0
    printed = capsys.readouterr().out
    assert sorted(path.name for path in Path("out").glob("*.png")) == names
    for name in names:
        assert image.imread(Path("out", name))[..., :3].std() > 0.02
        assert name in printed


@pytest.mark.parametrize(
    ("command", "name"),
    [("demo", "overview.png"), (SERIES, "light_curves.png"), ("psf stars.fits", "psf.png")],
)
def test_an_existing_picture_is_refused(command, name, capsys):
    Path("out", name).write_text("earlier")
    assert run(command) == 1
    assert "--overwrite" in capsys.readouterr().err
    assert [path.read_text() for path in Path("out").iterdir()] == ["earlier"]


@pytest.mark.parametrize("cause", ["pip install matplotlib", "MemoryError"])
def test_the_other_products_need_no_picture(cause, monkeypatch, capsys):
    if cause == "MemoryError":
        pytest.importorskip("matplotlib")
        monkeypatch.setattr(MCSResult, "plot", Mock(side_effect=MemoryError))
    else:
        monkeypatch.setitem(sys.modules, "matplotlib", None)
    Path("out/overview.png").write_text("earlier")
    assert run(f"{SINGLE} --overwrite") == 0
    printed, complaints = capsys.readouterr()
    assert cause in complaints
    assert "overview.png" not in printed
    names = sorted(path.name for path in Path("out").iterdir())
    assert names == PRODUCTS
