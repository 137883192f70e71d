"""Equal tiles, chosen from the frame and its PSF alone, and the weights that blend them."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple, Self

import numpy as np
from scipy import fft

from magain.calibration.stars import COSMIC_RAY, Stars
from magain.inputs.affine import Affine
from magain.inputs.footprints import distance_outside
from magain.inputs.tiles import widest_psf
from magain.solver.problem import Array, Frame, Profile

_OVERLAP = 4.0  # in FWHM, on each side
_LEAST_OVERLAP = 10  # pixels
_STRAY_LIGHT = 0.3  # of a pixel's noise: the most that a star left outside may put on a tile
_STAR_RADIUS = 1.5  # in FWHM


class Box(NamedTuple):
    """The pixels from ``first`` up to, but without, ``stop``; both are ``(x, y)``."""

    first: Array
    stop: Array

    @property
    def shape(self) -> tuple[int, int]:
        """Rows and columns."""
        width, height = np.maximum(self.stop - self.first, 0).tolist()
        return height, width

    def slices(self, zoom: int = 1) -> tuple[slice, slice]:
        """Index the box in an image with ``zoom`` values along a pixel."""
        (left, bottom), (right, top) = zoom * self.first, zoom * self.stop
        return slice(bottom, top), slice(left, right)

    def grown(self, by: int, shape: tuple[int, ...]) -> Self:
        """Add pixels on all sides, as far as an image of this shape has them."""
        return type(self)(np.maximum(self.first - by, 0), np.minimum(self.stop + by, shape[::-1]))

    def distance(self, xy: Array) -> Array:
        """Give how far each position lies outside."""
        return distance_outside(xy - self.first, self.shape)

    def on(self, frame: Frame) -> Self:
        """Return the box of a frame's pixels that covers this box of the first frame's."""
        affine = Affine(frame.matrix, frame.offset).between_cutouts(self.first, 0)
        first, sides = affine.footprint(self.shape, (frame.data.shape[0], frame.data.shape[1]))
        return type(self)(first, first + sides)


@dataclass(frozen=True)
class Layout:
    """Tiles, numbered row by row, whose cores share out the first frame's pixels."""

    shape: tuple[int, ...]
    #: The first pixel of each column of cores, and of each row; last comes the frame's side.
    edges: tuple[Array, Array]
    fwhm: float
    #: A tile is fitted with at least so many pixels around its core.
    overlap: int
    #: Neighbours' images are blended up to so many pixels from their border.
    blend: int
    #: Of each bright object: x, y, and how far its wings matter.
    glare: Array

    @classmethod
    def for_frames(cls, frames: Sequence[Frame], stars: Sequence[Stars], tile_size: int) -> Self:
        """Divide the first frame into cores with no side longer than ``tile_size``."""
        shape, fwhm = frames[0].data.shape, widest_psf(frames)
        overlap = max(round(_OVERLAP * fwhm), _LEAST_OVERLAP)
        # Beside its core, a tile's transform holds the overlaps, their widening and the padding.
        x, y = (_edges(side, tile_size, 2 * overlap + int(6 * fwhm)) for side in shape[::-1])
        narrowest = min(np.diff(edges).min() for edges in (x, y) if len(edges) > 2)
        glare = np.vstack(list(map(_glare, frames, stars)))
        return cls(shape, (x, y), fwhm, overlap, int(min(overlap, narrowest) // 2), glare)

    def __len__(self) -> int:
        return (len(self.edges[0]) - 1) * (len(self.edges[1]) - 1)

    def core(self, tile: int) -> Box:
        """Return the pixels that a tile owns."""
        (x, y), (row, column) = self.edges, divmod(tile, len(self.edges[0]) - 1)
        return Box(np.array([x[column], y[row]]), np.array([x[column + 1], y[row + 1]]))

    def zone(self, tile: int) -> Box:
        """Return the pixels to which a tile's images contribute."""
        return self.core(tile).grown(self.blend, self.shape)

    def owner(self, xy: Array) -> Array:
        """Give the tile in whose core each position lies, or the nearest."""
        column, row = (
            np.searchsorted(edges[1:-1] - 0.5, along, side="right")
            for edges, along in zip(self.edges, xy.T, strict=True)
        )
        return row * (len(self.edges[0]) - 1) + column

    def weight(self, tile: int, axis: int, at: Array) -> Array:
        """Give a tile's share at these x or y; all tiles' products of the two add up to 1."""
        core, weight = self.core(tile), np.ones(at.shape)
        if core.first[axis] > 0:
            weight *= _smooth_step((at + 0.5 - core.first[axis]) / self.blend)
        if core.stop[axis] < self.edges[axis][-1]:
            weight *= _smooth_step((core.stop[axis] - 0.5 - at) / self.blend)
        return weight

    def window(self, tile: int) -> Box:
        """Return the pixels to fit: the overlap widens to take in stars whose wings reach in."""
        core, radius = self.core(tile), _STAR_RADIUS * self.fwhm
        first, stop = core.grown(self.overlap, self.shape)
        xy = self.glare[core.distance(self.glare[:, :2]) < self.glare[:, 2], :2]
        first = np.vstack([first, np.floor(xy - radius)]).min(axis=0).astype(int)
        stop = np.vstack([stop, np.ceil(xy + radius) + 1]).max(axis=0).astype(int)
        return Box(first, stop).grown(0, self.shape)


def _edges(side: int, longest: int, extra: int) -> Array:
    def cut(count: int) -> Array:
        return np.arange(count + 1) * side // count

    def cost(edges: Array) -> int:
        return sum(fft.next_fast_len(int(b - a + extra) // 2, True) for a, b in pairwise(edges))

    fewest = -(-side // longest)
    counts = range(fewest, fewest + 2 + fewest // 5) if fewest > 1 else [1]
    return min(map(cut, counts), key=cost)


def _smooth_step(t: Array) -> Array:
    t = np.clip(t, -1, 1)
    return 0.5 + 0.75 * t - 0.25 * t**3


def _glare(frame: Frame, stars: Stars) -> Array:
    is_light = stars.status != COSMIC_RAY
    reach = np.sum(stars.signal[is_light, None] * _wings(frame.psf) > _STRAY_LIGHT, axis=1)
    xy = Affine(frame.matrix, frame.offset).inverse()(stars.xy[is_light].reshape(-1, 2))
    return np.c_[xy, reach / frame.zoom]


def _wings(psf: Profile) -> Array:
    """Give the PSF's greatest value at or beyond each whole radius, relative to its peak."""
    samples = psf.samples[:: psf.oversampling, :: psf.oversampling]
    radius = np.hypot(*(np.indices(samples.shape) - psf.radius)).astype(int)
    rings = np.zeros(radius.max() + 2)
    np.maximum.at(rings, radius.ravel(), samples.ravel())
    return np.maximum.accumulate(rings[::-1])[::-1] / samples.max()
