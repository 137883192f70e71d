"""The images in a FITS file, read a piece at a time, with every failure an `InputError`."""

import os
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from magain.exceptions import InputError
from magain.inputs.archives import ASINH_CARDS
from magain.io.fits.check import BLOCK, checked_counts
from magain.solver.problem import Array

FilePath = str | os.PathLike[str]
HDUKey = int | str | tuple[str, int]
Window = tuple[slice, slice]

_TYPES = {8: "u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}


@dataclass(frozen=True, eq=False)
class StoredImage:
    """An image or a cube in an open file. Axes of length one do not count."""

    path: Path
    hdus: fits.HDUList
    index: int

    @property
    def header(self) -> fits.Header:
        """The HDU's own header."""
        return self.hdus[self.index].header

    @property
    def name(self) -> str:
        """The extension's name in capitals, or else the type that Rubin's files give it."""
        return str(self.header.get("EXTNAME") or self.header.get("EXTTYPE") or "").strip().upper()

    @property
    def version(self) -> int:
        """The extension's version, which numbers the chips."""
        return self.header.get("EXTVER", 1)

    @property
    def shape(self) -> tuple[int, ...]:
        """The lengths of the axes, with rows and columns last."""
        return tuple(size for size in self.hdus[self.index].shape if size != 1)

    @property
    def softening(self) -> tuple[float, float] | None:
        """The scale and the offset of pixels that are stored as asinh magnitudes."""
        if not any(card in self.header for card in ASINH_CARDS):
            return None
        scale, offset = (self.header.get(card) for card in ASINH_CARDS)
        if not {type(scale), type(offset)} <= {int, float}:
            raise InputError(
                f"{self} needs numbers in both {' and '.join(ASINH_CARDS)} to undo its asinh "
                "scale. Restore them or, if the pixels are linear, delete both."
            )
        return scale, offset

    @property
    def is_raw_counts(self) -> bool:
        """Whether the pixels are whole numbers, as a detector gives them."""
        is_whole = self.header["BITPIX"] > 0 and self.header.get("BSCALE", 1) == 1
        return is_whole and not self.softening

    @property
    def ceiling(self) -> float:
        """The largest value that the pixels' type can hold."""
        if self.header["BITPIX"] < 0 or self.softening:
            return np.inf
        limits = np.iinfo(_TYPES[self.header["BITPIX"]])
        return float(self._scaled(np.array([limits.min, limits.max], limits.dtype)).max())

    def __str__(self) -> str:
        return f"'{self.path.name}[{self.name or self.index}]'"

    def choose_plane(self, plane: int | None) -> int:
        """Check the user's choice of a plane, which only a cube needs."""
        count = int(np.prod(self.shape[:-2]))
        if plane is None and count == 1:
            return 0
        if isinstance(plane, Integral) and 0 <= int(plane) < count:
            return int(plane)
        if count == 1:
            raise InputError(f"{self} is a single image, with no plane {plane}. Leave out plane=.")
        raise InputError(
            f"{self} is a cube of {count} planes. Choose one with plane=, from 0 to {count - 1}."
        )

    def values(self, plane: int, window: Window | None = None) -> Array:
        """Return part of a plane as native float64, with NaN for blank pixels."""
        with reporting_damage(self.path):
            stored = self._stored(plane, window)
            values = self._scaled(stored).astype(float)
            if stored.dtype.kind != "f" and isinstance(blank := self.header.get("BLANK"), int):
                values[stored == blank] = np.nan
            if self.softening:
                scale, offset = self.softening
                values = offset + 2 * scale * np.sinh(values * (np.log(10) / 2.5))
            return values

    def bits(self, plane: int, window: Window) -> Array:
        """Return part of a plane of flags as unsigned integers; NaN and fractions set every bit."""
        with reporting_damage(self.path):
            values = self._scaled(self._stored(plane, window))
            if values.dtype.kind == "f":
                values = np.where((values % 1 == 0) & (np.abs(values) < 2**53), values, -1)
            return values.astype(np.int64).view(np.uint64)

    def _scaled(self, stored: Array) -> Array:
        # Astropy would scale 16-bit integers in single precision.
        scale, zero = self.header.get("BSCALE", 1), self.header.get("BZERO", 0)
        if (scale, zero) == (1, 0):
            return stored
        if (scale, zero) == (1, 2**63) and stored.dtype.kind == "i":
            return stored.astype(np.uint64) ^ np.uint64(2**63)
        return stored.astype(float) * float(scale) + float(zero)

    def _stored(self, plane: int, window: Window | None) -> Array:
        hdu = self.hdus[self.index]
        height, width = self.shape[-2:]
        rows, columns = window or (slice(0, height), slice(0, width))
        if isinstance(hdu, fits.CompImageHDU):
            key = iter([*map(int, np.unravel_index(plane, self.shape[:-2] or 1)), rows, columns])
            if len(self.shape) == 2:
                next(key)
            return hdu.section[tuple(0 if size == 1 else next(key) for size in hdu.shape)]

        # Astropy's sections seek backwards, which unpacks a gzipped file anew for every row.
        location = hdu.fileinfo()
        stream = location["file"]
        stored = np.empty(
            (rows.stop - rows.start, columns.stop - columns.start), _TYPES[self.header["BITPIX"]]
        )
        for y, row in enumerate(stored, plane * height + rows.start):
            stream.seek(location["datLoc"] + (y * width + columns.start) * stored.itemsize)
            row[:] = np.frombuffer(stream.read(row.nbytes), stored.dtype, len(row))
        return stored


@contextmanager
def reporting_damage(path: Path) -> Iterator[None]:
    """Blame the file for whatever is raised, and silence complaints about its conventions."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except InputError:
        raise
    except MemoryError as error:
        raise InputError(f"'{path}' does not fit in memory. Read a part with region=.") from error
    except PermissionError as error:
        raise InputError(f"'{path}' may not be read. Check its permissions.") from error
    except Exception as error:  # a damaged file can make Astropy raise anything
        cause = " ".join(str(error).split()).partition(". ")[0].rstrip(".")[:150]
        raise InputError(
            f"'{path}' is damaged or is not a FITS file ({cause or type(error).__name__}). "
            "Check the name, or copy the file again."
        ) from error


@contextmanager
def open_file(name: FilePath, *, whole: bool = False) -> Iterator[tuple[Path, fits.HDUList]]:
    """Open a file and check that it is complete. Warnings are silenced until it is closed.

    ``whole`` tells that an image will be read whole, so that one too large is refused at once.
    """
    if not isinstance(name, str | os.PathLike):
        raise InputError(f"Expected the name of a FITS file, not a {type(name).__name__}.")
    path = Path(os.path.expanduser(name))  # noqa: PTH111 (Path's own raises on an unknown user)
    with reporting_damage(path):
        if not path.is_file():
            raise InputError(f"There is no file '{path}'. Check the name.")
        with ExitStack() as files:
            hdus = _open(path, files, whole, disable_image_compression=True)
            _check_complete(hdus)
            if any(hdu.header.get("ZIMAGE") for hdu in hdus):
                hdus = _open(path, files, whole)
            yield path, hdus


@contextmanager
def open_images(name: FilePath, *, whole: bool = False) -> Iterator[list[StoredImage]]:
    """Open a file as `open_file` does, and give its images."""
    with open_file(name, whole=whole) as opened:
        yield images_in(*opened)


def images_in(path: Path, hdus: fits.HDUList) -> list[StoredImage]:
    """Return an open file's images, of which there must be at least one."""
    images = [StoredImage(path, hdus, index) for index, hdu in enumerate(hdus) if hdu.is_image]
    if not (images := [image for image in images if len(image.shape) > 1 and all(image.shape)]):
        raise InputError(f"'{path}' holds no image. Give a FITS file with a 2-D image.")
    return images


def find_image(images: list[StoredImage], key: Any, argument: str) -> StoredImage:
    """Return the image with this number, name, or name and version; also as in ``"SCI,2"``."""
    parts = [str(part) for part in key] if isinstance(key, tuple | list) else str(key).split(",")
    parts = [part.strip().upper() for part in parts]
    found = [
        image
        for image in images
        if parts in ([str(image.index)], [image.name], [image.name, str(image.version)])
        or (parts == ["PRIMARY"] and image.index == 0)
    ]
    if not found:
        raise InputError(
            f"'{images[0].path}' has no image in HDU {key!r}. "
            f"Choose with {argument} from {_listing(images)}."
        )
    return only_image(found, argument)


def only_image(images: list[StoredImage], argument: str) -> StoredImage:
    """Return the one candidate, or name the argument that chooses among several."""
    if len(images) > 1:
        raise InputError(
            f"'{images[0].path}' has {len(images)} images that could be meant. "
            f"Choose with {argument} from {_listing(images)}."
        )
    return images[0]


def _listing(images: list[StoredImage]) -> str:
    labels = [
        f"{image.index} ({image.name},{image.version})" if image.name else str(image.index)
        for image in images
    ]
    return ", ".join(labels if len(labels) <= 9 else [*labels[:8], "...", labels[-1]])


def _open(path: Path, files: ExitStack, whole: bool, **options: bool) -> fits.HDUList:
    stream = files.enter_context(path.open("rb"))  # Astropy leaves its own open when it fails
    return files.enter_context(
        fits.open(checked_counts(stream, whole), do_not_scale_image_data=True, **options)
    )


def _check_complete(hdus: fits.HDUList) -> None:
    """Raise where Astropy only warns and drops the rest of the file, noise maps included."""
    for hdu in hdus:
        location = hdu.fileinfo()
        if location["datSpan"] < 0:  # Astropy would go round in circles
            raise ValueError("an axis has a negative length")
    stream, start, span = location["file"], location["datLoc"], location["datSpan"]
    # Some programs leave out the padding of a lone image. Elsewhere that is a sign of a cut.
    if size := hdu.size if len(hdus) == 1 else span:
        stream.seek(start + size - 1)
        if not stream.read(1):
            raise EOFError("it ends too early")
    stream.seek(start + span)
    if stream.read(BLOCK).strip(b"\0 \r\n"):
        raise ValueError("an extension's header cannot be read")
