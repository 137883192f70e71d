"""The arguments that have an entry for each frame, and what may change from frame to frame."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Self

import astropy.units as u
import numpy as np
from astropy.nddata import NDData

from magain.exceptions import InputError
from magain.inputs.arrays import as_floats, is_whole
from magain.inputs.bands import Bands, parse_bands
from magain.inputs.columns import boolean_column
from magain.inputs.frame import Image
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
    #: Whether the next frame may stand in for a reference that cannot be used.
    reference_is_free: bool = False
    #: Whether comparison stars set the flux scales, and the user's list of them, still unchecked.
    by_stars: bool = False
    comparison: Any = None
    #: Turns a path among the frames into an image.
    read: Any = None
    bands: Bands | None = None

    @classmethod
    def of_one(cls, frame: Any, psf: Any) -> Self:
        """Wrap a single frame."""
        return cls([frame], [psf], np.ones(1), Variation())

    @property
    def count(self) -> int:
        """The number of frames, usable or not."""
        return len(self.frames)

    @property
    def needs_stars(self) -> bool:
        """Whether comparison stars are measured all over each frame."""
        return self.by_stars or self.comparison is not None

    @property
    def has_known_scales(self) -> bool:
        """Whether the user gave each frame's transparency."""
        is_open = self.by_stars or self.variation.fit_flux_scale
        return self.is_scaled and not is_open and self.count > 1

    @property
    def files(self) -> tuple[str, ...] | None:
        """The name of each frame's file, if any is a path."""
        names = tuple(os.fspath(each) if is_path(each) else "" for each in self.frames)
        return names if any(names) else None

    def band(self, index: int, image: Image) -> str:
        """Return the label of a frame's band, which is empty if there are no bands."""
        return self.bands.label(index, image.meta.filter) if self.bands else ""

    def label(self, index: int) -> str:
        """Name a frame for a message."""
        frame = self.frames[index]
        return f"Frame {index} ({os.fspath(frame)})" if is_path(frame) else f"Frame {index}"


def is_path(frame: Any) -> bool:
    """Tell a file's name from an image."""
    return isinstance(frame, str | os.PathLike)


def parse_series(
    frames: Any,
    psf: Any,
    reference: Any,
    flux_scale: Any,
    variable: bool,
    sources: Any,
    comparison: Any,
    read: Any,
    bands: Any,
    zero_points: Mapping[str, float | None],
) -> Series:
    """Check that the arguments agree with the number of frames."""
    frames = _parse_frames(frames)
    count = len(frames)
    if not (reference is None or (is_whole(reference) and -count <= reference < count)):
        raise InputError(
            f"`reference` must be the index of a frame, from 0 to {count - 1}, not {reference!r}."
        )
    if not callable(read):
        raise InputError(f"`read` must be a function of a path, such as read_frame, not {read!r}.")
    if flux_scale is None and comparison is not None:
        flux_scale = "stars"
    fit, stars = (isinstance(flux_scale, str) and flux_scale == how for how in ("fit", "stars"))
    if fit and comparison is not None:
        raise InputError("`comparison` has no use when `flux_scale` is fitted. Leave one out.")
    is_open = fit or stars or flux_scale is None
    scales = np.ones(count) if is_open else _parse_scales(flux_scale, frames)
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
        int(reference or 0) % count,
        is_scaled=flux_scale is not None,
        is_list=True,
        reference_is_free=reference is None and count > 1,
        by_stars=stars and (count > 1 or comparison is not None),
        comparison=comparison,
        read=read,
        bands=parse_bands(bands, count, zero_points),
    )


def _parse_frames(frames: Any) -> list[Any]:
    is_one = isinstance(frames, NDData | str | Mapping) or getattr(frames, "ndim", None) == 2
    if is_one or not isinstance(frames, Iterable):
        raise InputError(
            f"`frames` must be a list of images or paths, not a {type(frames).__name__}. "
            "For a single frame, pass [frame] or use MCSDeconvolver."
        )
    if not (frames := list(frames)):
        raise InputError("`frames` is empty. Pass at least one image.")
    return frames


def _parse_psfs(psf: Any, count: int) -> list[Any]:
    if isinstance(psf, Mapping):
        raise InputError(
            "`psf` must be one PSF, or a list with one for each frame, not a mapping. "
            "If each band has its PSF, pass [psf[band] for band in bands]."
        )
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
    wanted = f"None, 'stars', 'fit' or {len(frames)} positive numbers, one for each frame"
    if isinstance(flux_scale, str) or getattr(flux_scale, "unit", None) not in (None, u.one):
        raise InputError(f"`flux_scale` must be {wanted}, not {flux_scale!r}.")
    scales = as_floats(flux_scale, "`flux_scale`")
    # NaN, as in an earlier result's table, leaves a frame out.
    if scales.shape != (len(frames),) or np.any((scales <= 0) | np.isinf(scales)):
        raise InputError(f"`flux_scale` must be {wanted}.")
    return scales
