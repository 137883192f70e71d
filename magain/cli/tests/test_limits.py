"""Jobs that cannot be done, and runs that are ended from outside."""

import gzip
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits

from magain import MCSResult
from magain.cli import main
from magain.inputs import limits
from magain.io import sources
from magain.solver.search import schedule
from magain.tests.scenes import PSF, draw
from magain.tiling import solve

COMMAND = ["deconvolve", "image.fits", "--psf", "psf.fits", "-o", "out"]


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    fits.writeto("image.fits", draw(shape=(50, 50)))
    fits.writeto("psf.fits", PSF(*np.mgrid[-10:11, -10:11]))


@pytest.fixture
def refusal(monkeypatch, capsys):
    """Run with 4 GB, and return the error, which must come before any fit or parsing."""
    monkeypatch.setattr(limits, "available_memory", lambda: 4e9)
    monkeypatch.delattr(schedule, "solve")
    monkeypatch.delattr(sources, "split_table")

    def refusal(command):
        assert main(command) == 1
        (line,) = capsys.readouterr().err.splitlines()
        return line

    return refusal


@pytest.mark.parametrize("command", [COMMAND, ["deconvolve", "image.fits", "-o", "out"]])
def test_too_many_draws(refusal, command):
    assert "Lower --draws" in refusal([*command, "--draws", "100000"])


@pytest.mark.parametrize(("rows", "cause"), [(10**7 + 1, "the limit"), (9 * 10**6, "GB of memory")])
def test_too_long_a_list(refusal, rows, cause):
    Path("list.csv").write_bytes(gzip.compress(b"x,y\n" + b"1,2\n" * rows, 1))
    message = refusal([*COMMAND, "--sources", "list.csv"])
    assert f"{rows:,} sources" in message
    assert cause in message
    assert "--sources" in message


@pytest.mark.parametrize(("side", "cause"), [(33000, "the limit"), (20000, "GB of memory")])
def test_too_large_an_image_is_refused_by_its_header(refusal, side, cause):
    header = fits.Header({"SIMPLE": True, "BITPIX": 8, "NAXIS": 2, "NAXIS1": side, "NAXIS2": side})
    Path("image.fits").write_text(header.tostring())
    message = refusal(COMMAND)
    assert cause in message
    assert "--region" in message


@pytest.mark.skipif(sys.platform != "linux", reason="other systems do not enforce the limit")
def test_the_limit_of_the_process_counts():
    fits.writeto("image.fits", draw(shape=(400, 400)), overwrite=True)
    limited = 'ulimit -v 4000000; OPENBLAS_NUM_THREADS=1 exec "$@"'
    command = ["sh", "-c", limited, "sh", sys.executable, "-m", "magain", *COMMAND]
    done = subprocess.run([*command, "--oversampling", "32"], capture_output=True, text=True)
    assert done.returncode == 1
    assert "GB is available" in done.stderr
    assert "lower --oversampling" in done.stderr


def terminate():
    assert callable(signal.getsignal(signal.SIGTERM))  # or else the tests themselves would end
    signal.raise_signal(signal.SIGTERM)


def test_sigterm_while_writing_keeps_the_tiles_and_no_partial_file(monkeypatch, capsys):
    command = [*COMMAND, "--tile-size", "30", "--workers", "1"]
    with monkeypatch.context() as patch:
        patch.setattr("os.fsync", lambda _: list(Path("out").glob(".*/.*")) and terminate())
        assert main(command) == 143
    assert capsys.readouterr().err == "magain: terminated\n"
    assert [path.name for path in Path("out").iterdir()] == ["magain-tiles"]
    assert signal.getsignal(signal.SIGTERM) == signal.SIG_DFL
    monkeypatch.delattr(solve, "without_shared")  # no tile can be fitted again
    assert main(command) == 0
    assert len(MCSResult.read("out/result.fits").catalog) == 3


def test_options_for_archives(capsys):
    flags = 2 * (draw(shape=(50, 50), seed=None) > 101).astype("u1")
    flags[0, :5] = 4
    fits.writeto("mask.fits", flags)
    command = [*COMMAND, "--mask", "mask.fits", "--no-psf-integrate"]
    assert main([*command, "--pixel-area"]) == 1
    assert "Leave out --pixel-area" in capsys.readouterr().err
    assert main([*command, "--bad-bits", "1,0x4", "--no-pixel-area"]) == 0
    assert MCSResult.read("out/result.fits").data.mask.sum() == 5
