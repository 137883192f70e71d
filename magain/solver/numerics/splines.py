"""Cubic B-splines: their weights, and images interpolated from a table of coefficients."""

import numpy as np
from scipy import ndimage

from magain.solver.numerics.compiled import Index, Real, inlined, kernel
from magain.solver.numerics.fours import load, multiply_add, store
from magain.solver.problem import Array, Profile

Taps = tuple[Real, Real, Real, Real]
_ONE, _HALF, _SIXTH = np.float32(1), np.float32(0.5), np.float32(1 / 6)
_ZEROS = (np.float32(0),) * 4
_TWO, _THREE_HALVES, _TWO_THIRDS = np.float32(2), np.float32(1.5), np.float32(2 / 3)
#: Pixels go through each stage in batches, whose simple loops the compiler can vectorise.
BATCH = 256
#: Where a batch's work holds the knot before each pixel, the way past it, and four weights.
LEFT, LOW, ACROSS, UP, WEIGHTS, WORK = (BATCH * n for n in (0, 1, 2, 3, 4, 8))


def cubic_spline(distance: Array) -> Array:
    """Evaluate the cubic B-spline."""
    distance = np.abs(distance)
    return (np.maximum(2 - distance, 0) ** 3 - 4 * np.maximum(1 - distance, 0) ** 3) / 6


@inlined
def spline_weights(u: Real) -> Taps:
    """Give the weights of the four knots around a point, a share ``u`` past the second."""
    v = _ONE - u
    return (
        v * v * v * _SIXTH,
        _TWO_THIRDS - u * u * (_ONE - u * _HALF),
        _TWO_THIRDS - v * v * (_ONE - v * _HALF),
        u * u * u * _SIXTH,
    )


@inlined
def spline_slopes(u: Real) -> Taps:
    """Give the derivatives of `spline_weights`."""
    v = _ONE - u
    return (
        -v * v * _HALF,
        u * (_THREE_HALVES * u - _TWO),
        v * (_TWO - _THREE_HALVES * v),
        u * u * _HALF,
    )


def spline_table(samples: Array) -> Array:
    """Give the coefficients of the spline through an image's samples."""
    return ndimage.spline_filter(samples, mode="mirror").astype(np.float32)


@kernel
def locate(place: Array, width: int, first: int, work: Array) -> None:
    """Find a batch of pixels, from a flat index on, at ``place @ (column, row, 1)``."""
    a, b, c, d, e, f = place[0, 0], place[0, 1], place[0, 2], place[1, 0], place[1, 1], place[1, 2]
    per_row = 1 / width
    for n in range(BATCH):
        index = np.float64(first) + np.int32(n)
        row = np.floor((index + 0.5) * per_row)
        column = index - row * width
        x, y = a * column + b * row + c, d * column + e * row + f
        work[LEFT + n], work[ACROSS + n] = np.floor(x), x - np.floor(x)
        work[LOW + n], work[UP + n] = np.floor(y), y - np.floor(y)


@kernel
def weigh_rows(work: Array, is_slope: bool) -> None:
    """Set the weights of the rows of knots around each pixel of a batch."""
    for n in range(BATCH):
        weights = spline_slopes(work[UP + n]) if is_slope else spline_weights(work[UP + n])
        for tap in range(4):
            work[WEIGHTS + tap * BATCH + n] = weights[tap]


@kernel
def blend_rows(table: Array, share: float, starts: Array, work: Array, columns: Array) -> None:
    """Add the weighted rows to four columns for each pixel, unless its start is negative."""
    side, scale = table.shape[1], np.float32(share)
    for n in range(len(starts)):
        if starts[n] >= 0:
            total = _ZEROS
            for tap in range(4):
                row = load(table, starts[n] + tap * side)
                total = multiply_add(work[WEIGHTS + tap * BATCH + n], row, total)
            store(columns, 4 * n, multiply_add(scale, total, load(columns, 4 * n)))


@kernel
def add_columns(columns: Array, work: Array, is_slope: bool, share: float, out: Array) -> None:
    """Blend each pixel's columns, and add that to a flat image."""
    scale = np.float32(share)
    for n in range(len(out)):
        u, at = work[Index(ACROSS + n)], Index(4 * n)
        a, b, c, d = spline_slopes(u) if is_slope else spline_weights(u)
        one, two = columns[at], columns[at + Index(1)]
        three, four = columns[at + Index(2)], columns[at + Index(3)]
        out[n] += scale * (a * one + b * two + c * three + d * four)


