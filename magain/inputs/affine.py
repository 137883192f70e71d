"""The linear map from the reference frame's pixels to another frame's."""

from typing import Any, NamedTuple, Self

import numpy as np

from magain.solver.problem import Array

_NEGLIGIBLE = 1e-3  # pixels


class Affine(NamedTuple):
    """An ``(x, y)`` position ``p`` goes to ``matrix @ p + offset``."""

    matrix: Array
    offset: Array

    @classmethod
    def shift(cls, by: Any = (0, 0)) -> Self:
        """Return a translation; by default, the identity."""
        return cls(np.eye(2), np.array(by, dtype=float))

    @classmethod
    def through(cls, points: Array, images: Array) -> Self:
        """Fit the map that takes ``(n, 2)`` points closest to their images."""
        centred = points - points.mean(axis=0)
        matrix = np.linalg.lstsq(centred, images - images.mean(axis=0), rcond=None)[0].T
        # Rounding errors should not hide from the solver that two grids are parallel.
        if np.abs(centred @ (matrix - np.rint(matrix)).T).max() < _NEGLIGIBLE:
            matrix = np.rint(matrix) + 0.0
        return cls(matrix, np.mean(images - points @ matrix.T, axis=0))

    def __call__(self, positions: Array) -> Array:
        """Carry positions, with x and y along the last axis."""
        return positions @ self.matrix.T + self.offset

    @property
    def zoom(self) -> float:
        """The number of the other frame's pixels along one of the reference frame."""
        return float(np.sqrt(abs(np.linalg.det(self.matrix))))

    def inverse(self) -> Self:
        """Return the map that leads back."""
        matrix = np.linalg.inv(self.matrix)
        return type(self)(matrix, -matrix @ self.offset)

    def then(self, second: Self) -> Self:
        """Return this map followed by a second."""
        return type(self)(second.matrix @ self.matrix, second(self.offset))

    def between_cutouts(self, start: Any, end: Any) -> Self:
        """Return the same map for cut-outs that begin at these pixels of the two frames."""
        return type(self)(self.matrix, self(np.asarray(start)) - end)

    def look_up(self, image: Array, positions: Array, beyond: Any) -> Array:
        """Return the pixels of ``image`` on which positions fall, and ``beyond`` where none is."""
        x, y = np.moveaxis(np.rint(self(positions)), -1, 0)
        height, width = image.shape
        column, row = x.clip(0, width - 1).astype(int), y.clip(0, height - 1).astype(int)
        return np.where((column == x) & (row == y), image[row, column], beyond)

    def footprint(self, shape: tuple[int, int], on: tuple[int, int]) -> tuple[Array, Array]:
        """Return the first ``(x, y)`` and the sides of the box that a frame covers on another."""
        corners = self(np.array([[0, 0], [0, 1], [1, 0], [1, 1]]) * shape[::-1] - 0.5)
        ends = np.ceil([corners.min(axis=0), corners.max(axis=0)])
        first, stop = np.clip(ends, 0, on[::-1]).astype(int)
        return first, stop - first


def pixel_centres(shape: tuple[int, ...]) -> Array:
    """Return the ``(x, y)`` of each pixel, along a last axis."""
    return np.moveaxis(np.indices(shape)[::-1], 0, -1)
