"""A look at a FITS file's headers, for the numbers that would make Astropy hang."""

import bz2
import gzip
import lzma
import math
import os
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from typing import IO, Any

from astropy.io import fits

from magain.inputs.limits import check_reading

BLOCK = 2880
_MAX_COUNT = 999  # of axes or columns, by the FITS standard
_COUNTS = "NAXIS", "ZNAXIS", "TFIELDS"


def checked_counts(stream: IO[bytes], whole: bool = False) -> IO[bytes]:
    """Return the stream, rewound, or raise on a count that Astropy would loop over for hours.

    Other damage is left for Astropy to find. With ``whole``, an image too large to read is refused
    by its header, since even passing over it takes long in a compressed file.
    """
    with ExitStack() as files:
        stream.seek(0)
        files.callback(stream.seek, 0)
        for header in _headers(_unpacked(stream, files)):
            for card in header.cards:
                if card.keyword in _COUNTS and _whole_number(card) > _MAX_COUNT:
                    raise ValueError(f"{card.keyword} is too large")
            if _data_size(header) < 0:  # Astropy would go round in circles
                raise ValueError("an axis has a negative length")
            if whole and header.get("XTENSION", "IMAGE") == "IMAGE" and "NAXIS2" in header:
                rows, columns = (_whole_number(header.cards[f"NAXIS{n}"]) for n in (2, 1))
                check_reading((rows, columns))
    return stream


def _unpacked(stream: IO[bytes], files: ExitStack) -> Any:
    start = stream.read(6)
    stream.seek(0)
    if start.startswith(b"PK\x03\x04"):
        archive = files.enter_context(zipfile.ZipFile(stream))
        return files.enter_context(archive.open(archive.namelist()[0]))
    for mark, module in (b"\x1f\x8b", gzip), (b"BZ", bz2), (b"\xfd7zXZ\0", lzma):
        if start.startswith(mark):
            return files.enter_context(module.open(stream))
    return stream


def _headers(stream: Any) -> Iterator[fits.Header]:
    with suppress(Exception):  # the end of the file, or of what can be read of it
        while (block := stream.read(BLOCK)).startswith((b"SIMPLE", b"XTENSION")):
            blocks = [block]
            while block and not any(block.startswith(b"END ", at) for at in range(0, BLOCK, 80)):
                blocks.append(block := stream.read(BLOCK))
            header = fits.Header.fromstring(b"".join(blocks).decode("ascii", "replace"))
            yield header
            stream.seek(-(-_data_size(header) // BLOCK) * BLOCK, os.SEEK_CUR)


def _whole_number(card: fits.Card) -> int:
    with suppress(fits.VerifyError):
        if isinstance(card.value, int):
            return card.value
    return 0


def _data_size(header: fits.Header) -> int:
    def value(key: str, default: int = 0) -> int:
        return _whole_number(header.cards[key]) if key in header else default

    lengths = [value(f"NAXIS{axis + 1}") for axis in range(value("NAXIS"))]
    if not lengths:
        return 0
    count = math.prod(lengths[1:] if value("GROUPS") else lengths)
    return abs(value("BITPIX")) // 8 * value("GCOUNT", 1) * (value("PCOUNT") + count)
