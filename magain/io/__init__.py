"""File formats. Importing this registers them with Astropy, for ``MCSResult.write``."""

from collections.abc import Callable
from typing import Any

from astropy.io import registry

from magain.io.ecsv import write_ecsv
from magain.io.fits import write_fits
from magain.result import MCSResult

__all__: list[str] = []


def _register(name: str, writer: Callable[..., None], suffixes: tuple[str, ...]) -> None:
    def identify(origin: str, path: str | None, *args: Any, **kwargs: Any) -> bool:
        return path is not None and path.lower().endswith(suffixes)

    registry.register_writer(name, MCSResult, writer)
    registry.register_identifier(name, MCSResult, identify)


_register("fits", write_fits, (".fits", ".fit", ".fts", ".fits.gz"))
_register("ecsv", write_ecsv, (".ecsv",))
