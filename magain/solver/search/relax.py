"""The local fit: a few sources in a window, with all that is linear and Gaussian marginalised."""

from typing import NamedTuple

import numpy as np

from magain.solver.model.drawing import PLANES, Optics, draw_source, to_pixels
from magain.solver.numerics.cholesky import factorise_dense
from magain.solver.numerics.compiled import Index, kernel
from magain.solver.problem import Array

_MOST_STEPS, _SETTLED = 30, 0.05
_STRAIGHT = 0.1  # in sigma: the error up to which a source follows its derivatives, undrawn
_ROUNDING = 3e-7  # of the slopes' products: what a curvature needs to stay positive


class Pixels(NamedTuple):
    """A window's pixels in every view, end to end, and what may explain them for a price.

    With ``z = basis @ r + offsets``, the cost of a whitened residual ``r`` is the least, over the
    levels of lambda, of ``r @ r - shrink[level] @ z**2 + constants[level]``.
    """

    #: For each view: left, bottom, width, height and band.
    boxes: Array
    root_weight: Array
    data: Array
    #: In single precision, as are the slopes. Costs are summed in double precision.
    basis: Array
    #: It has a block for each band: the row and the pixel at which each begins, and the last ends.
    blocks: Array
    offsets: Array
    shrink: Array
    constants: Array


@kernel
def draw_in_window(
    optics: Optics, pixels: Pixels, values: Array, is_galaxy: bool, extra: Array, model: Array,
    free: Array, jacobian: Array,
) -> None:  # fmt: skip
    """Set ``model`` to a source, whitened, and ``jacobian`` to its slopes by the ``free`` values.

    ``values`` is a flux for each band, x, y and the shape. ``extra`` is what the source has beyond
    that flux in each view.
    """
    bands, stop = len(values) - 6, 0
    xy, shape = values[bands:], values[bands + 2 :]
    for view in range(len(pixels.boxes)):
        left, bottom, width, height, band = pixels.boxes[view]
        area, m, flux = width * height, optics.registration[view], values[band] + extra[view]
        start, stop = stop, stop + area
        if not area:
            continue
        out = np.empty((PLANES if len(free) else 1, height, width), np.float32)
        planes, weights = out.reshape(len(out), area), pixels.root_weight[start:stop]
        floor = min(0.01 / (abs(flux) * weights.max() + 1e-30), 1e-5) if is_galaxy else 0.0
        amplitude = draw_source(optics, view, xy, shape, is_galaxy, floor, out, left, bottom)
        flux, target, single = flux * amplitude, model[start:], weights.astype(np.float32)
        for n in range(area):
            target[n] = flux * weights[n] * planes[0, n]
        for row in range(len(free)):
            plane = max(free[row] - bands + 1, 0)
            a, b = flux if plane else amplitude * (free[row] == band), 0.0
            one, two, target = planes[plane], planes[2], jacobian[row, start:]
            if plane == 1 or plane == 2:
                a, b, one = flux * m[0, plane - 1], flux * m[1, plane - 1], planes[1]
            for n in range(area):
                target[n] = single[n] * (np.float32(a) * one[n] + np.float32(b) * two[n])


@kernel
def _subtract(target: Array, amounts: Array, rows: Array) -> None:
    """Subtract ``amounts @ rows``."""
    for k in range(len(amounts)):
        amount, row = amounts[k], rows[k]
        for n in range(len(target) if amount else 0):
            target[n] -= amount * row[n]


@kernel
def _dot(one: Array, two: Array) -> float:
    total = 0.0
    for n in range(len(one)):
        total += one[n] * two[n]
    return total


@kernel
def _solve(matrix: Array, diagonal: Array, right: Array) -> Array:
    """Solve with another diagonal."""
    matrix, x = matrix.copy(), right.copy()
    for i in range(len(x)):
        matrix[i, i] = diagonal[i]
    factorise_dense(matrix, diagonal)
    for i in range(len(x)):
        x[i] = (x[i] - _dot(x[:i], matrix[i])) / matrix[i, i]
    for i in range(len(x) - 1, -1, -1):
        x[i] /= matrix[i, i]
        for j in range(i):
            x[j] -= matrix[i, j] * x[i]
    return x


