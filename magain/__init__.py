"""MCS deconvolution of astronomical images into point sources and a background."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from magain.deconvolver import MCSDeconvolver, MultiFrameMCSDeconvolver
    from magain.exceptions import InputError, MagainError, MagainWarning
    from magain.flags import SourceFlag
    from magain.io.frame import read_frame
    from magain.io.psf import read_psf
    from magain.io.sources import read_sources
    from magain.psf.builder import MCSPSFBuilder
    from magain.psf.result import MCSPSFResult
    from magain.result import MCSResult

__all__ = [
    "InputError",
    "MCSDeconvolver",
    "MCSPSFBuilder",
    "MCSPSFResult",
    "MCSResult",
    "MagainError",
    "MagainWarning",
    "MultiFrameMCSDeconvolver",
    "SourceFlag",
    "read_frame",
    "read_psf",
    "read_sources",
]

# Imported on first use: astropy and numba take seconds, which `magain --help` should not pay.
_MODULE_OF = {
    "InputError": "exceptions",
    "MCSDeconvolver": "deconvolver",
    "MCSPSFBuilder": "psf.builder",
    "MCSPSFResult": "psf.result",
    "MCSResult": "result",
    "MagainError": "exceptions",
    "MagainWarning": "exceptions",
    "MultiFrameMCSDeconvolver": "deconvolver",
    "SourceFlag": "flags",
    "read_frame": "io.frame",
    "read_psf": "io.psf",
    "read_sources": "io.sources",
}


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version(__name__)
    if name in _MODULE_OF:
        return getattr(import_module(f"{__name__}.{_MODULE_OF[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__, "__version__"})
