"""The point sources while they are being fitted."""

from dataclasses import dataclass, fields
from typing import Self

import numpy as np

from .problem import Array


@dataclass
class Sources:
    """Parallel arrays, a row for each source."""

    xy: Array
    #: A column for each frame: the flux, and whether it may be other than zero.
    fluxes: Array
    present: Array
    #: Whether the flux is free in each frame.
    variable: Array
    #: The user's sources, which the search never drops.
    given: Array
    #: Where each began; a given source is loosely tied there.
    start: Array
    #: The longest step that each may take next, and the step it took last.
    reach: Array
    move: Array

    @property
    def flux(self) -> Array:
        """The mean flux over the frames where each is present."""
        return self.fluxes.sum(axis=1) / np.maximum(self.present.sum(axis=1), 1)

    def __len__(self) -> int:
        return len(self.xy)

    def __getitem__(self, rows: Array) -> Self:
        return type(self)(*(getattr(self, field.name)[rows] for field in fields(self)))

    def __add__(self, other: Self) -> Self:
        pairs = ((getattr(self, field.name), getattr(other, field.name)) for field in fields(self))
        return type(self)(*map(np.concatenate, pairs))
