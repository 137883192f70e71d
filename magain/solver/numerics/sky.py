"""A rough sky, from blocks of pixels."""

import numpy as np

from magain.solver.problem import Array


def rough_sky(data: Array, valid: Array, side: int) -> Array:
    """Interpolate between a low quantile of each block with about this side."""
    counts = np.maximum(np.array(data.shape) // side, 1)
    (rows, columns), (height, width) = counts, np.array(data.shape) // counts
    blocks = np.where(valid, data, np.inf)[: rows * height, : columns * width]
    blocks = np.sort(
        blocks.reshape(rows, height, columns, width).swapaxes(1, 2).reshape(rows, columns, -1)
    )
    sizes = np.isfinite(blocks).sum(axis=2)
    levels = np.take_along_axis(blocks, (0.45 * sizes[..., None]).astype(int), 2)[..., 0]
    is_known = sizes >= 0.1 * sizes.max()
    levels[~is_known] = np.median(levels[is_known])
    along_y, along_x = (
        np.array(
            [
                np.interp(np.arange(length), (np.arange(count) + 0.5) * step - 0.5, unit)
                for unit in np.eye(count)
            ]
        )
        for length, count, step in zip(data.shape, counts, (height, width), strict=True)
    )
    return along_y.T @ levels @ along_x
