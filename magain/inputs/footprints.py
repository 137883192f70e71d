"""Which pixels of a frame lie around a position."""

import numpy as np

from magain.solver.problem import Array


def distance_outside(positions: Array, shape: tuple[int, int]) -> Array:
    """Return how far, in pixels, each ``(x, y)`` lies beyond the frame's edge; 0 inside."""
    beyond = positions - np.clip(positions, -0.5, np.array(shape[::-1]) - 0.5)
    return np.hypot(beyond[..., 0], beyond[..., 1])


def values_around(image: Array, positions: Array, radius: float) -> tuple[Array, Array]:
    """Return the pixels around each position, a row each, and which are within the radius.

    The values are NaN beyond the radius and beyond the frame's edge.
    """
    reach = int(radius + 0.5)
    offsets = np.arange(-reach, reach + 1)
    x, y = positions[:, 0, None], positions[:, 1, None]
    columns = np.rint(x).astype(int) + np.tile(offsets, len(offsets))
    rows = np.rint(y).astype(int) + np.repeat(offsets, len(offsets))
    within = np.hypot(columns - x, rows - y) <= radius
    height, width = image.shape
    present = within & (rows >= 0) & (rows < height) & (columns >= 0) & (columns < width)
    values = image[np.clip(rows, 0, height - 1), np.clip(columns, 0, width - 1)]
    return np.where(present, values, np.nan), within
