"""From periodic grids of spline coefficients to the pixels of a stack of frames, and back."""

import numpy as np

from magain.solver.numerics.compiled import Index, kernel
from magain.solver.numerics.splines import spline_weights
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
    rows, columns = nodes.shape
    wrapped_x, wrapped_y = np.arange(columns + 4) % columns, np.arange(rows + 4) % rows
    for i in range(pixels.shape[0]):
        for j in range(pixels.shape[1]):
            x = place[0, 0] * j + place[0, 1] * i + place[0, 2] - 1
            y = place[1, 0] * j + place[1, 1] * i + place[1, 2] - 1
            x, y = x - columns * np.floor(x / columns), y - rows * np.floor(y / rows)
            wx, wy, total = spline_weights(x - int(x)), spline_weights(y - int(y)), 0.0
            for a in range(4):
                row = Index(wrapped_y[int(y) + a])
                for b in range(4):
                    column = Index(wrapped_x[int(x) + b])
                    if transposed:
                        nodes[row, column] += wy[a] * wx[b] * pixels[i, j]
                    else:
                        total += wy[a] * wx[b] * nodes[row, column]
            pixels[i, j] += total
