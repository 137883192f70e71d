"""Point sources as stamps of a profile, interpolated by cubic B-splines."""

from functools import cached_property

import numpy as np
from scipy import ndimage

from magain.solver.numerics.compiled import Index, kernel
from magain.solver.problem import Array, Profile

Taps = tuple[float, float, float, float]

_BORDER = 3  # pixels of zeros around the spline's coefficients, so that no tap falls outside


def windows(xy: Array, radius: int, shape: tuple[int, ...]) -> tuple[Array, tuple[int, ...]]:
    """Give the ``(x, y)`` of the first pixel of each source's window, and the windows' shape.

    They are all of one size, so those at the frame's edge are moved inwards.
    """
    sides = np.minimum(2 * radius + 1, shape)
    return np.clip(np.rint(xy).astype(np.int64) - radius, 0, (shape - sides)[::-1]), tuple(sides)


class Stamps:
    """Draws one profile at any sub-pixel position."""

    def __init__(self, profile: Profile) -> None:
        self.profile = profile
        self.radius = profile.radius
        border, side = _BORDER * profile.oversampling, len(profile.samples)
        self._spline = np.zeros((side + 2 * border + profile.oversampling - 1,) * 2)
        inner = self._spline[border : border + side, border : border + side]
        ndimage.spline_filter(profile.samples, output=inner, mode="mirror")

    @cached_property
    def _phases(self) -> Array:
        """One image for each sub-pixel phase: a stamp is then a sum of 16 contiguous blocks."""
        step = self.profile.oversampling
        side = len(self._spline) // step
        return self._spline.reshape(side, step, side, step).transpose(1, 3, 0, 2).copy()

    @cached_property
    def core_radius(self) -> int:
        """Radius that holds nearly all that the stamp says of a source's flux."""
        samples = self.profile.samples[:: self.profile.oversampling, :: self.profile.oversampling]
        distance = np.abs(np.arange(-self.radius, self.radius + 1))
        rings = np.bincount(np.maximum.outer(distance, distance).ravel(), samples.ravel() ** 2)
        return min(self.radius, 1 + int(np.searchsorted(np.cumsum(rings), 0.9997 * rings.sum())))

    def draw(self, xy: Array, flux: Array, image: Array) -> Array:
        """Add ``sum_k flux_k t(x - xy_k)`` to an image, with whole stamps, and return it."""
        _render(self._phases, self.radius, np.ascontiguousarray(xy), np.array(flux), image)
        return image

    def columns(self, xy: Array, radius: int, corners: Array, sides: tuple[int, ...]) -> Array:
        """Give ``t``, ``dt/dx_k`` and ``dt/dy_k`` in each source's window; see `windows`."""
        columns = np.zeros((len(xy), 3, *sides), np.float32)
        # Windows moved inwards reach further from their source, but hold next to nothing there.
        kept = min(self.radius, radius + 1)
        cut = slice(self.radius - kept, len(self._phases[0, 0]) - self.radius + kept)
        phases = np.ascontiguousarray(self._phases[:, :, cut, cut])
        _columns(phases, kept, np.ascontiguousarray(xy), corners, columns)
        return columns

    def on_lattice(self, matrix: Array, origin: Array, side: int) -> Array:
        """Evaluate ``t`` at ``origin + matrix @ (column, row)`` for a square of points."""
        step = self.profile.oversampling
        values = np.zeros((side, side))
        centre = (self.radius + _BORDER) * step
        _on_lattice(self._spline, matrix * float(step), origin * float(step) + centre, values)
        return values


@kernel
def spline_weights(u: float) -> Taps:
    """Give the weights of the four knots around a point, a share ``u`` past the second."""
    v = 1 - u
    return v**3 / 6, 2 / 3 - u * u * (1 - u / 2), 2 / 3 - v * v * (1 - v / 2), u**3 / 6


@kernel
def _slopes(u: float) -> Taps:
    v = 1 - u
    return -v * v / 2, u * (1.5 * u - 2), v * (2 - 1.5 * v), u * u / 2


