"""The little that is kept of a frame's objects, to compare its depth with another of its band."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.spatial import KDTree

from magain.calibration.registration import Starfield
from magain.inputs.affine import Affine
from magain.solver.problem import Array

_ROOT_AREA = 1.5  # in FWHM: the noise of a star's flux over that of a pixel


@dataclass(frozen=True)
class Inventory:
    """Lengths are in the pixels of the reference's surroundings, and fluxes in the frame's unit."""

    xy: Array
    flux: Array
    fwhm: float
    #: That of a star's flux.
    noise: float
    #: To the frame's own pixels and, if it shows nothing, which of those are masked.
    affine: Affine
    masked: Array | None

    @classmethod
    def of(cls, field: Starfield, affine: Affine, fwhm: float) -> Self:
        """List the objects of a frame to which ``affine`` leads. ``fwhm`` is the reference's."""
        fwhm = max(fwhm, 2 / affine.zoom)
        noise = _ROOT_AREA * fwhm * affine.zoom * field.noise
        masked = None if len(field.xy) else field.image.masked
        return cls(affine.inverse()(field.xy), field.flux, fwhm, noise, affine, masked)

    def missing_signal(self, witness: Self) -> float:
        """If it shows nothing, give the brightest flux that it lacks over its noise; else 0."""
        if self.masked is None:
            return 0.0
        is_shown = ~self.affine.look_up(self.masked, witness.xy, beyond=True)
        return float(witness.flux[is_shown].max(initial=0) / self.noise)

    def flux_ratio(self, witness: Self) -> float:
        """Give the typical flux of its objects over their partners'; NaN if none has one."""
        distance, nearest = KDTree(witness.xy).query(self.xy)
        both = distance < self.fwhm
        ratios = self.flux[both] / witness.flux[nearest[both]]
        return float(np.median(ratios)) if both.any() else np.nan