@kernel
def _quadratic(
    pixels: Pixels, residual: Array, jacobian: Array, products: Array, seen: Array
) -> tuple[float, Array, Array, Array, int]:
    """Give the cost at the best level, its curvature, minus half its slope, and what is taken.

    ``products`` and ``seen`` are those of the ``jacobian`` with itself and with the basis.
    """
    z, cost, level = pixels.offsets.copy(), np.inf, 0
    for band in range(len(pixels.blocks) - 1):
        (row, first), (end, stop) = pixels.blocks[band], pixels.blocks[band + 1]
        for n in range(row, end):
            z[n] += _dot(pixels.basis[n, first:stop], residual[first:stop])
    squares = z * z
    for n in range(len(pixels.constants)):
        trial = pixels.constants[n] - _dot(pixels.shrink[n], squares)
        if trial < cost:
            cost, level = trial, n
    taken, curvature, downhill = pixels.shrink[level] * z, products.copy(), np.empty(len(seen))
    for i in range(len(seen)):
        downhill[i] = _dot(jacobian[i], residual) - _dot(seen[i], taken)
        shrunk = pixels.shrink[level] * seen[i]
        for j in range(i + 1):
            curvature[i, j] = curvature[j, i] = products[i, j] - _dot(shrunk, seen[j])
    return cost + _dot(residual, residual), curvature, downhill, taken, level


@kernel
def relax(
    optics: Optics, pixels: Pixels, values: Array, is_galaxy: Array, extra: Array, rules: Array,
    goal: float,
) -> tuple[float, Array, int]:  # fmt: skip
    """Fit ``values`` in place; give the cost, and the whitened residual that nothing explains.

    ``rules`` holds, for each value, its prior's mean and precision, its bounds and its longest
    step, which is zero if it is held. The fit gives up once it cannot get below ``goal``.
    """
    count, size, bands = 0, len(pixels.data), values.shape[1] - 6
    # The free values, source by source: each one's column in ``values``, its rules and its start.
    ends, free = np.zeros(len(values) + 1, np.int64), np.empty(values.size, np.int64)
    own, trial = np.empty((values.size, 5)), np.empty(values.size)
    for k in range(len(values)):
        for n in range(bands + 6):
            free[count], trial[count] = n, values[k, n]
            for rule in range(5):
                own[count, rule] = rules[k, rule, n]
            count += rules[k, 4, n] > 0
        ends[k + 1] = count
    trial = now = trial[:count]
    models, jacobian = np.empty((len(values), size)), np.empty((count, size), np.float32)
    products, seen = np.zeros((count, count)), np.empty((count, len(pixels.basis)))
    drawn, moved, slope = trial.copy(), np.zeros(count), np.zeros(count)
    best, damping, fall, level = np.inf, 1.0, np.inf, 0
    normal, left, taken, ones = products, pixels.data.copy(), pixels.offsets, np.ones(len(values))
    whole = np.array([[0, 0], [count, size]])
    for attempt in range(_MOST_STEPS):
        for k in range(len(values)):
            first, stop, change, share = ends[k], ends[k + 1], 0.0, 0.0
            for n in range(first, stop):
                values[k, free[n]], moved[n] = trial[n], trial[n] - drawn[n]
                scale = abs(drawn[n]) + 1e-30 if free[n] < bands else own[n, 4]
                change += moved[n] ** 2 * products[n, n]
                share = max(share, abs(moved[n]) / scale)
            if attempt and np.sqrt(change) * share < _STRAIGHT:
                continue
            rows = jacobian[first:stop]
            draw_in_window(
                optics, pixels, values[k], is_galaxy[k], extra[k], models[k], free[first:stop], rows
            )
            _multiply(rows, pixels.basis, pixels.blocks, seen[first:stop])
            whole[1, 0] = count if attempt else stop
            _multiply(rows, jacobian, whole, products[first:stop])
            for n in range(first, stop):
                drawn[n], moved[n] = trial[n], 0
                for other in range(count):
                    products[other, n] = products[n, other]
        residual = pixels.data.copy()
        _subtract(residual, ones, models)
        _subtract(residual, moved, jacobian)
        cost, curvature, downhill, its_taken, its_level = _quadratic(
            pixels, residual, jacobian, products, seen
        )
        for n in range(count):
            cost += own[n, 1] * (trial[n] - own[n, 0]) ** 2
            downhill[n] -= own[n, 1] * (trial[n] - own[n, 0])
            rounding = _ROUNDING * products[n, n] + 1e-20
            curvature[n, n] = max(curvature[n, n], 0.0) + own[n, 1] + rounding
        # Fluxes are linear, so a step is judged by what it gives once they have followed.
        step, gain, _ = _step(curvature, downhill, trial, own, free, bands, np.inf)
        if -np.inf < cost - gain < best:
            fall, best, now = best - cost + gain, cost - gain, trial + step
            normal, slope, left, taken = curvature, downhill, residual, its_taken
            _subtract(slope, step, normal)
            _subtract(left, step, jacobian)
            damping, level = max(damping / 4, 0.3), its_level
        else:
            damping *= 8
        for _ in range(12):
            step, gain, length = _step(normal, slope, now, own, free, bands, damping)
            if length < 1.5:
                break
            damping *= 4
        # Sources that cancel each other can round the step to NaN, which ends the fit too.
        if not _SETTLED <= abs(gain) < np.inf:
            break
        if attempt > 2 and best - goal > 10 * max(gain, fall):
            break
        trial = now + step
    for k in range(len(values)):
        for n in range(ends[k], ends[k + 1]):
            values[k, free[n]] = now[n]
    _subtract(left, taken, pixels.basis)
    return best, left, level