@kernel
def _locate(
    position: float, radius: int, step: int, start: int, stop: int
) -> tuple[int, int, int, float]:
    """Along one axis: the stamp's first pixel and length, its first tap, and the fraction."""
    centre = int(np.rint(position))
    first = max(centre - radius, start)
    where = (first - position + radius + _BORDER) * step
    tap = int(np.floor(where))
    return first, min(centre + radius + 1, stop) - first, tap - 1, where - tap


@kernel
def _taps(phases: Array, x: int, y: int) -> tuple[Index, Index, Index, Index]:
    """Find four taps along x in the flattened phases."""
    step, side = phases.shape[1:3]
    first = (y % step * step * side + y // step) * side
    return (
        Index(first + x % step * side**2 + x // step),
        Index(first + (x + 1) % step * side**2 + (x + 1) // step),
        Index(first + (x + 2) % step * side**2 + (x + 2) // step),
        Index(first + (x + 3) % step * side**2 + (x + 3) // step),
    )


@kernel
def _blend(phases: Array, x: int, y: int, wx: Taps, wy: Taps, out: Array) -> None:
    """Weigh 16 blocks of the phases. Their rows are whole, so each block is one long run."""
    flat = phases.reshape(-1)
    out[:] = 0
    for tap in range(4):
        a, b, c, d = _taps(phases, x, y + tap)
        p, q, r, s = wy[tap] * wx[0], wy[tap] * wx[1], wy[tap] * wx[2], wy[tap] * wx[3]
        for n in range(Index(len(out))):
            out[n] += p * flat[a + n] + q * flat[b + n] + r * flat[c + n] + s * flat[d + n]


@kernel
def _render(phases: Array, radius: int, xy: Array, flux: Array, image: Array) -> None:
    step, side = phases.shape[1:3]
    stamp = np.empty(side**2)
    for k in range(len(xy)):
        x0, width, x, u = _locate(xy[k, 0], radius, step, 0, image.shape[1])
        y0, height, y, v = _locate(xy[k, 1], radius, step, 0, image.shape[0])
        if width > 0 and height > 0:
            _blend(
                phases,
                x,
                y,
                spline_weights(u),
                spline_weights(v),
                stamp[: (height - 1) * side + width],
            )
            for i in range(height):
                out, row = image[y0 + i, x0:], stamp[i * side :]
                for j in range(width):
                    out[j] += flux[k] * row[j]


@kernel
def _columns(phases: Array, radius: int, xy: Array, corners: Array, columns: Array) -> None:
    step, side = phases.shape[1:3]
    stamp = np.empty(side**2)
    for k in range(len(xy)):
        left, bottom = corners[k]
        x0, width, x, u = _locate(xy[k, 0], radius, step, left, left + columns.shape[3])
        y0, height, y, v = _locate(xy[k, 1], radius, step, bottom, bottom + columns.shape[2])
        for n in range(3 if width > 0 and height > 0 else 0):
            wx, wy = (
                _slopes(u) if n == 1 else spline_weights(u),
                _slopes(v) if n == 2 else spline_weights(v),
            )
            _blend(phases, x, y, wx, wy, stamp[: (height - 1) * side + width])
            for i in range(height):
                out, row = columns[k, n, y0 - bottom + i, x0 - left :], stamp[i * side :]
                for j in range(width):
                    out[j] = (-step if n else 1) * row[j]


@kernel
def _on_lattice(spline: Array, matrix: Array, origin: Array, values: Array) -> None:
    for i in range(values.shape[0]):
        for j in range(values.shape[1]):
            x = origin[0] + matrix[0, 0] * j + matrix[0, 1] * i
            y = origin[1] + matrix[1, 0] * j + matrix[1, 1] * i
            if 1 <= x < len(spline) - 2 and 1 <= y < len(spline) - 2:
                wx, wy = spline_weights(x - int(x)), spline_weights(y - int(y))
                left, top, total = Index(x - 1), Index(y - 1), 0.0
                for a in range(4):
                    for b in range(4):
                        total += wy[a] * wx[b] * spline[top + Index(a), left + Index(b)]
                values[i, j] = total
