"""What the results' ``read`` and ``write`` methods share."""

import os
from collections.abc import Callable
from functools import partial
from typing import Any

from astropy.io import registry

from magain.exceptions import InputError
from magain.io.products.ds9 import write_ds9, write_ds9_extended
from magain.io.products.ecsv import write_ecsv
from magain.io.products.psf_file import read_psf_result, write_psf_result
from magain.io.products.result_reader import read_result
from magain.io.products.result_writer import write_fits_catalog, write_result
from magain.io.products.votable import write_votable


class FileMethod(registry.UnifiedReadWrite):
    """A method that takes only a file's name."""

    _direction: str

    def __init__(self, instance: Any, cls: type) -> None:
        super().__init__(instance, cls, self._direction, registry=None)

    def _formats(self) -> list[str]:
        column = self._direction.title()
        table = self.registry.get_formats(self._cls, column)
        return list(table["Format"][table[column] == "Yes"])

    @staticmethod
    def _file_name(path: Any) -> str:
        if not isinstance(path, str | bytes | os.PathLike):
            raise InputError(f"Expected a file's name or path, not a {type(path).__name__}.")
        return os.fsdecode(path)


class WriteMethod(FileMethod):
    """A ``write`` method. Subclasses give the docstring, and the suffixes to suggest."""

    _direction = "write"
    _suffixes: str

    def __call__(
        self, path: str | os.PathLike[str], *, format: str | None = None, overwrite: bool = False
    ) -> None:
        """Write the result."""
        name = self._file_name(path)
        try:
            self.registry.write(self._instance, name, format=format, overwrite=overwrite)
        except registry.IORegistryError as error:
            raise InputError(
                f"Cannot tell how to write '{path}'. End its name in {self._suffixes}, "
                f"or set `format` to one of: {', '.join(self._formats())}."
            ) from error


def register_result(kind: type) -> None:
    """Tell Astropy's registry the formats of a deconvolution's result."""
    registry.register_reader("fits", kind, partial(read_result, kind))
    _register(kind, "fits", write_result, ".fits", ".fit", ".fts")
    _register(kind, "fits.catalog", write_fits_catalog)
    _register(kind, "ecsv", partial(write_ecsv, "catalog"), ".ecsv")
    _register(kind, "votable", partial(write_votable, "catalog"), ".vot", ".votable", ".xml")
    for name in "light_curves", "extended":
        _register(kind, f"ecsv.{name}", partial(write_ecsv, name))
        _register(kind, f"votable.{name}", partial(write_votable, name))
    _register(kind, "ds9", write_ds9, ".reg")
    _register(kind, "ds9.extended", write_ds9_extended)


def register_psf_result(kind: type) -> None:
    """Likewise for a measured PSF."""
    registry.register_reader("fits", kind, partial(read_psf_result, kind))
    _register(kind, "fits", write_psf_result, ".fits", ".fit", ".fts")


def _register(kind: type, name: str, writer: Callable[..., None], *suffixes: str) -> None:
    def identify(origin: str, path: Any, *args: Any, **kwargs: Any) -> bool:
        return path is not None and str(path).lower().removesuffix(".gz").endswith(suffixes)

    registry.register_writer(name, kind, writer)
    if suffixes:
        registry.register_identifier(name, kind, identify)
