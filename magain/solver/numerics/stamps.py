"""A sparse matrix whose columns are small images on a stack of frames, three to a window."""

from typing import NamedTuple

import numpy as np

from magain.solver.numerics.compiled import Index, kernel
from magain.solver.problem import Array


class Stamps(NamedTuple):
    """Each row of the first three arrays is a window."""

    #: Its frame, its first pixel's x and y, its width and its height. They are sorted by frame.
    windows: Array
    #: The unknowns of its three columns; negative where there is none.
    unknowns: Array
    #: Where its three images begin in ``values``.
    starts: Array
    values: Array


@kernel
def images_of(stamps: Stamps, n: int) -> Array:
    """Give a view of one window's three images."""
    width, height, start = stamps.windows[n, 3], stamps.windows[n, 4], stamps.starts[n]
    return stamps.values[start : start + 3 * width * height].reshape(3, height, width)


@kernel
def gather_stamps(stamps: Stamps, images: Array, totals: Array) -> None:
    """Set ``totals``, with a row for each window, to its columns' products with the images."""
    windows, values = stamps.windows, stamps.values
    for n in range(len(windows)):
        f, left, bottom, width, height = windows[n]
        a = b = c = 0.0
        area, at = Index(width * height), Index(stamps.starts[n])
        for i in range(height):
            row = images[f, bottom + i, left:]
            for j in range(Index(width)):
                value = np.float64(row[j])
                a += values[at + j] * value
                b += values[at + area + j] * value
                c += values[at + area + area + j] * value
            at += Index(width)
        totals[n, 0], totals[n, 1], totals[n, 2] = a, b, c


@kernel
def subtract_stamps(stamps: Stamps, amounts: Array, images: Array) -> None:
    """Subtract the columns times ``amounts``, which has a row for each window."""
    windows, values = stamps.windows, stamps.values
    for n in range(len(windows)):
        f, left, bottom, width, height = windows[n]
        a, b, c = amounts[n]
        area, at = Index(width * height), Index(stamps.starts[n])
        for i in range(height):
            row = images[f, bottom + i, left:]
            for j in range(Index(width)):
                row[j] -= (
                    a * values[at + j]
                    + b * values[at + area + j]
                    + c * values[at + area + area + j]
                )
            at += Index(width)


@kernel
def overlapping(windows: Array, order: Array) -> Array:
    """List the pairs of windows that overlap, each with itself; ``order`` is by frame and y."""
    pairs = []
    for n, p in enumerate(order):
        f, left, bottom, width, height = windows[p]
        for q in order[n:]:
            if windows[q, 0] != f or windows[q, 2] >= bottom + height:
                break
            if windows[q, 1] < left + width and left < windows[q, 1] + windows[q, 3]:
                pairs.append(p)
                pairs.append(q)
    return np.array(pairs).reshape(-1, 2)


@kernel
def stamp_products(stamps: Stamps, pairs: Array) -> tuple[Array, Array, Array]:
    """List the rows, columns and values of one triangle of the columns' products."""
    rows, columns = np.empty(9 * len(pairs), np.int64), np.empty(9 * len(pairs), np.int64)
    products, windows, values = np.empty(9 * len(pairs)), stamps.windows, stamps.values
    for n in range(len(pairs)):
        p, q = pairs[n]
        (_, x1, y1, w1, h1), (_, x2, y2, w2, h2) = windows[p], windows[q]
        left, bottom = max(x1, x2), max(y1, y2)
        one, two = Index(w1 * h1), Index(w2 * h2)
        aa = ax = ay = xa = xx = xy = ya = yx = yy = 0.0
        for i in range(bottom, min(y1 + h1, y2 + h2)):
            u = Index(stamps.starts[p] + (i - y1) * w1 + left - x1)
            v = Index(stamps.starts[q] + (i - y2) * w2 + left - x2)
            for j in range(Index(min(x1 + w1, x2 + w2) - left)):
                a, x = np.float64(values[u + j]), np.float64(values[u + one + j])
                y = np.float64(values[u + one + one + j])
                b, s, t = values[v + j], values[v + two + j], values[v + two + two + j]
                aa, ax, ay = aa + a * b, ax + a * s, ay + a * t
                xa, xx, xy = xa + x * b, xx + x * s, xy + x * t
                ya, yx, yy = ya + y * b, yx + y * s, yy + y * t
        for m, value in enumerate((aa, ax, ay, xa, xx, xy, ya, yx, yy)):
            twice = p == q and m % 3 > m // 3
            rows[9 * n + m] = -1 if twice else stamps.unknowns[p, m // 3]
            columns[9 * n + m], products[9 * n + m] = stamps.unknowns[q, m % 3], value
    return rows, columns, products
