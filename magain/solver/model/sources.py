"""The point sources and the galaxies while they are being fitted."""

from dataclasses import dataclass, fields
from typing import Self

import numpy as np

from magain.solver.problem import Array


@dataclass
class Sources:
    """Parallel arrays, a row for each source."""

    xy: Array
    #: A column for each frame: the flux, and whether it may be other than zero.
    fluxes: Array
    present: Array
    is_galaxy: Array
    #: A galaxy's four numbers (see `galaxy`), or a star's own stretch and a zero.
    shape: Array
    #: Whether the flux is free in each frame.
    variable: Array
    #: The user's sources, which the search never drops.
    given: Array
    #: Where each began, and the precision in x and in y of the prior that ties it there.
    start: Array
    tether: Array
    #: Whether that place moves with the offset between the user's catalogue and the frame.
    anchored: Array
    #: The mean and the precision of a prior on the flux.
    known_flux: Array
    flux_precision: Array
    #: The square of the relative error by which it fits worse than stars do.
    misfit: Array
    #: For each band, the variance that rival fits add to its flux.
    dispute: Array
    #: `CloseCall` bits, and the weight of its pixels from which the search tries it again.
    close_calls: Array
    retry_weight: Array
    #: The share of the longest step that it may take next, and the move that it made last.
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
