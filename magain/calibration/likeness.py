"""A quick look at whether two frames show the same things in the same places."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from astropy.nddata import block_reduce
from scipy import ndimage
from scipy.spatial import KDTree

from magain.calibration.stars import COSMIC_RAY, find_stars
from magain.inputs.affine import Affine
from magain.inputs.frame import Image
from magain.solver.problem import Array

_BINNED_FWHM = 2.5  # pixels
_CLEAR = 3.0  # a peak, in a pixel's noise
_LEAST_MATCH = 0.6  # of the most objects that match at any shift


@dataclass(frozen=True)
class Features:
    """A frame's stars and galaxies, the highest first."""

    xy: Array
    #: Rough fluxes and a pixel's noise, in the frame's unit.
    flux: Array
    noise: float

    @classmethod
    def of(cls, image: Image, fwhm: float) -> Self:
        """Look for them in an image whose stars are at least about this wide."""
        side = max(min(int(fwhm / _BINNED_FWHM), min(image.shape) // 8), 1)
        found = find_stars(block_reduce(image.data, side), block_reduce(image.variance, side))
        # Stars are sharper than the rest, too, if a galaxy is the clearest object.
        is_ray = (found.status == COSMIC_RAY) & (found.fwhm < 2 * found.binning)
        real = ~is_ray & (found.signal > _CLEAR)
        noise = float(np.sqrt(np.median(image.variance[~image.masked])))
        return cls(side * found.xy[real] + (side - 1) / 2, side * noise * found.flux[real], noise)

    @property
    def any(self) -> bool:
        """Whether there is more than noise."""
        return len(self.xy) > 0

    def moved(self, affine: Affine) -> Self:
        """Return these features on the pixels to which ``affine`` leads."""
        return replace(self, xy=affine(self.xy))

    def flux_over(self, other: Self, tolerance: float) -> float:
        """Return the typical ratio of the fluxes that both show in the same place, or NaN."""
        distance, nearest = KDTree(other.xy).query(self.xy)
        both = distance < tolerance
        return (
            float(np.median(self.flux[both] / other.flux[nearest[both]])) if both.any() else np.nan
        )

    def lines_up(self, other: Self, tolerance: float) -> bool:
        """Tell whether no shift beyond ``tolerance`` pixels makes many more of them match."""
        steps = np.rint(1.5 * (self.xy[:, None] - other.xy).reshape(-1, 2) / tolerance).astype(int)
        zero = -steps.min(axis=0, initial=0)
        votes = np.zeros(steps.max(axis=0, initial=0) + zero + 1, np.float32)
        np.add.at(votes, tuple((steps + zero).T), 1)
        matches = ndimage.uniform_filter(votes, 3, mode="constant")
        return bool(matches[tuple(zero)] > _LEAST_MATCH * matches.max())
