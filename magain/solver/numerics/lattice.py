"""Sums of B-splines on a square lattice of knots that is centred on a source.

A lattice is placed by ``(x, y, spacing, amplitude)``. It is separable, which makes drawing it and
every product with it cheap.
"""

import numpy as np

from magain.solver.numerics.compiled import Index, kernel
from magain.solver.numerics.splines import spline_slopes, spline_weights
from magain.solver.problem import Array

#: Knots from the centre to the edge. Three more of zeros keep every tap inside the array.
KNOTS = 7
SIDE = 2 * (KNOTS + 3) + 1
_REACH = KNOTS + 1.999


@kernel
def _taps(centre: float, spacing: float, start: int, stop: int) -> tuple[int, Array, Array]:
    """Along one axis: the first pixel reached, and each pixel's first knot, weights and slopes."""
    first = max(int(np.ceil(centre - _REACH * spacing)), start)
    count = max(min(int(np.floor(centre + _REACH * spacing)) + 1, stop) - first, 0)
    knots, weights = np.empty(count, np.int64), np.empty((count, 8))
    for n in range(count):
        where = (first + n - centre) / spacing + SIDE // 2
        knots[n] = int(where) - 1
        values, slopes = spline_weights(where - int(where)), spline_slopes(where - int(where))
        for tap in range(4):
            weights[n, tap], weights[n, 4 + tap] = values[tap], slopes[tap] / spacing
    return first, knots, weights


@kernel
def add_lattice(coefficients: Array, place: Array, left: int, bottom: int, out: Array) -> None:
    """Add it to ``out[0]``, whose first pixel is ``(left, bottom)``, and its slopes to the next."""
    x0, kx, wx = _taps(place[0], place[2], left, left + out.shape[2])
    y0, ky, wy = _taps(place[1], place[2], bottom, bottom + out.shape[1])
    if not (len(kx) and len(ky)):
        return
    rows = np.zeros((min(len(out), 2), SIDE, len(kx)), np.float32)
    for part in range(len(rows)):
        for a in range(ky[0], ky[-1] + 4):
            for j in range(len(kx)):
                total = 0.0
                for tap in range(4):
                    total += wx[j, 4 * part + tap] * coefficients[a, Index(kx[j] + tap)]
                rows[part, a, j] = place[3] * total
    for plane in range(min(len(out), 3)):
        along, first = rows[plane % 2], 4 * (plane // 2)
        for i in range(len(ky)):
            row, a = out[plane, y0 - bottom + i, x0 - left :], ky[i]
            p, q = np.float32(wy[i, first]), np.float32(wy[i, first + 1])
            r, s = np.float32(wy[i, first + 2]), np.float32(wy[i, first + 3])
            one, two, three, four = along[a], along[a + 1], along[a + 2], along[a + 3]
            for j in range(len(kx)):
                row[j] += p * one[j] + q * two[j] + r * three[j] + s * four[j]


@kernel
def gather_lattice(
    images: Array, left: int, bottom: int, place: Array, power: int, index: Array, totals: Array
) -> None:
    """Add each image's product with each spline, or with its square, to ``totals[:, index]``."""
    x0, kx, wx = _taps(place[0], place[2], left, left + images.shape[2])
    y0, ky, wy = _taps(place[1], place[2], bottom, bottom + images.shape[1])
    if not (len(kx) and len(ky)):
        return
    if power == 2:
        wx, wy = wx * wx, wy * wy
    rows, sums = np.empty((SIDE, len(kx))), np.empty(SIDE)
    for n in range(len(images)):
        rows[ky[0] : ky[-1] + 4] = 0
        for i in range(len(ky)):
            row = images[n, y0 - bottom + i, x0 - left :]
            for tap in range(4):
                target, weight = rows[ky[i] + tap], wy[i, tap]
                for j in range(len(kx)):
                    target[j] += weight * row[j]
        for a in range(ky[0], ky[-1] + 4):
            sums[:] = 0
            for j in range(len(kx)):
                for tap in range(4):
                    sums[Index(kx[j] + tap)] += wx[j, tap] * rows[a, j]
            for b in range(kx[0], kx[-1] + 4):
                if index[a, b] >= 0:
                    totals[n, index[a, b]] += place[3] ** power * sums[b]


@kernel
def add_products(root_weight: Array, one: Array, two: Array, products: Array) -> None:
    """Add the weighted product of every spline of one lattice with every one of another.

    ``products`` is indexed by the row in each, and then by both columns together.
    """
    height, width = root_weight.shape
    x0, kx, _ = _taps(two[0], two[2], 0, width)
    y0, ky, _ = _taps(two[1], two[2], 0, height)
    x0, kx, wx = _taps(one[0], one[2], x0, x0 + len(kx))
    y0, ky, wy = _taps(one[1], one[2], y0, y0 + len(ky))
    if not (len(kx) and len(ky)):
        return
    _, lx, vx = _taps(two[0], two[2], x0, x0 + len(kx))
    _, ly, vy = _taps(two[1], two[2], y0, y0 + len(ky))
    low, high = kx[0] * SIDE, (kx[-1] + 4) * SIDE
    pairs = np.zeros(SIDE * SIDE)
    used = pairs[low:high]
    for i in range(len(ky)):
        used[:] = 0
        for j in range(len(kx)):
            weight = np.float64(root_weight[y0 + i, x0 + j]) ** 2
            for b in range(4):
                at, scale = Index((kx[j] + b) * SIDE + lx[j]), weight * wx[j, b]
                for d in range(4):
                    pairs[at + Index(d)] += scale * vx[j, d]
        for a in range(4):
            for c in range(4):
                target = products[ky[i] + a, ly[i] + c, low:]
                scale = one[3] * two[3] * wy[i, a] * vy[i, c]
                for n in range(len(used)):
                    target[n] += scale * used[n]


@kernel
def add_on_points(coefficients: Array, spacing: float, x: Array, y: Array, out: Array) -> None:
    """Add its values at any points, which are flat arrays."""
    for n in range(len(out)):
        if max(abs(x[n]), abs(y[n])) < _REACH * spacing:
            u, v = x[n] / spacing + SIDE // 2, y[n] / spacing + SIDE // 2
            wx, wy = spline_weights(u - int(u)), spline_weights(v - int(v))
            for a in range(4):
                for b in range(4):
                    out[n] += wy[a] * wx[b] * coefficients[int(v) - 1 + a, int(u) - 1 + b]
