"""The largest jobs that are accepted, and whether a job fits in memory."""

import math

from magain.exceptions import InputError
from magain.inputs.memory import available_memory

MAX_PIXELS = 2**30  # that are fitted; a cut-out may come from a frame of any size
MAX_OVERSAMPLING = 32
MAX_SOURCES = 10**7

# Peak resident memory, measured on fields 256 to 800 pixels a side and rounded down, so that a
# job which would fit is not refused.
_BYTES_PER_PIXEL = 70
_BYTES_PER_NODE = 400  # of the solver's grid
_BYTES_PER_FINE_PIXEL = 50
_BYTES_PER_SOURCE = 10_000
#: The solver's grid, if the fine one allows it, has at least this many nodes across a FWHM.
_NODES_PER_FWHM = 1.8


def check_size(
    shape: tuple[int, int], oversampling: int, fwhm: float = math.inf, sources: int = 0
) -> None:
    """Refuse a job that is too large; with no PSF or sources yet, assume the cheapest."""
    height, width = shape
    smaller = "Fit a part of the frame with `region`"
    if height * width > MAX_PIXELS:
        raise InputError(
            f"{width} x {height} pixels are more than the limit of {MAX_PIXELS:,}. {smaller}."
        )
    needed, available = needed_memory(shape, oversampling, fwhm, sources), available_memory()
    if needed > available:
        listed = f" and {sources:,} sources" if sources else ""
        raise InputError(
            f"Fitting {width} x {height} pixels{listed} at oversampling {oversampling} needs at "
            f"least {needed / 1e9:.3g} GB of memory, but {available / 1e9:.3g} GB is available. "
            f"{smaller}{', or lower `oversampling`' if oversampling > 1 else ''}."
        )


def check_source_count(count: int) -> None:
    """Refuse a list of sources that is too long."""
    if count > MAX_SOURCES:
        raise InputError(
            f"{count:,} sources are more than the limit of {MAX_SOURCES:,}. "
            "Pass only those on the frame, or fit it in parts with `region`."
        )


def needed_memory(shape: tuple[int, int], oversampling: int, fwhm: float, sources: int) -> int:
    """Return a low estimate of the fit's peak memory, in bytes."""
    nodes = min(max(math.ceil(_NODES_PER_FWHM / fwhm), 1), oversampling)
    solving = _BYTES_PER_NODE * nodes**2
    # The peak comes either while solving or, later, while drawing the fine images.
    drawing = _BYTES_PER_FINE_PIXEL * oversampling**2
    per_pixel = _BYTES_PER_PIXEL + max(solving, drawing)
    return shape[0] * shape[1] * per_pixel + sources * _BYTES_PER_SOURCE
