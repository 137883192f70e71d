"""File formats. Importing this registers them with Astropy, for `MCSResult`'s read and write."""

from collections.abc import Callable
from typing import Any

from astropy.io import registry

from magain.io.products.ds9 import write_ds9
from magain.io.products.ecsv import write_ecsv
from magain.io.products.result_reader import read_result
from magain.io.products.result_writer import write_fits_catalog, write_result
from magain.io.products.votable import write_votable
from magain.result import MCSResult

__all__: list[str] = []


def _register(name: str, writer: Callable[..., None], *suffixes: str) -> None:
    def identify(origin: str, path: Any, *args: Any, **kwargs: Any) -> bool:
        return path is not None and str(path).lower().removesuffix(".gz").endswith(suffixes)

    registry.register_writer(name, MCSResult, writer)
    if suffixes:
        registry.register_identifier(name, MCSResult, identify)


registry.register_reader("fits", MCSResult, read_result)
_register("fits", write_result, ".fits", ".fit", ".fts")
_register("fits.catalog", write_fits_catalog)
_register("ecsv", write_ecsv, ".ecsv")
_register("votable", write_votable, ".vot", ".votable", ".xml")
_register("ds9", write_ds9, ".reg")
