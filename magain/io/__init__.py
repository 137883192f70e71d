"""File formats. Importing this registers them with Astropy, for the results' read and write."""

from collections.abc import Callable
from typing import Any

from astropy.io import registry

from magain.io.products.ds9 import write_ds9
from magain.io.products.ecsv import write_ecsv, write_ecsv_light_curves
from magain.io.products.psf_file import read_psf_result, write_psf_result
from magain.io.products.result_reader import read_result
from magain.io.products.result_writer import write_fits_catalog, write_result
from magain.io.products.votable import write_votable, write_votable_light_curves
from magain.psf.result import MCSPSFResult
from magain.result import MCSResult

__all__: list[str] = []


def _register(
    name: str, writer: Callable[..., None], *suffixes: str, kind: type = MCSResult
) -> None:
    def identify(origin: str, path: Any, *args: Any, **kwargs: Any) -> bool:
        return path is not None and str(path).lower().removesuffix(".gz").endswith(suffixes)

    registry.register_writer(name, kind, writer)
    if suffixes:
        registry.register_identifier(name, kind, identify)


registry.register_reader("fits", MCSResult, read_result)
_register("fits", write_result, ".fits", ".fit", ".fts")
_register("fits.catalog", write_fits_catalog)
_register("ecsv", write_ecsv, ".ecsv")
_register("votable", write_votable, ".vot", ".votable", ".xml")
_register("ecsv.light_curves", write_ecsv_light_curves)
_register("votable.light_curves", write_votable_light_curves)
_register("ds9", write_ds9, ".reg")

registry.register_reader("fits", MCSPSFResult, read_psf_result)
_register("fits", write_psf_result, ".fits", ".fit", ".fts", kind=MCSPSFResult)
