"""From periodic grids of spline coefficients to the pixels of a stack of frames, and back."""

import numpy as np

from magain.solver.numerics.compiled import FALSE, Index, kernel
from magain.solver.numerics.fours import load, multiply_add, store
from magain.solver.numerics.splines import (
    ACROSS,
    BATCH,
    LEFT,
    LOW,
    WEIGHTS,
    WORK,
    add_columns,
    blend_rows,
    locate,
    spline_weights,
    weigh_rows,
)  # fmt: skip
from magain.solver.problem import Array

_ROWS = 12  # so many go together through a pass along x, and share its taps
_SKEW = 0.02  # nodes: a frame that is turned by less, from edge to edge, counts as aligned


@kernel
def resample(nodes: Array, maps: Array, pixels: Array, transposed: bool) -> None:
    """Add each grid's spline to its frame's pixels, or apply the transpose of that.

    Pixel ``(j, i)`` of frame ``f`` lies on the node ``maps[f] @ (j, i, 1)``.
    """
    for f in range(len(maps)):
        height, width = pixels[f].shape
        if max(abs(maps[f, 0, 1]) * height, abs(maps[f, 1, 0]) * width) < _SKEW:
            _aligned(nodes[f], maps[f], pixels[f], transposed)
        else:
            _oblique(nodes[f], maps[f], pixels[f], transposed)


@kernel
def _axis(first: float, step: float, count: int, period: int) -> tuple[Array, Array]:
    taps, weights = np.empty((count, 4), np.uint64), np.empty((count, 4), np.float32)
    for n in range(count):
        where = first + step * n
        values = spline_weights(where - np.floor(where))
        for tap in range(4):
            taps[n, tap], weights[n, tap] = (int(np.floor(where)) - 1 + tap) % period, values[tap]
    return taps, weights


@kernel
def _aligned(nodes: Array, place: Array, pixels: Array, transposed: bool) -> None:
    (height, width), (rows, columns) = pixels.shape, nodes.shape
    kx, wx = _axis(place[0, 2] + place[0, 1] * height / 2, place[0, 0], width, columns)
    ky, wy = _axis(place[1, 2] + place[1, 0] * width / 2, place[1, 1], height, rows)
    between = np.zeros((rows, width), nodes.dtype)
    if not transposed:
        _along_rows(nodes, kx, wx, between, transposed)
    for i in range(height):
        for tap in range(4):
            source, target, weight = between[ky[i, tap]], pixels[i], wy[i, tap]
            if transposed:
                source, target = target, source
            for j in range(width):
                target[j] += weight * source[j]
    if transposed:
        _along_rows(nodes, kx, wx, between, transposed)


@kernel
def _along_rows(nodes: Array, taps: Array, weights: Array, out: Array, transposed: bool) -> None:
    for first in range(0, len(nodes), _ROWS):
        for j in range(len(taps)):
            a, b, c, d = taps[j, 0], taps[j, 1], taps[j, 2], taps[j, 3]
            p, q, r, s = weights[j, 0], weights[j, 1], weights[j, 2], weights[j, 3]
            for i in range(Index(first), Index(min(first + _ROWS, len(nodes)))):
                if transposed:
                    value = out[i, j]
                    nodes[i, a] += p * value
                    nodes[i, b] += q * value
                    nodes[i, c] += r * value
                    nodes[i, d] += s * value
                else:
                    out[i, j] = (
                        p * nodes[i, a] + q * nodes[i, b] + r * nodes[i, c] + s * nodes[i, d]
                    )


@kernel
def _oblique(nodes: Array, place: Array, pixels: Array, transposed: bool) -> None:
    height, width = np.float32(nodes.shape[0]), np.float32(nodes.shape[1])
    padded, flat = np.zeros((len(nodes) + 3, nodes.shape[1] + 3), np.float32), pixels.reshape(-1)
    work, columns = np.empty(WORK, np.float32), np.empty(4 * BATCH, np.float32)
    starts, side, half = np.empty(BATCH, np.int32), padded.shape[1], np.float32(0.5)
    if not transposed:
        _wrap(nodes, padded, transposed)
    for first in range(0, len(flat), BATCH):
        batch = flat[first : first + BATCH]
        locate(place, pixels.shape[1], first, work)
        weigh_rows(work, FALSE)
        for n in range(BATCH):
            x, y = work[LEFT + n] - half, work[LOW + n] - half
            x, y = x - width * np.floor(x / width), y - height * np.floor(y / height)
            starts[n] = np.int32(y) * side + np.int32(x)
        if not transposed:
            columns[:] = 0
            blend_rows(padded, 1.0, starts[: len(batch)], work, columns)
            add_columns(columns, work, transposed, 1.0, batch)
            continue
        for n in range(len(batch)):
            weights, value = spline_weights(work[Index(ACROSS + n)]), batch[n]
            for tap in range(4):
                columns[Index(4 * n + tap)] = value * weights[tap]
        # A processor stalls on values that partly overlap those it has just written.
        for lane in range(7):
            for n in range(lane, len(batch), 7):
                start, row = starts[Index(n)], load(columns, 4 * n)
                for tap in range(4):
                    at, weight = start + tap * side, work[Index(WEIGHTS + tap * BATCH + n)]
                    store(padded, at, multiply_add(weight, row, load(padded, at)))
    if transposed:
        _wrap(nodes, padded, transposed)


@kernel
def _wrap(nodes: Array, padded: Array, transposed: bool) -> None:
    """Add a periodic grid to a larger one, or apply the transpose of that."""
    rows, columns = nodes.shape
    for i in range(len(padded)):
        row = Index(i if i < rows else i - rows)
        for first, count in (Index(0), columns), (Index(columns), 3):
            for j in range(Index(count)):
                if transposed:
                    nodes[row, j] += padded[i, first + j]
                else:
                    padded[i, first + j] = nodes[row, j]
