"""What is kept of the reference frame, to place the others on it."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from magain.calibration.placement import Placement, Reference
from magain.inputs.affine import Affine
from magain.inputs.footprints import distance_outside
from magain.inputs.frame import Image, crop_image
from magain.inputs.sky import SkyMapping
from magain.solver.problem import Array

_REGISTERED_SIDE = 1024  # pixels


@dataclass(frozen=True)
class Field:
    """The fitted area of the reference frame."""

    image: Image
    #: That of the whole frame.
    sky: SkyMapping | None
    #: Whether a part of the frame is fitted, rather than all of it.
    is_part: bool

    def locate(self, placed: Placement, xy: Array) -> Array:
        """Carry pixels of a frame's surroundings to those of the whole reference frame."""
        wide, image = placed.surroundings, self.image
        to_wide = placed.affine.between_cutouts(
            np.negative(image.origin), np.subtract(wide.origin, placed.image.origin)
        )
        linear = to_wide.inverse()(xy)
        if self.sky is None or wide.sky is None or not len(xy):
            return linear
        # Only the WCS know the distortion far away, but the registration overrules them nearby.
        corners = image.origin + np.array([[0, 0], [0, 1], [1, 0], [1, 1]]) * image.shape[::-1]
        bent = self.sky.to_pixels(wide.wcs.pixel_to_world(*np.r_[to_wide(corners), xy].T))
        if np.isnan(bent[:4]).any():
            return linear
        bent = Affine.through(bent[:4], corners)(bent[4:])
        return np.where(np.isnan(bent), linear, bent)

    def is_apart(self, xy: Array) -> Array:
        """Tell which of these pixels may hold a comparison star: none of the target's."""
        return (distance_outside(xy - self.image.origin, self.image.shape) > 0) | (not self.is_part)


def keep_for_registration(placed: Placement, left_out: Array, fwhm: float) -> Reference:
    """Keep no more of the surroundings than it takes to recognise the field, but all stars."""
    image, wide, stars = placed.image, placed.surroundings, placed.stars
    assert stars is not None
    sides = np.minimum(np.maximum(image.shape, _REGISTERED_SIDE), wide.shape)
    if tuple(sides) != wide.shape:
        first = np.subtract(image.origin, wide.origin)[::-1] - (sides - image.shape) // 2
        first = np.clip(first, 0, wide.shape - sides)
        window: Any = tuple(slice(int(a), int(a + n)) for a, n in zip(first, sides, strict=True))
        wide = crop_image(wide, window, np.zeros(sides, bool))
        stars = replace(stars, xy=stars.xy - first[::-1])
    return Reference(image, wide, left_out, fwhm, stars, placed.affine)
