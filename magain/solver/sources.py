"""The point sources while they are being fitted."""

from dataclasses import dataclass, fields
from typing import Self

import numpy as np

from .problem import Array


@dataclass
class Sources:
    """Parallel arrays, a row for each source."""

    xy: Array
    flux: Array
    #: The user's sources, which the search never drops.
    given: Array
    #: Where each began; a given source is loosely tied there.
    start: Array
    #: The longest step that each may take next, and the step it took last.
    reach: Array
    move: Array

    @classmethod
    def at(cls, xy: Array, flux: Array | float, reach: float, given: bool = False) -> Self:
        """Start new sources."""
        count = len(xy)
        return cls(
            xy=np.array(xy, float).reshape(count, 2),
            flux=np.zeros(count) + flux,
            given=np.full(count, given),
            start=np.array(xy, float).reshape(count, 2),
            reach=np.full(count, reach),
            move=np.zeros((count, 2)),
        )

    def __len__(self) -> int:
        return len(self.xy)

    def __getitem__(self, rows: Array) -> Self:
        return type(self)(*(getattr(self, field.name)[rows] for field in fields(self)))

    def __add__(self, other: Self) -> Self:
        pairs = ((getattr(self, field.name), getattr(other, field.name)) for field in fields(self))
        return type(self)(*map(np.concatenate, pairs))
