"""The tiles' images, blended into whole ones as they arrive."""

from collections.abc import Sequence
from dataclasses import astuple, replace
from typing import Any

import numpy as np

from magain.inputs.affine import Affine, pixel_centres
from magain.solver.problem import Array, Frame, FrameSolution, NoiseLevels, Profile, Solution
from magain.tiling.calibration import Calibration
from magain.tiling.layout import Box, Layout
from magain.tiling.pieces import Cut

_FINE_IMAGES = "background", "points", "smoothing", "background_error"


class _Blend:
    """A weighted sum of tiles that comes out the same, to the last bit, in any order."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self._image = np.zeros(shape)
        self._corners: dict[int, tuple[tuple[Array, ...], Array]] = {}

    def add(
        self, tile: int, where: tuple[slice, slice], values: Array | float, x: Array, y: Array
    ) -> None:
        """Add values with the weights ``x * y``."""
        weight = x * y
        share = np.where(weight > 0, values, 0.0) * weight
        # Two terms commute, but where four tiles meet their order matters.
        rows, columns = np.nonzero((x < 1) & (y < 1) & (weight > 0))
        self._corners[tile] = (
            (rows + where[0].start, columns + where[1].start),
            share[rows, columns],
        )
        share[rows, columns] = 0
        self._image[where] += share

    def finish(self) -> Array:
        while self._corners:
            where, share = self._corners.pop(min(self._corners))
            self._image[where] += share
        return self._image


class FineMosaic:
    """The images on the fine grid."""

    def __init__(self, layout: Layout, oversampling: int) -> None:
        self._layout, self._zoom = layout, oversampling
        shape = tuple(oversampling * side for side in layout.shape)
        self._blends = {name: _Blend(shape) for name in _FINE_IMAGES}
        self._blank: list[int] = []
        self._levels: list[tuple[float, float]] = []

    def add(self, tile: int, cut: Cut, solution: Solution) -> None:
        """Blend a fitted tile in."""
        zone, first = self._layout.zone(tile), cut.window.first
        inner = Box(zone.first - first, zone.stop - first).slices(self._zoom)
        images = [getattr(solution, name) for name in _FINE_IMAGES]
        self._add(tile, [np.nan if each is None else each[inner] for each in images])
        sky, smoothing = (float(np.median(each[::8, ::8])) for each in images[::2])
        self._levels.append((sky, smoothing))

    def add_unfitted(self, tile: int, failed: bool) -> None:
        """Leave a failed tile NaN. One with no data gets the typical level, and no finite error."""
        if failed:
            self._add(tile, [np.nan] * len(_FINE_IMAGES))
        else:
            self._blank.append(tile)

    def finish(self) -> dict[str, Array]:
        """Return the images by their names in `Solution`."""
        sky, smoothing = np.median(self._levels, axis=0)
        for tile in self._blank:
            self._add(tile, [sky, 0.0, smoothing, np.inf])
        return {name: blend.finish() for name, blend in self._blends.items()}

    def _add(self, tile: int, images: Sequence[Array | float]) -> None:
        where = self._layout.zone(tile).slices(self._zoom)
        x, y = (
            self._layout.weight(tile, axis, (np.r_[along] + 0.5) / self._zoom - 0.5)
            for axis, along in enumerate(where[::-1])
        )
        for blend, values in zip(self._blends.values(), images, strict=True):
            blend.add(tile, where, values, x, y[:, None])


class FrameMosaic:
    """One frame's model, variance, unused pixels, sky and registration."""

    def __init__(self, layout: Layout, frame: Frame) -> None:
        self._layout, self._frame = layout, frame
        self._model, self._added_variance = _Blend(frame.data.shape), _Blend(frame.data.shape)
        self._outliers, self._saturated = np.zeros((2, *frame.data.shape), bool)
        #: Of each tile: its sky, its PSF's radius of normalisation, and its noise levels.
        self._levels: list[tuple[float, ...]] = []
        #: By tile: its corners, where its fit put them on this frame, and how much that counts.
        self._anchors: dict[int, tuple[Array, Array, float]] = {}

    def add(self, tile: int, window: Box, box: Box, fit: FrameSolution, merit: float) -> None:
        """Blend in a fit of the pixels ``box``, which cover ``window`` of the first frame."""
        x, y = self._weights(tile, box)
        self._model.add(tile, box.slices(), fit.model, x, y)
        stated = self._frame.variance[box.slices()]
        valid = np.isfinite(stated) & np.isfinite(fit.variance)
        added = np.subtract(fit.variance, stated, out=np.zeros(box.shape), where=valid)
        self._added_variance.add(tile, box.slices(), added, x, y)
        self._outliers[box.slices()] |= fit.outliers & valid & (x * y >= 0.25)
        self._saturated[box.slices()] |= fit.saturated & valid & (x * y >= 0.25)
        self._levels.append((fit.sky, fit.normalization_radius, *astuple(fit.noise)))
        corners = np.array([[0, 0], [0, 1], [1, 0], [1, 1]]) * window.shape[::-1]
        landed = Affine(fit.matrix, fit.offset)(corners) + box.first
        self._anchors[tile] = corners + window.first, landed, merit

    def add_unfitted(self, tile: int, failed: bool) -> None:
        """Fill a tile in which this frame has next to no data, or which failed."""
        box = self._layout.zone(tile).on(self._frame)
        values = np.nan if failed else self._frame.data[box.slices()]
        self._model.add(tile, box.slices(), values, *self._weights(tile, box))

    def finish(self, known: Calibration) -> FrameSolution:
        """Return the frame's part of the solution, no longer divided by its flux scale."""
        frame, affine, scale = self._frame, self._registration(), known.scale
        model, variance = self._model.finish(), self._added_variance.finish()
        model *= scale
        variance += frame.variance
        variance *= scale**2
        sky, radius, *noise = np.median(self._levels or [(np.nan, np.nan)], axis=0).tolist()
        own: dict[str, Any] = {
            "model": model,
            "variance": variance,
            "outliers": self._outliers,
            "saturated": self._saturated,
            "matrix": affine.matrix,
            "offset": affine.offset,
            "sky": sky * scale,
            "scale": scale,
            "scale_error": known.scale_error,
        }
        if known.measured:
            return replace(known.measured.fit, **own)
        return FrameSolution(
            **own,
            psf=frame.psf,
            psf_grid=frame.psf_grid,
            psf_stretch=np.zeros(3),
            psf_correction=0.0,
            width_error=0.0,
            normalization_radius=radius,
            noise=NoiseLevels(*noise),
        )

    def _weights(self, tile: int, box: Box) -> tuple[Array, Array]:
        back = Affine(self._frame.matrix, self._frame.offset).inverse()
        xy = back(pixel_centres(box.shape) + box.first)
        return self._layout.weight(tile, 0, xy[..., 0]), self._layout.weight(tile, 1, xy[..., 1])

    def _registration(self) -> Affine:
        """Fit one linear map to those of the tiles."""
        given = Affine(self._frame.matrix, self._frame.offset)
        if not self._anchors:
            return given
        anchors = [self._anchors[tile] for tile in sorted(self._anchors)]
        points, landed, merits = (np.array(each) for each in zip(*anchors, strict=True))
        points, weight = points.reshape(-1, 2), np.sqrt(merits.repeat(4))[:, None]
        design = np.column_stack([points, np.ones(len(points))])
        moves = landed.reshape(-1, 2) - given(points)
        change = np.linalg.lstsq(weight * design, weight * moves, rcond=None)[0]
        return Affine(given.matrix + change[:2].T, given.offset + change[2])


def without_shared(solution: Solution) -> Solution:
    """Drop what a tile only repeats of its frames, before it is sent back or saved."""
    nothing = Profile(np.empty((0, 0)), 1)
    frames = tuple(replace(each, psf=nothing, psf_grid=None) for each in solution.frames)
    return replace(solution, frames=frames)
