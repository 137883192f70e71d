"""The Jacobian ``J`` of everything but the background, and the factor of ``J^T W J``."""

from collections.abc import Sequence

import numpy as np

from magain.solver.inference.frame_columns import frame_columns, sum_of_stamps
from magain.solver.inference.layout import Layout
from magain.solver.model.exposure import Exposure
from magain.solver.model.scene import Scene
from magain.solver.numerics.compiled import Index, kernel
from magain.solver.numerics.envelope import Envelope
from magain.solver.problem import Array

_WHOLE_STAMP_PIXELS = 20_000  # so few stamp pixels cost less than the steps that cutting adds


class FrameJacobian:
    """One frame's rows of ``sqrt(W) J``: three stamps a source, and a few whole-frame columns."""

    def __init__(self, scene: Scene, exposure: Exposure, layout: Layout, by_flux: Array) -> None:
        """``by_flux`` is the derivative of each source's flux in this frame by its unknown."""
        index, sources = exposure.index, scene.sources
        self.unknowns = layout.of_sources(index)
        self.own = np.concatenate([layout.of_frame[index], layout.shared])
        self.root_weight = np.sqrt(exposure.weight).astype(np.float32)
        xy, flux = exposure.to_pixels(sources.xy), sources.fluxes[:, index].copy()
        affordable = int(np.sqrt(_WHOLE_STAMP_PIXELS / max(len(xy), 1)) / 2)
        radius = min(exposure.psf.radius, max(exposure.core_radius, affordable))
        self.corners, self.stamps = exposure.psf.columns(xy, radius)
        own = frame_columns(exposure, layout.free[index], xy, flux, self.corners, self.stamps)
        matrix = exposure.registration()[0]
        _weigh(self.stamps, self.corners, self.root_weight, by_flux.copy(), flux, matrix)
        whole = list(own * self.root_weight)
        if len(layout.of_offset):
            whole += list(
                sum_of_stamps(self.stamps, self.corners, scene.anchored, exposure.shape)[1:]
            )
        for component in scene.components:
            whole += [exposure.blur(slope) * self.root_weight for slope in component.slopes]
        self.whole = np.array(whole, np.float32).reshape(len(self.own), self.root_weight.size)

    def add_transposed(self, image: Array, total: Array) -> None:
        """Add the product of the transpose and an image to ``total``."""
        _gather(self.stamps, self.corners, self.unknowns, self.whole, self.own, image, total)

    def subtract(self, values: Array, image: Array) -> None:
        """Subtract the product with a vector of unknowns from ``image``."""
        _scatter(self.stamps, self.corners, self.unknowns, self.whole, self.own, values, image)

    def normal_entries(self, size: int) -> list[tuple[Array, Array, Array]]:
        """List the rows, columns and values of this frame's share of ``J^T W J``."""
        order = np.argsort(self.corners[:, 1], kind="stable")
        stamps, corners, unknowns, own = self.stamps, self.corners, self.unknowns, self.own
        products = np.zeros((len(own), size))
        for n, column in enumerate(self.whole.reshape(-1, *self.root_weight.shape)):
            _gather(
                stamps, corners, unknowns, self.whole[: n + 1], own[: n + 1], column, products[n]
            )
        others = np.concatenate([unknowns.ravel(), own])
        rows, columns = np.nonzero(np.tri(len(own), len(others), unknowns.size, bool))
        columns = others[columns]
        return [
            _overlaps(stamps, corners, unknowns, order),
            (own[rows], columns, products[rows, columns]),
        ]


class Jacobian:
    """The linear model of all frames around the current scene."""

    def __init__(self, scene: Scene, reach: Array | float, curves: Array | None = None) -> None:
        """Linearise; a Gaussian prior of width ``reach`` damps each source's step.

        With ``curves``, each source has one flux unknown, which scales that light curve.
        """
        sources, exposures = scene.sources, scene.exposures
        self.layout = layout = Layout(scene, sources.variable & (curves is None))
        self.size, self.reach = layout.size, reach
        by_flux = sources.present * 1.0 if curves is None else curves
        self.frames = [
            FrameJacobian(scene, each, layout, by_flux[:, each.index]) for each in exposures
        ]
        entries = [part for frame in self.frames for part in frame.normal_entries(self.size)]
        self.normal = Envelope(self.size, *map(np.concatenate, zip(*entries, strict=True)))
        self.damping = 1e-10 * self.normal.diagonal + 1e-30
        self.damping[layout.of_xy] += np.reshape(reach, (-1, 1)) ** -2.0 + sources.tether
        self.damping[layout.of_flux[:, 0]] += sources.flux_precision
        #: Minus half the gradient of the priors on the unknowns.
        self.pull = np.zeros(self.size)
        self.pull[layout.of_xy] = -sources.tether * scene.strayed
        self.pull[layout.of_flux[:, 0]] = sources.flux_precision * (
            sources.known_flux - sources.flux
        )
        if len(layout.of_offset):
            self.damping[layout.of_offset] += scene.offset_precision
            self.pull[layout.of_offset] = -scene.offset_precision * scene.offset
        for component, own in zip(scene.components, layout.of_component, strict=True):
            self.damping[own] += (4 * component.longest_steps) ** -2
        for exposure, free, own in zip(exposures, layout.free, layout.of_frame, strict=True):
            precision = exposure.prior_widths[free] ** -2
            self.damping[own] += precision
            self.pull[own] = -precision * exposure.parameters[free]
        self.normal.factorise(self.damping)

    def transposed(self, images: Sequence[Array]) -> Array:
        """Multiply whitened images, one for each frame, by the transpose."""
        total = np.zeros(self.size)
        for frame, image in zip(self.frames, images, strict=True):
            frame.add_transposed(image, total)
        return total

    def project_out(self, images: Sequence[Array], pull: Array | float = 0.0) -> Array:
        """Fit the unknowns to whitened images, subtract the fit from them, and return it."""
        fitted = self.normal.solve(self.transposed(images) + pull)
        for frame, image in zip(self.frames, images, strict=True):
            frame.subtract(fitted, image)
        return fitted

    def held_covariance(self, unknowns: Array) -> Array:
        """Give a block of the inverse for each row of unknowns: the background is held."""
        return self.normal.inverse_entries(unknowns[..., :, None], unknowns[..., None, :])


