"""What ``result.draws`` is."""

from dataclasses import dataclass

import astropy.units as u

from magain.solver.problem import Array


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class PosteriorDraws:
    """Scenes drawn from the posterior, along each array's first axis; see `~magain.MCSResult`."""

    x: Array
    y: Array
    flux: u.Quantity
    background: u.Quantity
    fluxes: u.Quantity | None = None

    def __len__(self) -> int:
        return len(self.background)

    def __repr__(self) -> str:
        return f"<PosteriorDraws draws={len(self)} sources={self.x.shape[1]}>"
