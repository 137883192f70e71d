"""Elliptical Gaussians on pixels, with their derivatives."""

import numpy as np

from magain.solver.numerics.compiled import Real, inlined, kernel
from magain.solver.problem import Array

_SERIES = tuple(np.float32(1 / each) for each in (1, 1, 2, 6, 24, 120))
_HALF = np.float32(0.5)
_SHORT = 64  # pixels: shorter rows are drawn end to end, since each loop is slow to start


@inlined
def _fall(squared: Real) -> Real:
    """Give ``exp(-squared / 2)`` by arithmetic alone, which the compiler can vectorise."""
    x = max(squared * np.float32(-1 / 64), np.float32(-1))
    c = _SERIES
    value = c[0] + x * (c[1] + x * (c[2] + x * (c[3] + x * (c[4] + x * c[5]))))
    for _ in range(5):
        value *= value
    return value


@inlined
def offsets(n: int, x: Real, y: Real, width: Real, per_row: Real) -> tuple[Real, Real]:
    """Give the place of the pixel that comes ``n`` after the one at ``(x, y)``."""
    along = np.float32(np.int32(n))
    rows = np.floor((along + _HALF) * per_row)
    return x + (along - rows * width), y + rows


@kernel
def add_gaussian(
    x: float, y: float, xx: float, yy: float, xy: float, shares: Array, floor: float, out: Array
) -> None:
    """Add ``shares[0]`` times a Gaussian of unit flux to ``out[0]``, where it is above ``floor``.

    If ``out`` has more planes, they get the derivatives by the centre's x and y, and then by four
    parameters. Row ``n`` of ``shares[1:].reshape(4, 4)`` says how parameter ``n`` changes the flux,
    and the flux times the moments ``xx``, ``yy`` and ``xy``.
    """
    determinant = xx * yy - xy * xy
    peak = 1 / (2 * np.pi * np.sqrt(determinant))
    limit = 2 * np.log(max(peak * max(abs(shares[0]), 0.1 * abs(shares[13])) / floor, 1.0))
    a, c = np.float32(yy / determinant), np.float32(xx / determinant)
    b = np.float32(-xy / determinant)
    s, reach = (peak * shares).astype(np.float32), np.sqrt(limit * yy)
    low, high = max(int(np.ceil(y - reach)), 0), min(int(y + reach) + 1, out.shape[1])
    width, planes = out.shape[2], out.reshape(len(out), -1)
    wrap, per_row = np.float32(width), np.float32(1 / width)
    run = width * (max(high - low, 0) if width < _SHORT else 1)
    p, q, g = np.empty(run, np.float32), np.empty(run, np.float32), np.empty(run, np.float32)
    for i in range(low, min(low + 1, high) if width < _SHORT else high):
        first, count = 0, run
        if width >= _SHORT:
            middle, half = x + xy / yy * (i - y), np.sqrt(max(limit - (i - y) ** 2 / yy, 0.0) / a)
            first = max(int(np.ceil(middle - half)), 0)
            count = min(int(middle + half) + 1, width) - first
        x0, y0, at = np.float32(first - x), np.float32(i - y), i * width + first
        value = planes[0, at:]
        if len(out) == 1:
            for j in range(count):
                dx, dy = offsets(j, x0, y0, wrap, per_row)
                value[j] += s[0] * _fall(dx * (a * dx + b * dy) + dy * (b * dx + c * dy))
            continue
        # The compiler vectorises a loop only if it writes to few arrays.
        for j in range(count):
            dx, dy = offsets(j, x0, y0, wrap, per_row)
            p[j], q[j] = a * dx + b * dy, b * dx + c * dy
            g[j] = _fall(dx * p[j] + dy * q[j])
        by_x, by_y = planes[1, at:], planes[2, at:]
        for j in range(count):
            value[j] += s[0] * g[j]
        for j in range(count):
            by_x[j] += s[0] * g[j] * p[j]
            by_y[j] += s[0] * g[j] * q[j]
        for n in range(4):
            pp, qq, pq = _HALF * s[4 * n + 2], _HALF * s[4 * n + 3], s[4 * n + 4]
            slope, even = planes[3 + n, at:], s[4 * n + 1] - pp * a - qq * c - pq * b
            for j in range(count):
                slope[j] += g[j] * (even + p[j] * (pp * p[j] + pq * q[j]) + qq * q[j] * q[j])