@kernel
def _weigh(
    stamps: Array, corners: Array, root_weight: Array, by_flux: Array, flux: Array, matrix: Array
) -> None:
    """Whiten the stamps, and turn their slopes into derivatives by the first frame's x and y."""
    for k in range(len(stamps)):
        left, bottom = corners[k]
        for i in range(stamps.shape[2]):
            weights = root_weight[bottom + i, left:]
            for j in range(stamps.shape[3]):
                by_x, by_y, scale = stamps[k, 1, i, j], stamps[k, 2, i, j], flux[k] * weights[j]
                stamps[k, 0, i, j] *= by_flux[k] * weights[j]
                stamps[k, 1, i, j] = scale * (by_x * matrix[0, 0] + by_y * matrix[1, 0])
                stamps[k, 2, i, j] = scale * (by_x * matrix[0, 1] + by_y * matrix[1, 1])


@kernel
def _gather(
    stamps: Array, corners: Array, unknowns: Array, whole: Array, own: Array, image: Array,
    total: Array,
) -> None:  # fmt: skip
    height, width = stamps.shape[2:]
    window = np.empty(height * width, np.float32)
    flat = stamps.reshape(len(stamps), 3, height * width)
    for k in range(len(stamps)):
        left, bottom = corners[k]
        for i in range(height):
            row, out = image[bottom + i, left:], window[i * width :]
            for j in range(width):
                out[j] = row[j]
        a = b = c = 0.0
        for n in range(len(window)):
            value = np.float64(window[n])
            a += flat[k, 0, n] * value
            b += flat[k, 1, n] * value
            c += flat[k, 2, n] * value
        total[unknowns[k, 0]] += a
        total[unknowns[k, 1]] += b
        total[unknowns[k, 2]] += c
    pixels = image.ravel()
    for k in range(len(own)):
        a = 0.0
        for n in range(len(pixels)):
            a += whole[k, n] * np.float64(pixels[n])
        total[own[k]] += a


@kernel
def _scatter(
    stamps: Array, corners: Array, unknowns: Array, whole: Array, own: Array, values: Array,
    image: Array,
) -> None:  # fmt: skip
    height, width = stamps.shape[2:]
    window = np.empty(height * width, np.float32)
    flat = stamps.reshape(len(stamps), 3, height * width)
    for k in range(len(stamps)):
        left, bottom = corners[k]
        a, b, c = values[unknowns[k, 0]], values[unknowns[k, 1]], values[unknowns[k, 2]]
        for n in range(len(window)):
            window[n] = a * flat[k, 0, n] + b * flat[k, 1, n] + c * flat[k, 2, n]
        for i in range(height):
            row, part = image[bottom + i, left:], window[i * width :]
            for j in range(width):
                row[j] -= part[j]
    pixels = image.reshape(-1)
    for k in range(len(own)):
        scale = np.float32(values[own[k]])
        for n in range(len(pixels)):
            pixels[n] -= scale * whole[k, n]


@kernel
def _overlapping_pairs(corners: Array, order: Array, height: int, width: int) -> Array:
    pairs = []
    for n, p in enumerate(order):
        for q in order[n:]:
            if corners[q, 1] - corners[p, 1] >= height:
                break
            if abs(corners[q, 0] - corners[p, 0]) < width:
                pairs.append(p * len(order) + q)
    return np.array(pairs)


@kernel
def _overlaps(
    stamps: Array, corners: Array, unknowns: Array, order: Array
) -> tuple[Array, Array, Array]:
    """Multiply the stamps of every two sources that overlap; ``order`` sorts them by y."""
    height, width = stamps.shape[2:]
    pairs = _overlapping_pairs(corners, order, height, width)
    rows, columns = np.empty(9 * len(pairs), np.int64), np.empty(9 * len(pairs), np.int64)
    values = np.empty(9 * len(pairs))
    for n, pair in enumerate(pairs):
        p, q = divmod(pair, len(order))
        dx, dy = corners[q, 0] - corners[p, 0], corners[q, 1] - corners[p, 1]
        one, two = stamps[p], stamps[q]
        left_one, left_two = Index(max(dx, 0)), Index(max(-dx, 0))
        aa = ax = ay = xa = xx = xy = ya = yx = yy = 0.0
        for i in range(Index(height - dy)):
            row = i + Index(dy)
            for j in range(Index(width - abs(dx))):
                u, v = left_one + j, left_two + j
                a, x, y = np.float64(one[0, row, u]), one[1, row, u], one[2, row, u]
                b, s, t = np.float64(two[0, i, v]), np.float64(two[1, i, v]), two[2, i, v]
                aa, ax, ay = aa + a * b, ax + a * s, ay + a * t
                xa, xx, xy = xa + x * b, xx + x * s, xy + x * np.float64(t)
                ya, yx, yy = ya + y * b, yx + y * s, yy + y * np.float64(t)
        for m, value in enumerate((aa, ax, ay, xa, xx, xy, ya, yx, yy)):
            twice = p == q and m % 3 > m // 3
            rows[9 * n + m] = -1 if twice else unknowns[p, m // 3]
            columns[9 * n + m], values[9 * n + m] = unknowns[q, m % 3], value
    return rows, columns, values
