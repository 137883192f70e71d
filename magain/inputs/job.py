"""A call's arguments, once they are parsed."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
from astropy.modeling import Model

from magain.inputs.affine import Affine
from magain.inputs.frame import Image
from magain.inputs.priors import select_given
from magain.inputs.psf import PSF
from magain.inputs.series import Series
from magain.inputs.settings import Options
from magain.inputs.sources import Sources, has_pixels
from magain.solver.problem import Array, Frame, Settings, Start


@dataclass(frozen=True)
class Observation:
    """One frame with its PSF."""

    image: Image
    psf: PSF
    #: The same, in the solver's terms: its values are the image's times ``factor``.
    frame: Frame
    #: The reference frame, with the unit and the exposure time of this frame's band.
    grid: Image
    factor: float = 1.0
    #: The flux scale by which that factor has been divided, and its relative error.
    scale: float = 1.0
    scale_error: float = 0.0
    #: Its place among the user's frames.
    index: int = 0
    notes: tuple[str, ...] = ()
    #: Whether its objects lie off those of the reference's band, and no pattern tells why.
    is_astray: bool = False

    @property
    def affine(self) -> Affine:
        """From the reference frame's pixels to this one's, before the fit."""
        return Affine(self.frame.matrix, self.frame.offset)


def unseen_pixels(observations: Sequence[Observation]) -> Array:
    """Mark the reference frame's pixels on which none of these frames has a usable one."""
    first = observations[0]
    is_reference = first.frame.band == 0  # which comes first in its band, and needs no look-up
    unseen = first.image.masked.copy() if is_reference else np.ones(first.grid.shape, bool)
    for each in observations[is_reference:]:
        y, x = np.nonzero(unseen)
        unseen[y, x] = each.affine.look_up(each.image.masked, np.column_stack([x, y]), beyond=True)
    return unseen


@dataclass(frozen=True)
class Scene:
    """The call's arguments on what the frames show, still unchecked."""

    sources: Any = None
    search: Any = False
    components: Any = None
    background: Any = "free"
    fit_offset: Any = True

    @property
    def uses_pixels(self) -> bool:
        """Whether another reference frame would give some position another meaning."""
        is_image = np.ndim(getattr(self.background, "data", self.background)) > 0
        return self.components is not None or is_image or has_pixels(self.sources)


@dataclass(frozen=True)
class Job:
    """What is to be fitted, on the grid of a reference frame."""

    options: Options
    sources: Sources
    settings: Settings
    start: Start
    notes: tuple[str, ...]
    #: The reference frame's pixels that are masked in every frame.
    unseen: Array = field(repr=False)
    #: Copies of the user's models, in the order of `Start.components`.
    components: tuple[Model, ...] = ()
    #: Set if the frame is fitted in tiles, each of which then makes its own first guess.
    tile_size: int | None = None

    def without_sources(self, flags: Array) -> Self:
        """Return the job less those of `Start.given` that have flags, which say why."""
        start, kept, all_flags = self.start, flags == 0, self.sources.flags.copy()
        all_flags[self.sources.usable] = flags
        return replace(
            self, sources=replace(self.sources, flags=all_flags), start=select_given(start, kept)
        )


@dataclass(frozen=True)
class Comparison:
    """The stars that tell each frame's transparency."""

    #: (n, 2), in the pixels of the whole reference frame.
    xy: Array
    #: (frames, n), in the user's order and the reference frame's unit; not divided by the
    #: transparency, and NaN where a star was not measured.
    flux: Array
    relative_error: Array
    #: (n,), the strings of `magain.calibration.stars`.
    status: Array
    #: (n,), each star's share in the transparency, and its relative scatter about it.
    weight: Array
    scatter: Array
    mag: Array | None = None
    names: Array | None = None


@dataclass(frozen=True)
class Campaign:
    """The frames of one band that can be fitted, and why the others cannot."""

    #: Its reference is the first frame of the band.
    series: Series
    #: The reference frame, and then the others in the user's order.
    observations: list[Observation]
    #: By the frame's index.
    skipped: dict[int, str]
    notes: tuple[str, ...]
    #: For each of the user's frames, as `magain.inputs.meta.time_and_site` gives them.
    times_and_sites: Array
    comparison: Comparison | None
    band: str = ""
    #: The bands after that of the reference frame.
    other_bands: tuple["Campaign", ...] = ()

    @property
    def all_observations(self) -> list[Observation]:
        """Those of all bands, band by band."""
        return [each for band in (self, *self.other_bands) for each in band.observations]

    @property
    def indices(self) -> list[int]:
        """Those of the band's frames, fitted or skipped."""
        return sorted([*self.skipped, *(each.index for each in self.observations)])
