"""The local fit: a few sources in a window, with all that is linear and Gaussian marginalised."""

from typing import NamedTuple

import numpy as np

from magain.solver.model.drawing import PLANES, Optics, draw_source, to_pixels
from magain.solver.numerics.cholesky import factorise_dense
from magain.solver.numerics.compiled import kernel
from magain.solver.problem import Array

_MOST_STEPS, _SETTLED = 30, 0.05


class Pixels(NamedTuple):
    """A window's pixels in every view, end to end, and what may explain them for a price.

    With ``z = basis @ r + offsets``, the cost of a whitened residual ``r`` is the least, over the
    levels of lambda, of ``r @ r - shrink[level] @ z**2 + constants[level]``.
    """

    #: For each view: left, bottom, width, height and band.
    boxes: Array
    root_weight: Array
    data: Array
    basis: Array
    offsets: Array
    shrink: Array
    constants: Array


@kernel
def draw_window(
    optics: Optics, pixels: Pixels, values: Array, is_galaxy: Array, extra: Array, columns: Array,
    jacobian: Array,
) -> Array:  # fmt: skip
    """Give the whitened residual, and set the rows of ``jacobian`` that ``columns`` names.

    A row of ``values`` is a flux for each band, x, y and the shape. ``extra`` is what each source
    has beyond that flux in each view.
    """
    residual, bands, start = pixels.data.copy(), values.shape[1] - 6, 0
    jacobian.reshape(-1)[:] = 0
    for view in range(len(pixels.boxes)):
        left, bottom, width, height, band = pixels.boxes[view]
        area, m = width * height, optics.registration[view]
        out = np.empty((PLANES if len(jacobian) else 1, height, width), np.float32)
        planes, weights = out.reshape(len(out), area), pixels.root_weight[start : start + area]
        for k in range(len(values) if area else 0):
            flux = values[k, band] + extra[k, view]
            floor = 0.01 / (abs(flux) * weights.max() + 1e-30)
            amplitude = draw_source(
                optics,
                view,
                values[k, bands:],
                values[k, bands + 2 :],
                is_galaxy[k],
                min(floor, 1e-5),
                out,
                left,
                bottom,
            )
            flux, target = flux * amplitude, residual[start:]
            for n in range(area):
                target[n] -= flux * weights[n] * planes[0, n]
            for plane in range(PLANES if len(jacobian) else 0):
                column = columns[k, bands + plane - 1 if plane else band]
                if column < 0:
                    continue
                a, b, one, two = flux if plane else amplitude, 0.0, planes[plane], planes[plane]
                if plane == 1 or plane == 2:
                    a, b, one, two = (
                        flux * m[0, plane - 1],
                        flux * m[1, plane - 1],
                        planes[1],
                        planes[2],
                    )
                target = jacobian[column, start:]
                for n in range(area):
                    target[n] = weights[n] * (a * one[n] + b * two[n])
        start += area
    return residual


@kernel
def _solve(matrix: Array, right: Array) -> Array:
    factorise_dense(matrix, np.diag(matrix).copy())
    x = right.copy()
    for i in range(len(x)):
        for j in range(i):
            x[i] -= matrix[i, j] * x[j]
        x[i] /= matrix[i, i]
    for i in range(len(x) - 1, -1, -1):
        x[i] /= matrix[i, i]
        for j in range(i):
            x[j] -= matrix[i, j] * x[i]
    return x


@kernel
def _quadratic(
    pixels: Pixels, residual: Array, jacobian: Array
) -> tuple[float, Array, Array, Array, int]:
    """Give the cost at the best level, its curvature, minus half its slope, and what is taken."""
    z, cost, level = np.dot(pixels.basis, residual) + pixels.offsets, np.inf, 0
    for n in range(len(pixels.constants)):
        trial = pixels.constants[n] - np.dot(pixels.shrink[n], z * z)
        if trial < cost:
            cost, level = trial, n
    taken, seen = pixels.shrink[level] * z, np.dot(jacobian, pixels.basis.T)
    curvature = np.dot(jacobian, jacobian.T) - np.dot(seen * pixels.shrink[level], seen.T)
    return (
        cost + np.dot(residual, residual),
        curvature,
        np.dot(jacobian, residual) - np.dot(seen, taken),
        taken,
        level,
    )