@kernel
def add_table(
    tables: Array, shares: Array, step: int, far: Array, place: Array, out: Array
) -> None:
    """Add a blend of centred profiles, at ``place @ (column, row, 1)``, to ``out[0]``.

    ``tables`` have ``step`` coefficients to a pixel, and ``far`` the values at whole radii beyond.
    If ``out`` has more planes, the next two get the slopes along the profile's own x and y.
    """
    side, planes, scale = tables.shape[1], out.reshape(len(out), -1), np.float32(shares.sum())
    middle, last, pixel = np.float32((side - 1) / 2), np.float32(side - 2), np.float32(1 / step)
    work, columns = np.empty(WORK, np.float32), np.empty(4 * BATCH, np.float32)
    starts, knots = np.empty(BATCH, np.int32), np.empty((2, 3))
    for a in range(2):
        for b in range(3):
            knots[a, b] = step * place[a, b] + middle * (b == 2)
    for first in range(0, planes.shape[1], BATCH):
        locate(knots, out.shape[2], first, work)
        count, inside = min(BATCH, planes.shape[1] - first), np.float32(0)
        for n in range(BATCH):
            x, y = work[LEFT + n], work[LOW + n]
            is_inside = (min(x, y) >= _ONE) & (max(x, y) < last)
            starts[n] = np.int32(y - _ONE) * side + np.int32(x - _ONE) if is_inside else -1
            inside += np.float32(is_inside)
            u, v = (x - middle + work[ACROSS + n]) * pixel, (y - middle + work[UP + n]) * pixel
            work[LEFT + n], work[LOW + n], work[WEIGHTS + n] = u, v, np.sqrt(u * u + v * v)
        for n in range(count if inside < BATCH else 0):
            radius, at = work[WEIGHTS + n], Index(first + n)
            ring = np.uint32(radius)
            if starts[n] < 0 and ring < len(far) - 1:
                level = far[ring]
                fall = far[Index(ring + 1)] - level
                planes[0, at] += scale * (level + fall * (radius - np.floor(radius)))
                if len(out) > 1:
                    planes[1, at] += scale * fall / radius * work[LEFT + n]
                    planes[2, at] += scale * fall / radius * work[LOW + n]
        for plane in range(min(len(out), 3) if inside else 0):
            if plane != 1:
                weigh_rows(work, plane == 2)
                columns[:] = 0
                for k in range(len(tables)):
                    if shares[k]:
                        blend_rows(tables[k], shares[k], starts[:count], work, columns)
            target = planes[plane, first : first + count]
            add_columns(columns, work, plane == 1, float(step) if plane else 1.0, target)


def draw_profile(profile: Profile, xy: Array, flux: Array, image: Array) -> Array:
    """Add ``sum_k flux_k profile(x - xy_k)`` to an image, and return it."""
    table, radius = spline_table(np.pad(profile.samples, 2))[None], profile.radius
    _draw_each(table, profile.oversampling, radius, np.array(xy), np.array(flux), image)
    return image


@kernel
def _draw_each(table: Array, step: int, radius: int, xy: Array, flux: Array, image: Array) -> None:
    nothing, stamp = np.zeros(1, np.float32), np.empty((1, 2 * radius + 2, 2 * radius + 2), "f4")
    place, whole = np.zeros((2, 3)), np.ones(1)
    place[0, 0] = place[1, 1] = 1
    for k in range(len(xy)):
        left, bottom = int(np.floor(xy[k, 0])) - radius, int(np.floor(xy[k, 1])) - radius
        place[0, 2], place[1, 2] = left - xy[k, 0], bottom - xy[k, 1]
        stamp.reshape(-1)[:] = 0
        add_table(table, whole, step, nothing, place, stamp)
        for i in range(max(-bottom, 0), min(stamp.shape[1], image.shape[0] - bottom)):
            for j in range(max(-left, 0), min(stamp.shape[2], image.shape[1] - left)):
                image[bottom + i, left + j] += flux[k] * stamp[0, i, j]
