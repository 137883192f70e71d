"""Pixels that are hot throughout a series: they ignore the sky's drift, or no star is so sharp."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from magain.calibration.stars import (
    USED,
    Stars,
    least_share,
    neighbours_share,
    peaks_above,
    pixel_of,
)
from magain.inputs.affine import Affine
from magain.inputs.frame import Image
from magain.solver.problem import Array

_SIGNIFICANCE = 4.0
_MOST_SPIKES = 20_000
_LEAST_FRAMES = 3
_WANDER = 2.0  # pixels, between the peaks of one star
_BLOCK = np.ones((3, 3), np.int16)


@dataclass(frozen=True)
class Spikes:
    """A frame's pixels that stand above their neighbours, be they hot or the peaks of stars."""

    #: In the whole frame.
    xy: Array
    #: Whether each is sharper than any star.
    is_sharp: Array


def find_spikes(image: Image, stars: Stars, fwhm: float) -> Spikes:
    """Find the little that must be kept of a frame with these stars, and a PSF of this FWHM."""
    data, noise = image.data.astype(np.float32), np.sqrt(image.variance, dtype=np.float32)
    height = (data - ndimage.uniform_filter(data, 3)) / noise
    y, x = (each[:_MOST_SPIKES] for each in peaks_above(height, _SIGNIFICANCE))
    # A trailed star is sharper across than its FWHM tells. Squaring narrows it by 30%.
    shown = neighbours_share(data, *pixel_of(stars.xy[stars.status == USED][:50], data.shape))
    limit = min(least_share(fwhm), float(np.percentile(shown, 25)) ** 2) if len(shown) else 0
    is_sharp = neighbours_share(data, y, x) + 0.5 / height[y, x] < limit
    return Spikes((np.column_stack([x, y]) + image.origin).astype(np.int32), is_sharp)


def hot_pixels(
    spikes: Sequence[Spikes], images: Sequence[Image], affines: Sequence[Affine]
) -> list[Array]:
    """Give a mask for each frame's cut-out, to which its affine leads from the reference's."""
    if len(images) < _LEAST_FRAMES:
        return [np.zeros(image.shape, bool) for image in images]
    xy = np.concatenate([each.xy for each in spikes])
    on_sky = np.concatenate(
        [
            affine.inverse()(each.xy - image.origin)
            for each, image, affine in zip(spikes, images, affines, strict=True)
        ]
    )
    first = np.min([image.origin for image in images], axis=0)
    sides = np.max([np.add(image.origin, image.shape[::-1]) for image in images], axis=0) - first
    inside = np.all((xy >= first) & (xy < first + sides), axis=1)

    is_sharp = np.concatenate([each.is_sharp for each in spikes])[inside]
    pixels = (xy[inside] - first) @ [1, sides[0]]

    def count(weights: Array | None = None) -> Array:
        return np.bincount(pixels, weights, sides.prod()).reshape(sides[::-1])

    seen, sharp = count(), count(is_sharp)
    enough = max(len(images) / 2, _LEAST_FRAMES)
    # A star is seen at its place on the sky at least as often as on one pixel.
    reach = _WANDER / min(affine.zoom for affine in affines)
    again = KDTree(on_sky).query_ball_point(on_sky[inside], reach, return_length=True)
    is_fixed = (seen >= enough) & (count(again) < 0.75 * seen**2) | (sharp >= enough)
    # In frames that have been resampled, a hot pixel is spread out, and moves a little.
    near = ndimage.convolve(sharp, _BLOCK, mode="constant")
    wanders = (near >= enough) & (ndimage.maximum_filter(sharp, 3) < 0.75 * near)
    wanders = ndimage.maximum_filter(wanders, 3)

    masks = []
    for each, image in zip(spikes, images, strict=True):
        (left, bottom), (height, width) = image.origin - first, image.shape
        part = np.s_[bottom : bottom + height, left : left + width]
        own = each.xy[each.is_sharp] - image.origin
        x, y = own[np.all((own >= 0) & (own < (width, height)), axis=1)].T
        spread = np.zeros(image.shape, bool)
        spread[y, x] = wanders[part][y, x]
        masks.append(is_fixed[part] | ndimage.maximum_filter(spread, 3))
    return masks