@kernel
def relax(
    optics: Optics,
    pixels: Pixels,
    values: Array,
    is_galaxy: Array,
    extra: Array,
    rules: Array,
    goal: float,
) -> tuple[float, Array, int]:
    """Fit ``values`` in place; give the cost, and the whitened residual that nothing explains.

    ``rules`` holds, for each value, its prior's mean and precision, its bounds and its longest
    step, which is zero if it is held. The fit gives up once it cannot get below ``goal``.
    """
    flat, free = values.reshape(-1), np.flatnonzero(rules[4].reshape(-1) > 0)
    rules, count = rules.reshape(5, -1)[:, free], len(free)
    columns, jacobian = np.full(values.size, -1), np.empty((max(count, 1), len(pixels.data)))
    columns[free] = np.arange(count)
    is_flux = free % values.shape[1] < values.shape[1] - 6
    best, now, damping, fall, level = np.inf, flat[free], 1.0, np.inf, 0
    normal, slope, left = np.zeros((count, count)), np.zeros(count), pixels.data
    for attempt in range(_MOST_STEPS):
        residual = draw_window(
            optics, pixels, values, is_galaxy, extra, columns.reshape(values.shape), jacobian
        )
        cost, curvature, downhill, taken, its_level = _quadratic(pixels, residual, jacobian)
        curvature, downhill, trial = (
            curvature[:count, :count].copy(),
            downhill[:count].copy(),
            flat[free],
        )
        for n in range(count):
            cost += rules[1, n] * (trial[n] - rules[0, n]) ** 2
            downhill[n] -= rules[1, n] * (trial[n] - rules[0, n])
            curvature[n, n] += rules[1, n] + 1e-9 * curvature[n, n] + 1e-20
        # Fluxes are linear, so a step is judged by what it gives once they have followed.
        step = _step(curvature, downhill, trial, rules, np.where(is_flux, 0.0, 1e30), is_flux)
        cost -= np.dot(step, 2 * downhill - np.dot(curvature, step)) if count else 0.0
        if cost < best:
            fall, best, now, normal, slope = best - cost, cost, trial + step, curvature, downhill
            slope, left = (
                slope - np.dot(normal, step) if count else slope,
                residual - np.dot(taken, pixels.basis),
            )
            for n in np.flatnonzero(step):
                left -= step[n] * jacobian[n]
            damping, level = max(damping / 4, 0.3), its_level
        else:
            damping *= 8
        for _ in range(12):
            step = _step(normal, slope, now, rules, damping / rules[4] ** 2, is_flux)
            if not count or np.max(np.abs(step) / rules[4]) < 1.5:
                break
            damping *= 4
        foreseen = np.dot(step, 2 * slope - np.dot(normal, step)) if count else 0.0
        if abs(foreseen) < _SETTLED or (
            attempt > 3 and best - goal > 10 + 10 * max(foreseen, fall)
        ):
            break
        flat[free] = now + step
    flat[free] = now
    return best, left, level


@kernel
def _step(
    normal: Array, slope: Array, now: Array, rules: Array, damping: Array, is_flux: Array
) -> Array:
    """Solve for a damped step, and again with those values pinned that would leave their bounds."""
    low = np.where(is_flux & (rules[2] == 0), -0.9 * now, rules[2] - now)
    matrix, right, high = normal + np.diag(damping), slope.copy(), rules[3] - now
    step = _solve(matrix.copy(), right)
    bounded = np.minimum(np.maximum(step, low), high)
    for n in np.flatnonzero(bounded != step):
        right[n], matrix[n, n] = 1e6 * matrix[n, n] * bounded[n], 1e6 * matrix[n, n]
    return (
        step
        if np.all(bounded == step)
        else np.minimum(np.maximum(_solve(matrix, right), low), high)
    )


@kernel
def filter_window(
    optics: Optics, pixels: Pixels, left: Array, fwhm: Array, places: Array, sums: Array
) -> None:
    """Correlate a residual with a Gaussian star at some places: by band, the sum and its variance."""
    start = 0
    for view in range(len(pixels.boxes)):
        x0, y0, width, height, band = pixels.boxes[view]
        sigma, along = 0.45 * fwhm[view], np.empty(width)
        peak = 0.85 * optics.amplitudes[view, 1] / (2 * np.pi * sigma**2)
        for k in range(len(places)):
            x, y = to_pixels(optics, view, places[k])
            first, stop = (
                max(int(x - x0 - 2.5 * sigma + 0.5), 0),
                min(int(x - x0 + 2.5 * sigma + 1.5), width),
            )
            for j in range(first, stop):
                along[j] = peak * np.exp(-0.5 * ((x0 + j - x) / sigma) ** 2)
            for i in range(
                max(int(y - y0 - 2.5 * sigma + 0.5), 0),
                min(int(y - y0 + 2.5 * sigma + 1.5), height),
            ):
                row, total, power = np.exp(-0.5 * ((y0 + i - y) / sigma) ** 2), 0.0, 0.0
                for j in range(first, stop):
                    value = along[j] * pixels.root_weight[start + i * width + j]
                    total, power = (
                        total + value * left[start + i * width + j],
                        power + value * value,
                    )
                sums[0, k, band] += row * total
                sums[1, k, band] += row * row * power
        start += width * height
