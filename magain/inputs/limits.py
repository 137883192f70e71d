"""The largest jobs that are accepted, and whether a job fits in memory."""

import math

from magain.exceptions import InputError
from magain.machine.memory import available_memory

MAX_PIXELS = 2**30  # that are read or fitted; a cut-out may come from a frame of any size
MAX_OVERSAMPLING = 32
MAX_SOURCES = 10**7

# Peak resident memory, measured on fields 256 to 800 pixels a side and rounded down, so that a
# job which would fit is not refused.
_BYTES_PER_PIXEL = 70
_BYTES_PER_NODE = 400  # of the solver's grid
_BYTES_PER_FINE_PIXEL = 50
_BYTES_PER_SOURCE = 10_000
# Of a tiled fit, the whole frame holds only the inputs and the result.
_KEPT_PER_PIXEL, _KEPT_PER_FINE_PIXEL, _KEPT_PER_SOURCE = 50, 34, 500
_READ_PER_PIXEL = 14  # the stored value, its float and the masks
_DRAWN_PER_FINE_PIXEL = 16  # the solver's draw, and the result's
_PARSED_PER_ROW, _PARSED_PER_CELL = 300, 100  # of a source list in text
#: The solver's grid, if the fine one allows it, has at least this many nodes across a FWHM.
_NODES_PER_FWHM = 1.8


def check_size(
    shape: tuple[int, int],
    oversampling: int,
    fwhm: float = math.inf,
    sources: int = 0,
    tile_size: int | None = 0,
    advice: str = "",
) -> None:
    """Refuse a job that is too large; with no PSF, sources or tiles yet, assume the cheapest.

    A ``tile_size`` of `None` is one fit of the whole frame.
    """
    height, width = shape
    smaller = "Fit a part of the frame with `region`"
    _check_pixels(shape, smaller)
    listed = f" and {sources:,} sources" if sources else ""
    _check_memory(
        needed_memory(shape, oversampling, fwhm, sources, tile_size),
        f"Fitting {width} x {height} pixels{listed} at oversampling {oversampling}",
        f"{smaller}{', or lower `oversampling`' if oversampling > 1 else ''}.{advice}",
    )


def check_reading(shape: tuple[int, int]) -> None:
    """Refuse to read more of a file than can be held."""
    (height, width), smaller = shape, "Read a part of the frame with `region`"
    _check_pixels(shape, smaller)
    work = f"Reading {width} x {height} pixels"
    _check_memory(height * width * _READ_PER_PIXEL, work, f"{smaller}.")


def check_draws(draws: int, shape: tuple[int, int], oversampling: int) -> None:
    """Refuse more draws than can be held: each has a background on the fine grid."""
    height, width = shape
    _check_memory(
        draws * height * width * oversampling**2 * _DRAWN_PER_FINE_PIXEL,
        f"Keeping {draws:,} draws of {width} x {height} pixels at oversampling {oversampling}",
        "Lower `draws`, or fit a part of the frame with `region`.",
    )


def check_source_count(count: int, cells: int = 0) -> None:
    """Refuse a list of sources that is too long, or text with too many cells to parse."""
    fewer = "Keep only those on the frame in `sources`, or fit it in parts."
    if count > MAX_SOURCES:
        raise InputError(f"{count:,} sources are more than the limit of {MAX_SOURCES:,}. {fewer}")
    if cells:
        needed = count * _PARSED_PER_ROW + cells * _PARSED_PER_CELL
        _check_memory(needed, f"Reading {count:,} sources from text", fewer)


def _check_pixels(shape: tuple[int, int], remedy: str) -> None:
    height, width = shape
    if height * width > MAX_PIXELS:
        raise InputError(
            f"{width} x {height} pixels are more than the limit of {MAX_PIXELS:,}. {remedy}."
        )


def _check_memory(needed: int, work: str, remedy: str) -> None:
    if needed > (available := available_memory()):
        raise InputError(
            f"{work} needs at least {needed / 1e9:.3g} GB of memory, but {available / 1e9:.3g} GB "
            f"is available. {remedy}"
        )


def needed_memory(
    shape: tuple[int, int], oversampling: int, fwhm: float, sources: int, tile_size: int | None
) -> int:
    """Return a low estimate of the fit's peak memory, in bytes."""
    if tile_size is not None:
        pixels, tile = shape[0] * shape[1], (min(shape[0], tile_size), min(shape[1], tile_size))
        kept = pixels * (_KEPT_PER_PIXEL + _KEPT_PER_FINE_PIXEL * oversampling**2)
        one_tile = needed_memory(
            tile, oversampling, fwhm, sources * math.prod(tile) // pixels, None
        )
        return kept + sources * _KEPT_PER_SOURCE + one_tile
    nodes = min(max(math.ceil(_NODES_PER_FWHM / fwhm), 1), oversampling)
    solving = _BYTES_PER_NODE * nodes**2
    # The peak comes either while solving or, later, while drawing the fine images.
    drawing = _BYTES_PER_FINE_PIXEL * oversampling**2
    per_pixel = _BYTES_PER_PIXEL + max(solving, drawing)
    return shape[0] * shape[1] * per_pixel + sources * _BYTES_PER_SOURCE
