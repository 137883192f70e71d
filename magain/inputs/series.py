"""The arguments that have an entry for each frame, and what may change from frame to frame."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from numbers import Integral
from typing import Any, Self

import astropy.units as u
import numpy as np
from astropy.nddata import NDData

from magain.exceptions import InputError
from magain.inputs.arrays import as_floats
from magain.inputs.columns import boolean_column
from magain.solver.problem import Array


@dataclass(frozen=True)
class Variation:
    """Which fluxes may differ between the frames, which are in the user's order."""

    frame_count: int = 1
    by_default: bool = False
    fit_flux_scale: bool = False
    #: The sources' columns, if there are any: ``(n,)`` and ``(n, frames)``.
    variable: Array | None = None
    absent: Array | None = None

    def of_sources(self, count: int) -> tuple[Array, Array]:
        """Tell which of the given sources are variable, and where each is present."""
        return (
            np.full(count, self.by_default) if self.variable is None else self.variable,
            np.ones((count, self.frame_count), bool) if self.absent is None else ~self.absent,
        )


@dataclass(frozen=True)
class Series:
    """The user's frames, still unread, with what belongs to each."""

    frames: list[Any]
    psfs: list[Any]
    flux_scales: Array
    variation: Variation
    reference: int = 0
    #: Whether the user gave flux scales or asked for them, so that units need not convert.
    is_scaled: bool = False
    #: Whether the user passed a list, even of one, and so can choose another reference.
    is_list: bool = False

    @classmethod
    def of_one(cls, frame: Any, psf: Any) -> Self:
        """Wrap a single frame."""
        return cls([frame], [psf], np.ones(1), Variation())

    @property
    def count(self) -> int:
        """The number of frames, usable or not."""
        return len(self.frames)


def parse_series(
    frames: Any, psf: Any, reference: Any, flux_scale: Any, variable: bool, sources: Any
) -> Series:
    """Check that the arguments agree with the number of frames."""
    frames = _parse_frames(frames)
    count = len(frames)
    is_whole = isinstance(reference, Integral) and not isinstance(reference, bool)
    if not (is_whole and -count <= reference < count):
        raise InputError(
            f"`reference` must be the index of a frame, from 0 to {count - 1}, not {reference!r}."
        )
    fit = isinstance(flux_scale, str) and flux_scale == "fit"
    scales = np.ones(count) if fit or flux_scale is None else _parse_scales(flux_scale, frames)
    variation = Variation(
        count,
        variable,
        fit,
        boolean_column(sources, "variable"),
        boolean_column(sources, "absent", (count,), f"{count} booleans, one for each frame,"),
    )
    return Series(
        frames,
        _parse_psfs(psf, count),
        scales,
        variation,
        int(reference) % count,
        is_scaled=flux_scale is not None,
        is_list=True,
    )


def _parse_frames(frames: Any) -> list[Any]:
    is_one = isinstance(frames, NDData | str | Mapping) or getattr(frames, "ndim", None) == 2
    if is_one or not isinstance(frames, Iterable):
        raise InputError(
            f"`frames` must be a list of images, not a {type(frames).__name__}. "
            "For a single frame, pass [frame] or use MCSDeconvolver."
        )
    if not (frames := list(frames)):
        raise InputError("`frames` is empty. Pass at least one image.")
    if any(isinstance(frame, str | os.PathLike) for frame in frames):
        raise InputError("`frames` holds a file name. Read each first, with magain.read_frame.")
    return frames


def _parse_psfs(psf: Any, count: int) -> list[Any]:
    if isinstance(psf, list | tuple):
        # Nested lists of numbers are one image.
        is_list = not (psf and isinstance(psf[0], list | tuple | np.ndarray) and _is_row(psf[0]))
    else:
        is_list = isinstance(psf, np.ndarray) and psf.ndim == 3
    if not is_list:
        return [psf] * count
    if len(psf) != count:
        raise InputError(
            f"There are {len(psf)} PSFs for {count} frames. Give one for all, or a list with one "
            "for each frame, in which None has it measured."
        )
    return list(psf)


def _is_row(values: Any) -> bool:
    return len(values) > 0 and np.isscalar(values[0])


def _parse_scales(flux_scale: Any, frames: list[Any]) -> Array:
    wanted = f"None, 'fit' or {len(frames)} positive numbers, one for each frame"
    if isinstance(flux_scale, str) or getattr(flux_scale, "unit", None) not in (None, u.one):
        raise InputError(f"`flux_scale` must be {wanted}, not {flux_scale!r}.")
    scales = as_floats(flux_scale, "`flux_scale`")
    # NaN, as in an earlier result's table, leaves a frame out.
    if scales.shape != (len(frames),) or np.any((scales <= 0) | np.isinf(scales)):
        raise InputError(f"`flux_scale` must be {wanted}.")
    return scales
