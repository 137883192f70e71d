"""Whether a frame is fitted in tiles, how large they are, and where finished ones are kept."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from magain.exceptions import InputError
from magain.inputs.arrays import is_whole
from magain.solver.problem import Frame, Settings, Start

_SMALLEST_TILE = 16
_WHOLE_SIDE = 450  # pixels: up to this, one fit costs less than overlaps and a calibration


def parse_tile_size(tile_size: Any) -> int | None:
    """Check the longest side that a tile's own part may have."""
    if tile_size is None:
        return None
    if not is_whole(tile_size) or tile_size < _SMALLEST_TILE:
        raise InputError(
            f"`tile_size` must be a whole number of pixels from {_SMALLEST_TILE} up, or None, "
            f"not {tile_size!r}."
        )
    return int(tile_size)


def parse_checkpoint(checkpoint: Any) -> Path | None:
    """Check the name of the folder for finished tiles, which need not exist yet."""
    if checkpoint is None:
        return None
    if not isinstance(checkpoint, str | os.PathLike) or not os.fspath(checkpoint):
        raise InputError(f"`checkpoint` must be the path of a folder, or None, not {checkpoint!r}.")
    folder = Path(checkpoint).expanduser()
    if folder.exists() and not folder.is_dir():
        raise InputError(f"The checkpoint '{folder}' is a file. Name a folder.")
    return folder


def widest_psf(frames: Sequence[Frame]) -> float:
    """Give the largest FWHM, in the first frame's pixels."""
    return float(max(each.psf.fwhm / each.zoom for each in frames))


def choose_tile_size(frames: Sequence[Frame], wanted: int | None) -> int | None:
    """Give the longest side of a tile's own part; `None` if the frame is better fitted whole."""
    if wanted is not None:
        return wanted if wanted < max(frames[0].data.shape) else None
    fwhm = widest_psf(frames)
    side = round(max(np.clip(100 * fwhm, 200, 512), 40 * fwhm))
    return side if frames[0].data.size > max(1.5 * side, _WHOLE_SIDE) ** 2 else None


def obstacle_to_tiling(frames: Sequence[Frame], settings: Settings, start: Start) -> str | None:
    """Name what ties all parts of the frame together, if anything does."""
    priors, rule, background = start.priors, settings.smoothing, settings.background
    obstacles = {
        "`components`": bool(start.components),
        "a flat background": isinstance(background, str) and background == "flat",
        "`draws`": settings.draws > 0,
        "smoothing='chi2'": settings.is_adaptive and rule == "chi2",
        "`fit_offset`": bool(
            priors and priors.fit_offset and np.isfinite(priors.position_sigma).any()
        ),
        "several bands": any(each.band for each in frames),
        "a PSF that is fitted with the scene": any(each.psf_is_guess for each in frames),
    }
    return next((name for name, holds in obstacles.items() if holds), None)
