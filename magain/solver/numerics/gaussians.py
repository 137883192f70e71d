"""Elliptical Gaussians on pixels, with their derivatives."""

import numpy as np

from magain.solver.numerics.compiled import Real, inlined, kernel
from magain.solver.problem import Array

_SERIES = tuple(np.float32(1 / each) for each in (1, 1, 2, 6, 24, 120))
_HALF = np.float32(0.5)


@inlined
def _fall(squared: Real) -> Real:
    """Give ``exp(-squared / 2)`` by arithmetic alone, which the compiler can vectorise."""
    x = max(squared * np.float32(-1 / 64), np.float32(-1))
    c = _SERIES
    value = c[0] + x * (c[1] + x * (c[2] + x * (c[3] + x * (c[4] + x * c[5]))))
    for _ in range(5):
        value *= value
    return value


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
    for i in range(max(int(np.ceil(y - reach)), 0), min(int(y + reach) + 1, out.shape[1])):
        dy = np.float32(i - y)
        middle, half = x + xy / yy * dy, np.sqrt(max(limit - dy * dy / yy, 0.0) / a)
        first = max(int(np.ceil(middle - half)), 0)
        count, start = min(int(middle + half) + 1, out.shape[2]) - first, np.float32(first - x)
        if count <= 0:
            continue
        value = out[0, i, first:]
        if len(out) == 1:
            for j in range(count):
                dx = start + np.float32(j)
                value[j] += s[0] * _fall(dx * (a * dx + b * dy) + dy * (b * dx + c * dy))
            continue
        by_x, by_y, one = out[1, i, first:], out[2, i, first:], out[3, i, first:]
        two, three, four = out[4, i, first:], out[5, i, first:], out[6, i, first:]
        for j in range(count):
            dx = start + np.float32(j)
            p, q = a * dx + b * dy, b * dx + c * dy
            g = _fall(dx * p + dy * q)
            pp, qq, pq = _HALF * (p * p - a) * g, _HALF * (q * q - c) * g, (p * q - b) * g
            value[j] += s[0] * g
            by_x[j] += s[0] * p * g
            by_y[j] += s[0] * q * g
            one[j] += s[1] * g + s[2] * pp + s[3] * qq + s[4] * pq
            two[j] += s[5] * g + s[6] * pp + s[7] * qq + s[8] * pq
            three[j] += s[9] * g + s[10] * pp + s[11] * qq + s[12] * pq
            four[j] += s[13] * g + s[14] * pp + s[15] * qq + s[16] * pq
