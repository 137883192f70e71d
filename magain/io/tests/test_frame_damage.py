"""Damaged files end in magain's own errors, or are read: never in anything else."""

import bz2
import gzip
import io
import warnings
from contextlib import suppress
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from hypothesis import given, seed, settings
from hypothesis import strategies as st

from magain.exceptions import InputError, MagainWarning
from magain.io.frame import read_frame
from magain.io.psf import read_psf
from magain.io.sources import read_sources
from magain.result import MCSResult
from magain.tests.scenes import draw, tangent_wcs

LAYOUTS = st.sampled_from(["plain", "gzipped", "tiled"])
READERS = st.sampled_from([read_frame, read_psf])
SHARES = st.floats(0, 1, exclude_max=True)
VALUES = st.sampled_from(
    ["", "0", "-1", "-9999", "3", "99999", "1E999", "0.5", "T", "'x'", "'", "?"]
)
SETTINGS = settings(max_examples=100, deadline=None, database=None)


@cache
def intact(layout):
    header = tangent_wcs().to_header()
    header.update({"BUNIT": "adu", "GAIN": 2, "SATURATE": 500, "MJD-OBS": 6e4, "OVERSAMP": 1.5})
    kind = fits.CompImageHDU if layout == "tiled" else fits.ImageHDU
    image = draw().astype("u2")
    parts = kind(image, header, "SCI"), kind(image // 50, name="ERR"), kind(image // 400, name="DQ")
    fits.HDUList([fits.PrimaryHDU(), *parts]).writeto(stream := io.BytesIO())
    return stream.getvalue()


def packed(content, layout):
    return gzip.compress(content, mtime=0) if layout == "gzipped" else bytes(content)


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("damage") / "frame.fits"


def read_or_refuse(reader, path):
    with warnings.catch_warnings(), suppress(InputError):
        warnings.simplefilter("ignore", MagainWarning)
        model = reader(path)
        assert model.data.ndim == 2
        assert model.data.dtype == np.float64


@seed(0)
@SETTINGS
@given(LAYOUTS, READERS, st.integers(0, 2**16))
def test_truncated_files_are_refused(path, layout, reader, length):
    content = packed(intact(layout), layout)
    # Only the last padding, or gzip's checksum, can go without loss.
    length %= len(content) - (30 if layout == "gzipped" else 400)
    # A file that ends with a whole HDU is a valid file.
    length += length % 2880 == 0
    path.write_bytes(content[:length])
    with pytest.raises(InputError):
        reader(path)


@seed(0)
@SETTINGS
@given(LAYOUTS, READERS, st.lists(st.tuples(SHARES, st.integers(0, 255)), min_size=1, max_size=20))
def test_changed_bytes(path, layout, reader, changes):
    content = bytearray(packed(intact(layout), layout))
    for share, value in changes:
        content[int(share * len(content))] = value
    path.write_bytes(content)
    read_or_refuse(reader, path)


@seed(0)
@SETTINGS
@given(LAYOUTS, READERS, st.data())
def test_changed_cards(path, layout, reader, data):
    content = bytearray(intact(layout))
    cards = [at for at in range(0, len(content), 80) if content[at + 8 : at + 10] == b"= "]
    at = data.draw(st.sampled_from(cards))
    content[at + 10 : at + 80] = data.draw(VALUES).rjust(20).ljust(70).encode()
    path.write_bytes(packed(content, layout))
    read_or_refuse(reader, path)


def with_absurd(content, key, last):
    content = bytearray(content)
    at = (content.rindex if last else content.index)(f"{key:8}=".encode())
    content[at + 10 : at + 30] = b"2000000000".rjust(20)
    return bytes(content)


@pytest.mark.parametrize("pack", [bytes, gzip.compress, bz2.compress])
@pytest.mark.parametrize("last", [False, True])
@pytest.mark.parametrize("key", ["NAXIS", "ZNAXIS", "TFIELDS"])
def test_absurd_count_is_refused_at_once(path, key, last, pack):
    path.write_bytes(pack(with_absurd(intact("tiled"), key, last)))
    with pytest.raises(InputError, match=f"{key} is too large"):
        read_frame(path)


@pytest.mark.parametrize("last", [False, True])
@pytest.mark.parametrize("reader", [read_psf, read_sources, MCSResult.read])
def test_every_reader_refuses_an_absurd_count(path, reader, last):
    content = gzip.decompress((Path(__file__).parent / "data/result_format_1.fits.gz").read_bytes())
    path.write_bytes(with_absurd(content, "NAXIS", last))
    with pytest.raises(InputError, match="NAXIS is too large"):
        reader(path)
