"""What holds for every format: its choice, and that a file is whole or absent."""

import errno
import gzip
import os
import subprocess
import sys

import pytest
from astropy.io import fits, registry

from magain import InputError, MCSResult
from magain.io.tests.results import assert_same_result, make_result
from magain.machine.atomic import atomic_file

FORMATS = "fits", "fits.catalog", "ecsv", "votable", "ds9"
STARTS = {"a.FITS": b"SIMPLE", "a.ecsv": b"# %ECSV", "a.vot": b"<?xml", "a.reg": b"# Region"}


@pytest.mark.parametrize("name", STARTS)
def test_the_name_chooses_the_format(name, tmp_path):
    make_result().write(tmp_path / name)
    make_result().write(tmp_path / f"{name}.gz")
    assert (tmp_path / name).read_bytes().startswith(STARTS[name])
    assert gzip.decompress((tmp_path / f"{name}.gz").read_bytes()).startswith(STARTS[name])


def test_an_unknown_suffix_needs_a_format(tmp_path):
    path, result = tmp_path / "result.dat", make_result()
    for format in None, "hdf5":
        with pytest.raises(InputError, match=r"ds9, .*ecsv, .*fits, fits\.catalog, votable"):
            result.write(path, format=format)
    result.write(path, format="fits")
    assert_same_result(MCSResult.read(path), result)
    with pytest.raises(InputError, match="only from: fits"):
        MCSResult.read(path, format="ecsv")


def test_astropys_registry_reads_and_writes(tmp_path):
    registry.write(make_result(), str(tmp_path / "result.fits.gz"))
    assert_same_result(registry.read(MCSResult, tmp_path / "result.fits.gz"), make_result())


def test_the_formats_are_registered_on_first_use():
    script = "from magain import MCSResult; MCSResult.write.list_formats()"
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    assert all(format in run.stdout for format in FORMATS)


@pytest.mark.parametrize("format", FORMATS)
def test_nothing_is_overwritten_unasked(format, tmp_path):
    path = tmp_path / "product"
    path.write_bytes(b"old")
    with pytest.raises(FileExistsError, match="overwrite=True"):
        make_result().write(path, format=format)
    assert path.read_bytes() == b"old"
    make_result().write(str(path), format=format, overwrite=True)
    assert path.read_bytes() != b"old"
    assert list(tmp_path.iterdir()) == [path]


def test_a_file_that_appears_meanwhile_is_kept(tmp_path):
    path = tmp_path / "product"
    with pytest.raises(FileExistsError), atomic_file(str(path), overwrite=False):
        path.write_bytes(b"another run's")
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [b"another run's"]


@pytest.mark.parametrize("format", FORMATS)
@pytest.mark.parametrize("fault", [KeyboardInterrupt, OSError])
def test_a_failed_write_changes_nothing(format, fault, tmp_path, monkeypatch):
    def fail(descriptor):
        raise fault(errno.ENOSPC, "No space left on device")

    result, old = make_result(), tmp_path / "old"
    old.write_bytes(b"old")
    monkeypatch.setattr(os, "fsync", fail)
    for path in old, tmp_path / "new":
        with pytest.raises(fault):
            result.write(path, format=format, overwrite=True)
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [b"old"]


@pytest.mark.parametrize(("fault", "message"), [(KeyboardInterrupt, "9"), (OSError, "disk.*fits")])
def test_a_write_that_stops_half_way_leaves_nothing(fault, message, tmp_path, monkeypatch):
    def write_half(self, file, **options):
        file.write(b"half")
        file.flush()
        raise fault("9 requested and 4 written")

    monkeypatch.setattr(fits.HDUList, "writeto", write_half)
    with pytest.raises(fault, match=message):
        make_result().write(tmp_path / "result.fits")
    assert not list(tmp_path.iterdir())


def test_a_path_that_is_no_place_for_a_file(tmp_path):
    with pytest.raises(FileNotFoundError, match="No such folder"):
        make_result().write(tmp_path / "absent" / "result.fits")
    with pytest.raises(IsADirectoryError):
        make_result().write(tmp_path, format="fits", overwrite=True)
    with pytest.raises(InputError, match="name or path"):
        make_result().write(None)
