import io
import shlex
import socket
import sys
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits

from magain import MCSResult
from magain.cli import main, workers
from magain.cli.progress import ProgressBar
from magain.tests.scenes import PSF, draw, measured
from magain.tiling import solve

TILES = Path("out/magain-tiles")
TILED = "--tile-size 20 --workers 1"


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    fits.writeto("image.fits", draw(shape=(20, 40), stars=[[9.3, 11.6, 3e3], [27.2, 8.4, 5e3]]))
    fits.writeto("psf.fits", PSF(*np.mgrid[-10:11, -10:11]))


def run(options):
    return main(shlex.split(f"deconvolve image.fits --psf psf.fits -o out {options}"))


def count_fits(monkeypatch, second_raises):
    """Return a list that grows with each tile that is fitted."""
    calls, fit_tile = [], solve._fit_tile

    def counted(piece):
        calls.append(piece)
        if len(calls) == 2:
            raise second_raises
        return fit_tile(piece)

    monkeypatch.setattr(solve, "_fit_tile", counted)
    return calls


def test_the_same_command_resumes(monkeypatch):
    calls = count_fits(monkeypatch, KeyboardInterrupt)
    assert run(TILED) == 130
    assert list(Path("out").iterdir()) == [TILES]
    assert run(TILED) == 0
    assert len(calls) == 3
    assert not TILES.exists()
    assert run(f"{TILED} -o unbroken") == 0
    resumed, unbroken = (MCSResult.read(f"{name}/result.fits") for name in ("out", "unbroken"))
    np.testing.assert_array_equal(measured(resumed.catalog), measured(unbroken.catalog))


def test_tiles_of_another_run_go_only_with_overwrite(monkeypatch, capsys):
    count_fits(monkeypatch, KeyboardInterrupt)
    assert run(TILED) == 130
    kept = sorted(TILES.iterdir())
    assert run(f"{TILED} --threshold 6") == 1
    assert "pass --overwrite to discard" in capsys.readouterr().err
    assert run("") == 0
    assert "left from an earlier run" in capsys.readouterr().err
    assert sorted(TILES.iterdir()) == kept
    (TILES / "mine.txt").touch()
    assert run(f"{TILED} --threshold 6 --overwrite") == 0
    assert list(TILES.iterdir()) == [TILES / "mine.txt"]


def test_only_a_failed_tile_is_tried_again(monkeypatch, capsys):
    calls = count_fits(monkeypatch, MemoryError)
    assert run(TILED) == 0
    assert "is kept" in capsys.readouterr().err
    assert run(f"{TILED} --overwrite") == 0
    assert len(calls) == 3
    assert not TILES.exists()


@pytest.mark.parametrize("option", ["--workers 0", "--tile-size 3", "--scheduler ''"])
def test_bad_values_name_their_option(option, capsys):
    assert run(option) == 1
    assert option.split()[0] in capsys.readouterr().err


def test_a_silent_scheduler(monkeypatch, capsys):
    pytest.importorskip("distributed")
    monkeypatch.setattr(workers, "_PATIENCE", 0.2)
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        assert run(f"--scheduler tcp://127.0.0.1:{silent.getsockname()[1]}") == 1
        assert "No Dask scheduler answers" in capsys.readouterr().err
        monkeypatch.setitem(sys.modules, "distributed", None)
        assert run(f"--scheduler tcp://127.0.0.1:{silent.getsockname()[1]}") == 1
        assert "pip install distributed" in capsys.readouterr().err


def test_a_log_gets_rare_lines_with_the_time_left():
    log, now = io.StringIO(), 0
    bar = ProgressBar(log, lambda: now)
    bar(0, "reading")
    for now in range(1, 130):
        bar(0.5 + now / 1000, "tiles")  # half was resumed at once
    assert log.getvalue().splitlines() == [
        "magain: 56% after 1:00, about 7:20 left: tiles",
        "magain: 62% after 2:00, about 6:20 left: tiles",
    ]
