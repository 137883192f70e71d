"""Kernels that draw one source on one frame: ``s * r = t``, so a point is a stamp of the PSF.

That PSF is ``t = t0 + delta``. A table holds ``t0``, which is stretched by what all sources share,
by the place in the field and by the source's own part. Lattices of B-splines hold ``delta``.
"""

from typing import NamedTuple

import numpy as np

from magain.solver.model.galaxy import add_galaxy, galaxy_reach, unblurred_share
from magain.solver.numerics.compiled import ZERO, Real, kernel
from magain.solver.numerics.fours import add_window
from magain.solver.numerics.gaussians import add_gaussian, offsets
from magain.solver.numerics.lattice import add_lattice
from magain.solver.numerics.splines import add_table
from magain.solver.problem import Array

#: A source's image, then its derivatives by x, by y, and by the four numbers of its shape.
PLANES = 7


class Optics(NamedTuple):
    """How each frame sees a source. All arrays but the first have a row for each frame."""

    #: Spline tables, end to end. A frame has one for each node of a gridded PSF.
    tables: Array
    #: Its first table's start, their side, samples to a pixel, and nodes in u and in v.
    layout: Array
    #: The nodes' u and v, and each pixel's.
    nodes: Array
    places: Array
    #: ``t0`` beyond its table, at whole radii. Further rows go with further tables.
    far: Array
    #: For each term of the place in the field.
    stretch: Array
    #: For each level of ``delta``. A spacing of zero marks one that is not in use.
    lattices: Array
    spacings: Array
    #: See `psf_gaussians`.
    gaussians: Array
    #: The further stretch by which they follow a gridded PSF.
    gaussians_stretch: Array
    #: What a star's flux, and a galaxy's, is multiplied by.
    amplitudes: Array
    #: From the first frame's pixels: a matrix, with the offset as its last column.
    registration: Array
    #: The frame's width and height, and the side of its patches if it is a patchwork.
    sides: Array


@kernel
def to_pixels(optics: Optics, f: int, xy: Array) -> tuple[float, float]:
    """Carry a position from the first frame to frame ``f``."""
    m = optics.registration[f]
    return m[0, 0] * xy[0] + m[0, 1] * xy[1] + m[0, 2], m[1, 0] * xy[0] + m[1, 1] * xy[1] + m[1, 2]


@kernel
def field_terms(u: float, v: float) -> tuple[float, float, float, float, float, float]:
    """Evaluate the polynomials that each multiply a stretch."""
    return 1.0, u, v, u * u - 1 / 3, u * v, v * v - 1 / 3


@kernel
def place_of(optics: Optics, f: int, x: float, y: float) -> tuple[float, float]:
    """Give a pixel's place in the field."""
    column = min(max(int(x + 0.5), 0), optics.sides[f, 0] - 1)
    row = min(max(int(y + 0.5), 0), optics.sides[f, 1] - 1)
    return np.float64(optics.places[f, 0, row, column]), np.float64(
        optics.places[f, 1, row, column]
    )


@kernel
def _shrinking(optics: Optics, f: int, u: float, v: float, own: Array) -> Array:
    """Give the inverse of the whole stretch."""
    xx, yy, xy = 1 + own[0], 1 + own[1], own[2]
    for n, term in enumerate(field_terms(u, v)):
        stretch = optics.stretch[f, n]
        xx, yy, xy = xx + term * stretch[0], yy + term * stretch[1], xy + term * stretch[2]
    inverse, determinant = np.empty((2, 2)), xx * yy - xy * xy
    inverse[0, 0], inverse[1, 1] = yy / determinant, xx / determinant
    inverse[0, 1] = inverse[1, 0] = -xy / determinant
    return inverse


@kernel
def _between(nodes: Array, count: int, place: float) -> tuple[int, float]:
    """Find the node before a place, and the next one's share."""
    n = 0
    while n < count - 2 and nodes[n + 1] < place:
        n += 1
    return n, min(
        max((place - nodes[n]) / (nodes[n + 1] - nodes[n]), 0.0), 1.0
    ) if count > 1 else 0.0


