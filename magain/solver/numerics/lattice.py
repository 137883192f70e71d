"""Sums of B-splines on a square lattice of knots that is centred on a source.

A lattice is placed by ``(x, y, spacing, amplitude)``. It is separable, which makes drawing it and
every product with it cheap.
"""

import numpy as np

from magain.solver.numerics.compiled import ZERO, Index, inlined, kernel
from magain.solver.numerics.fours import load, multiply_add, store
from magain.solver.numerics.splines import spline_slopes, spline_weights
from magain.solver.problem import Array

#: Knots from the centre to the edge. Three more of zeros keep every tap inside the array.
KNOTS = 7
SIDE = 2 * (KNOTS + 3) + 1
_PADDED = (SIDE + 3) // 4 * 4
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
    for weights in wx.reshape(-1), wy.reshape(-1):
        for n in range(len(weights) if power == 2 else 0):
            weights[n] *= weights[n]
    scale, rows = place[3] ** power, np.empty((len(ky), _PADDED))
    sums = np.empty((SIDE, _PADDED))
    for n in range(len(images)):
        rows.reshape(-1)[:], sums.reshape(-1)[:] = 0, 0
        for j in range(len(kx)):
            taps, knot, column = load(wx, 8 * j), kx[j], Index(x0 - left + j)
            for i in range(len(ky)):
                value, at = images[Index(n), Index(y0 - bottom + i), column], i * _PADDED + knot
                store(rows, at, multiply_add(value, taps, load(rows, at)))
        for i in range(len(ky)):
            for tap in range(4):
                _add_row(wy[i, tap], rows, i, sums, ky[i] + tap)
        for a in range(ky[0], ky[-1] + 4):
            for b in range(kx[0], kx[-1] + 4):
                unknown = index[Index(a), Index(b)]
                if unknown >= 0:
                    totals[n, unknown] += scale * sums[Index(a), Index(b)]


@inlined
def _add_row(scale: float, source: Array, row: int, target: Array, to: int) -> None:
    """Add a row to one of another array. Their length is a multiple of four."""
    length = source.shape[1]
    for n in range(0, length, 4):
        at = to * length + n
        store(target, at, multiply_add(scale, load(source, row * length + n), load(target, at)))


@kernel
def _band(these: Array, those: Array) -> tuple[Array, int]:
    """Give the first knot of another lattice that each knot overlaps, and how many at most."""
    first, count = np.empty(SIDE, np.int64), 0
    first[:] = SIDE
    for n in range(len(these)):
        for knot in range(these[n], these[n] + 4):
            first[knot] = min(first[knot], those[n])
            count = max(count, those[n] + 4 - first[knot])
    return first, count


@kernel
def add_products(
    root_weight: Array, one: Array, two: Array, rows: Array, columns: Array, products: Array
) -> None:
    """Add the weighted product of every spline of one lattice with every one of another.

    ``rows`` and ``columns`` give each knot's place in ``products``, or -1.
    """
    height, width = root_weight.shape
    x0, kx, _ = _taps(two[0], two[2], ZERO, width)
    y0, ky, _ = _taps(two[1], two[2], ZERO, height)
    x0, kx, wx = _taps(one[0], one[2], x0, x0 + len(kx))
    y0, ky, wy = _taps(one[1], one[2], y0, y0 + len(ky))
    if not (len(kx) and len(ky)):
        return
    _, lx, vx = _taps(two[0], two[2], x0, x0 + len(kx))
    _, ly, vy = _taps(two[1], two[2], y0, y0 + len(ky))
    (left, across), (low, up) = _band(kx, lx), _band(ky, ly)
    length = ((kx[-1] + 4 - kx[0]) * across + 3) // 4 * 4
    pairs, sums = np.zeros((len(ky), length)), np.empty((up, length))
    for j in range(len(kx)):
        for b in range(4):
            first = (kx[j] + b - kx[0]) * across + lx[j] - left[kx[j] + b]
            taps = multiply_add(wx[j, b], load(vx, 8 * j), (0.0, 0.0, 0.0, 0.0))
            for i in range(len(ky)):
                root, at = np.float64(root_weight[Index(y0 + i), Index(x0 + j)]), i * length + first
                store(pairs, at, multiply_add(root * root, taps, load(pairs, at)))
    for a in range(ky[0], ky[-1] + 4):
        sums.reshape(-1)[:] = 0
        for i in range(len(ky)):
            for c in range(4 if 0 <= a - ky[i] < 4 else 0):
                scale = one[3] * two[3] * wy[i, a - ky[i]] * vy[i, c]
                _add_row(scale, pairs, i, sums, ly[i] + c - low[a])
        for b in range(kx[0], kx[-1] + 4):
            row, first, knot = rows[a, b], Index((b - kx[0]) * across), Index(left[b])
            for c in range(min(up, SIDE - low[a]) if row >= 0 else 0):
                for d in range(Index(min(across, SIDE - left[b]))):
                    column = columns[Index(low[a] + c), knot + d]
                    if column >= 0:
                        products[Index(row), column] += sums[c, first + d]