@kernel
def _multiply(rows: Array, others: Array, blocks: Array, out: Array) -> None:
    """Set ``out`` to ``rows @ others.T``, block by block. Three rows by two at once beats BLAS."""
    for block in range(len(blocks) - 1):
        (row, first), (end, stop) = blocks[block], blocks[block + 1]
        for i in range(0, len(rows), 3):
            j, k = min(i + 1, len(rows) - 1), min(i + 2, len(rows) - 1)
            for m in range(row, end, 2):
                p = min(m + 1, end - 1)
                a = b = c = d = e = f = np.float32(0)
                for n in range(Index(first), Index(stop)):
                    x, y, z, u, v = rows[i, n], rows[j, n], rows[k, n], others[m, n], others[p, n]
                    a, b, c = a + x * u, b + y * u, c + z * u
                    d, e, f = d + x * v, e + y * v, f + z * v
                out[i, m], out[j, m], out[k, m], out[i, p], out[j, p], out[k, p] = a, b, c, d, e, f


@kernel
def _step(
    normal: Array, slope: Array, now: Array, rules: Array, free: Array, bands: int, damping: float
) -> tuple[Array, float, float]:
    """Solve for a damped step, and again with those values pinned that would leave their bounds.

    Also give its gain, and its length over the longest. Infinite damping holds all but the fluxes.
    """
    diagonal, right = np.empty(len(now)), slope.copy()
    for n in range(len(now)):
        held = 1e30 * (free[n] >= bands) if damping == np.inf else damping / rules[n, 4] ** 2
        diagonal[n] = normal[n, n] + held
    for _ in range(2):
        step, is_inside = _solve(normal, diagonal, right), True
        for n in range(len(now)):
            low = -0.9 * now[n] if free[n] < bands and rules[n, 2] == 0 else rules[n, 2] - now[n]
            bounded = min(max(step[n], low), rules[n, 3] - now[n])
            if bounded != step[n]:
                step[n], diagonal[n], is_inside = bounded, 1e6 * diagonal[n], False
                right[n] = diagonal[n] * bounded
        if is_inside:
            break
    gain = length = 0.0
    for n in range(len(now)):
        gain += step[n] * (2 * slope[n] - _dot(normal[n], step))
        length = max(length, abs(step[n]) / rules[n, 4])
    return step, gain, length


@kernel
def filter_window(
    optics: Optics, pixels: Pixels, left: Array, fwhm: Array, places: Array, sums: Array
) -> None:
    """Correlate a residual with a Gaussian star at places: by band, the sum and its variance."""
    start, weighted, weight = 0, pixels.root_weight * left, pixels.root_weight * pixels.root_weight
    for view in range(len(pixels.boxes)):
        x0, y0, width, height, band = pixels.boxes[view]
        sigma, along, up = 0.45 * fwhm[view], np.empty(width), np.empty(height)
        peak = 0.85 * optics.amplitudes[view, 1] / (2 * np.pi * sigma**2)
        for k in range(len(places)):
            x, y = to_pixels(optics, view, places[k])
            first, columns = _bell(x - x0, sigma, along)
            low, rows = _bell(y - y0, sigma, up)
            total = power = 0.0
            for i in range(rows):
                at = start + (low + i) * width + first
                for j in range(columns):
                    value = up[i] * along[j]
                    total += value * weighted[Index(at + j)]
                    power += value * value * weight[Index(at + j)]
            sums[0, k, band] += peak * total
            sums[1, k, band] += peak * peak * power
        start += width * height


@kernel
def _bell(centre: float, sigma: float, out: Array) -> tuple[int, int]:
    """Begin ``out`` with a Gaussian on the pixels near it; give the first, and their number."""
    first = max(int(centre - 2.5 * sigma + 0.5), 0)
    count = min(int(centre + 2.5 * sigma + 1.5), len(out)) - first
    value, ratio = np.exp(-0.5 * ((first - centre) / sigma) ** 2), np.exp(-1 / sigma**2)
    factor = np.exp((centre - first - 0.5) / sigma**2)
    for n in range(count):
        out[n], value, factor = value, value * factor, factor * ratio
    return first, count