@kernel
def _add_base(
    optics: Optics, f: int, u: float, v: float, shrink: Array, x: float, y: float, axes: Array,
    part: int, out: Array,
) -> None:  # fmt: skip
    """Add the stretched ``t0``, or a further ``part``, at ``(x, y) + axes @ (column, row)``."""
    start, side, step, across, up = optics.layout[f]
    column, right = _between(optics.nodes[f, 0], across, u)
    row, above = _between(optics.nodes[f, 1], up, v)
    place, shares = np.empty((2, 3)), np.zeros(across * up)
    for a in range(2):
        place[a, 2] = shrink[a, 0] * x + shrink[a, 1] * y
        for b in range(2):
            place[a, b] = shrink[a, 0] * axes[0, b] + shrink[a, 1] * axes[1, b]
    scale = shrink[0, 0] * shrink[1, 1] - shrink[0, 1] ** 2
    for corner in range(4):
        share = (right if corner % 2 else 1 - right) * (above if corner // 2 else 1 - above)
        if share > 0:
            shares[(row + corner // 2) * across + column + corner % 2] = scale * share
    start += part * side**2
    tables = optics.tables[start : start + len(shares) * side**2].reshape(-1, side, side)
    add_table(tables, shares, step, optics.far[f, part], place, out)


_SQUARE, _NONE = np.eye(2), np.zeros(4)


@kernel
def _finish_slopes(shrink: Array, x: Real, y: Real, out: Array) -> None:
    """Turn the slopes to the frame's axes, and derive those by the stretch."""
    a, b, c = np.float32(shrink[0, 0]), np.float32(shrink[0, 1]), np.float32(shrink[1, 1])
    planes, width = out.reshape(len(out), -1), np.float32(out.shape[2])
    value, along_x, along_y, per_row = planes[0], planes[1], planes[2], np.float32(1 / width)
    for n in range(len(value)):
        along_x[n], along_y[n] = a * along_x[n] + b * along_y[n], b * along_x[n] + c * along_y[n]
    zero = np.float32(0)
    for plane, (xx, xy, yx, yy) in enumerate(
        ((a, b, zero, zero), (zero, zero, b, c), (b, c, a, b))
    ):
        slope = planes[3 + plane]
        for n in range(len(value)):
            dx, dy = offsets(n, x, y, width, per_row)
            moved = along_x[n] * (xx * dx + xy * dy) + along_y[n] * (yx * dx + yy * dy)
            slope[n] = -moved - (xx + yy) * value[n]


@kernel
def draw_star(
    optics: Optics, f: int, x: float, y: float, own: Array, part: int, out: Array, left: int,
    bottom: int,
) -> None:  # fmt: skip
    """Set ``out`` to a star of unit amplitude; with `PLANES` planes, also to its derivatives."""
    u, v = place_of(optics, f, x, y)
    shrink = _shrinking(optics, f, u, v, own)
    out.reshape(-1)[:] = 0
    _add_base(optics, f, u, v, shrink, left - x, bottom - y, _SQUARE.copy(), part, out)
    if len(out) > 1:
        _finish_slopes(shrink, np.float32(left - x), np.float32(bottom - y), out)
    for level in range(0 if part else optics.spacings.shape[1]):
        if optics.spacings[f, level]:
            place = np.array([x, y, optics.spacings[f, level], 1.0])
            add_lattice(optics.lattices[f, level], place, left, bottom, out)
    # A source that moves to the right looks like the PSF further to the left.
    slopes = out[1:3].reshape(-1)
    for n in range(len(slopes)):
        slopes[n] = -slopes[n]


@kernel
def _blur_at(optics: Optics, f: int, x: float, y: float) -> Array:
    """Give the PSF's Gaussians, stretched for a place in the field."""
    u, v = place_of(optics, f, x, y)
    further = _NONE.copy()
    for n, term in enumerate(field_terms(u, v)):
        for part in range(3):
            further[part] += term * optics.gaussians_stretch[f, n, part]
    shrink, blur = _shrinking(optics, f, u, v, further), optics.gaussians[f].copy()
    determinant = shrink[0, 0] * shrink[1, 1] - shrink[0, 1] ** 2
    a, b, c = shrink[1, 1] / determinant, -shrink[0, 1] / determinant, shrink[0, 0] / determinant
    for n in range(len(blur)):
        _, xx, yy, xy = blur[n]
        blur[n, 1], blur[n, 2] = (
            a * a * xx + b * b * yy + 2 * a * b * xy,
            b * b * xx + c * c * yy + 2 * b * c * xy,
        )
        blur[n, 3] = a * b * xx + b * c * yy + (a * c + b * b) * xy
    return blur


@kernel
def draw_source(
    optics: Optics, f: int, xy: Array, shape: Array, is_galaxy: bool, floor: float, out: Array,
    left: int, bottom: int,
) -> float:  # fmt: skip
    """Set ``out`` as `draw_star` does, and give the factor that makes its flux 1.

    A galaxy is drawn where it is above ``floor``.
    """
    x, y = to_pixels(optics, f, xy)
    if not is_galaxy:
        draw_star(optics, f, x, y, shape, ZERO, out, left, bottom)
        return optics.amplitudes[f, 0]
    matrix, blur = optics.registration[f], _blur_at(optics, f, x, y)
    out.reshape(-1)[:] = 0
    add_galaxy(x - left, y - bottom, shape, matrix, blur, floor, out)
    # Its compact part also shows what the Gaussians miss of the PSF, so that it tends to a star.
    share, reach = (
        unblurred_share(shape, matrix, blur),
        int(4 * np.sqrt(blur[1, 1] + blur[1, 2])) + 2,
    )
    first, low = max(int(x) - reach, left), max(int(y) - reach, bottom)
    width = min(int(x) + reach + 2, left + out.shape[2]) - first
    height = min(int(y) + reach + 2, bottom + out.shape[1]) - low
    if min(width, height) > 0 and share > 30 * floor * (blur[1, 1] + blur[1, 2]):
        missed, terms = np.empty((1, height, width), np.float32), np.zeros(17)
        draw_star(optics, f, x, y, _NONE.copy(), ZERO, missed, first, low)
        for flux, xx, yy, xy_ in blur:
            terms[0] = -flux * optics.amplitudes[f, 1] / optics.amplitudes[f, 0]
            add_gaussian(x - first, y - low, xx, yy, xy_, terms, floor, missed)
        share *= optics.amplitudes[f, 0] / optics.amplitudes[f, 1]
        for i in range(height):
            for j in range(width):
                taper = max(1 - (((first + j - x) ** 2 + (low + i - y) ** 2) / reach**2) ** 2, 0.0)
                out[0, low - bottom + i, first - left + j] += share * taper * missed[0, i, j]
    return optics.amplitudes[f, 1]


@kernel
def windows_of(
    optics: Optics, xy: Array, shape: Array, is_galaxy: Array, radii: Array, floors: Array
) -> Array:
    """Give each source's left, bottom, width and height on each frame.

    A star's is ``radii`` around it, and a galaxy's reaches on to where it falls below ``floors``.
    """
    windows = np.zeros((len(optics.sides), len(xy), 4), np.int64)
    for f in range(len(optics.sides)):
        for k in range(len(xy)):
            at, reach = to_pixels(optics, f, xy[k]), (radii[k, f], radii[k, f])
            if is_galaxy[k]:
                blur = optics.gaussians[f]
                reach = galaxy_reach(shape[k], optics.registration[f], blur, floors[k, f])
                reach = (max(reach[0], radii[k, f]), max(reach[1], radii[k, f]))
            for axis in range(2):
                low, high, patch = 0, optics.sides[f, axis], optics.sides[f, 2]
                if patch:
                    low = min(max(int(at[axis] + 0.5), 0), high - 1) // patch * patch
                    high = min(low + patch, high)
                low = min(max(int(np.ceil(at[axis] - reach[axis])), low), high)
                high = min(int(np.floor(at[axis] + reach[axis])) + 1, high)
                windows[f, k, axis], windows[f, k, 2 + axis] = low, max(high - low, 0)
    return windows


@kernel
def draw_sources(
    optics: Optics, xy: Array, shape: Array, is_galaxy: Array, fluxes: Array, floors: Array,
    windows: Array, points: Array, galaxies: Array,
) -> None:  # fmt: skip
    """Add the sources to the stack of frames for their kind."""
    scratch = np.empty(points[0].size, np.float32)
    for f in range(len(windows)):
        for k in range(len(xy)):
            left, bottom, width, height = windows[f, k]
            if width * height and fluxes[k, f]:
                out = scratch[: width * height].reshape(1, height, width)
                scale = fluxes[k, f] * draw_source(
                    optics, f, xy[k], shape[k], is_galaxy[k], floors[k, f], out, left, bottom
                )
                image = galaxies[f] if is_galaxy[k] else points[f]
                add_window(scale, out[0], image, left, bottom)


@kernel
def sample_psf(
    optics: Optics, f: int, u: float, v: float, origin: Array, axes: Array, side: int, own: Array
) -> Array:
    """Evaluate ``t`` for one place in the field, at ``origin + axes @ (column, row)``."""
    out, shrink = np.zeros((1, side, side), np.float32), _shrinking(optics, f, u, v, own)
    _add_base(optics, f, u, v, shrink, origin[0], origin[1], axes, ZERO, out)
    place, lattices = np.empty((2, 3)), optics.lattices[f].astype(np.float32)
    for level, spacing in enumerate(optics.spacings[f]):
        if spacing:
            for a in range(2):
                for b, value in enumerate((axes[a, 0], axes[a, 1], origin[a])):
                    place[a, b] = value / spacing
            add_table(
                lattices[level : level + 1], np.ones(1), ZERO + 1, np.zeros(1, "f4"), place, out
            )
    return out[0]
