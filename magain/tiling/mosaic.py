"""The tiles' images, blended into whole ones as they arrive."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from magain.calibration.large_frame import Calibration
from magain.inputs.affine import Affine, pixel_centres
from magain.solver.problem import Array, Frame, FrameSolution, Profile, Solution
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

    def add_failed(self, tile: int) -> None:
        """Leave a tile's area NaN."""
        self._add(tile, [np.nan] * len(_FINE_IMAGES))

    def add_blank(self, tile: int) -> None:
        """Give a tile with no data the others' typical level, and an infinite error."""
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
    """One frame's model, outliers, sky and registration."""

    def __init__(self, layout: Layout, frame: Frame) -> None:
        self._layout, self._frame = layout, frame
        self._model = _Blend(frame.data.shape)
        self._outliers = np.zeros(frame.data.shape, bool)
        self._skies: list[float] = []
        #: By tile: its corners, where its fit put them on this frame, and how much that counts.
        self._anchors: dict[int, tuple[Array, Array, float]] = {}

    def add(self, tile: int, window: Box, box: Box, fit: FrameSolution, merit: float) -> None:
        """Blend in a fit of the pixels ``box``, which cover ``window`` of the first frame."""
        x, y = self._weights(tile, box)
        self._model.add(tile, box.slices(), fit.model, x, y)
        self._outliers[box.slices()] |= fit.outliers & (x * y >= 0.25)
        self._skies.append(fit.sky)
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
        model, variance, affine = self._model.finish(), self._frame.variance, self._registration()
        if known.scale != 1:
            model, variance = model * known.scale, variance * known.scale**2
        return FrameSolution(
            model=model,
            variance=variance,
            psf=known.psf,
            psf_stretch=known.psf_stretch,
            psf_error=known.psf_error,
            noise_factor=known.noise_factor,
            outliers=self._outliers,
            psf_grid=known.psf_grid,
            psf_is_corrected=known.psf_is_corrected,
            psf_stretch_error=np.zeros(3),
            matrix=affine.matrix,
            offset=affine.offset,
            sky=float(np.median(self._skies or [np.nan])) * known.scale,
            scale=known.scale,
            scale_error=known.scale_error,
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
    nothing = np.empty((0, 0))
    frames = tuple(
        replace(each, variance=nothing, psf=Profile(nothing, 1), psf_grid=None)
        for each in solution.frames
    )
    return replace(solution, frames=frames)
