"""Cubic B-splines: their weights, and images interpolated from a table of coefficients."""

import numpy as np
from scipy import ndimage

from magain.solver.numerics.compiled import Index, Real, inlined, kernel
from magain.solver.problem import Array, Profile

Taps = tuple[Real, Real, Real, Real]
_ONE, _HALF, _SIXTH = np.float32(1), np.float32(0.5), np.float32(1 / 6)
_TWO, _THREE_HALVES, _TWO_THIRDS = np.float32(2), np.float32(1.5), np.float32(2 / 3)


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
def add_table(
    table: Array, step: int, far: Array, origin: Array, matrix: Array, scale: float, out: Array
) -> None:
    """Add a centred profile, at ``origin + matrix @ (column, row)``, to ``out[0]``.

    ``table`` has ``step`` coefficients to a pixel, and ``far`` the values at whole radii beyond it.
    If ``out`` has more planes, the next two get the slopes along the profile's own x and y.
    """
    side, flat = table.shape[0], table.reshape(-1)
    middle, last, stride = (side - 1) / 2, side - 2.0, Index(side)
    has_slopes, height, steep = len(out) > 1, np.float32(scale), np.float32(scale * step)
    for i in range(out.shape[1]):
        for j in range(out.shape[2]):
            u = origin[0] + matrix[0, 0] * j + matrix[0, 1] * i
            v = origin[1] + matrix[1, 0] * j + matrix[1, 1] * i
            x, y = u * step + middle, v * step + middle
            if not (1 <= x < last and 1 <= y < last):
                radius = np.sqrt(u * u + v * v)
                n = int(radius)
                if n < len(far) - 1:
                    fall = scale * (far[n + 1] - far[n])
                    out[0, i, j] += scale * far[n] + fall * (radius - n)
                    if has_slopes:
                        out[1, i, j] += fall * u / radius
                        out[2, i, j] += fall * v / radius
                continue
            across, up = np.float32(x - int(x)), np.float32(y - int(y))
            wx, wy, at = spline_weights(across), spline_weights(up), Index(y - 1) * stride
            at += Index(x - 1)
            columns = _blend_rows(flat, at, stride, wy)
            out[0, i, j] += height * _dot(wx, columns)
            if has_slopes:
                out[1, i, j] += steep * _dot(spline_slopes(across), columns)
                out[2, i, j] += steep * _dot(wx, _blend_rows(flat, at, stride, spline_slopes(up)))


@inlined
def _blend_rows(flat: Array, a: int, stride: int, w: Taps) -> Taps:
    b = a + stride
    c = b + stride
    d, one, two, three = c + stride, Index(1), Index(2), Index(3)
    return (
        _dot(w, (flat[a], flat[b], flat[c], flat[d])),
        _dot(w, (flat[a + one], flat[b + one], flat[c + one], flat[d + one])),
        _dot(w, (flat[a + two], flat[b + two], flat[c + two], flat[d + two])),
        _dot(w, (flat[a + three], flat[b + three], flat[c + three], flat[d + three])),
    )


@inlined
def _dot(a: Taps, b: Taps) -> Real:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2] + a[3] * b[3]


def draw_profile(profile: Profile, xy: Array, flux: Array, image: Array) -> Array:
    """Add ``sum_k flux_k profile(x - xy_k)`` to an image, and return it."""
    table = spline_table(np.pad(profile.samples, 2))
    _draw_each(table, profile.oversampling, profile.radius, np.array(xy), np.array(flux), image)
    return image


@kernel
def _draw_each(table: Array, step: int, radius: int, xy: Array, flux: Array, image: Array) -> None:
    nothing, stamp = np.zeros(1, np.float32), np.empty((1, 2 * radius + 2, 2 * radius + 2), "f4")
    for k in range(len(xy)):
        corner = np.floor(xy[k]) - radius
        stamp[:] = 0
        add_table(table, step, nothing, corner - xy[k], np.eye(2), 1.0, stamp)
        left, bottom = int(corner[0]), int(corner[1])
        for i in range(max(-bottom, 0), min(stamp.shape[1], image.shape[0] - bottom)):
            for j in range(max(-left, 0), min(stamp.shape[2], image.shape[1] - left)):
                image[bottom + i, left + j] += flux[k] * stamp[0, i, j]
