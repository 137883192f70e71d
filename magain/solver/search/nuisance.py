"""What may explain a window's pixels beside its sources: the background, and the PSF's freedom.

Both are linear with Gaussian priors, so a trial marginalises them exactly.
"""

from functools import cache, cached_property
from itertools import accumulate, pairwise

import numpy as np
from scipy import linalg

from magain.solver.inference.fit import Fit
from magain.solver.inference.jacobian import Jacobian
from magain.solver.model import parameters as own
from magain.solver.model import priors
from magain.solver.model.drawing import PLANES, draw_star, field_terms, place_of
from magain.solver.model.sources import Sources
from magain.solver.numerics.compiled import kernel
from magain.solver.numerics.lattice import SIDE
from magain.solver.numerics.splines import cubic_spline
from magain.solver.problem import Array
from magain.solver.search.views import Views

#: The changes of log lambda that a trial may make, from the background's present one.
_LEVELS = np.arange(-3.0, 10.5)
_ORDERS, _MOST_WAVES, _LEAST_FREEDOM = 14, 120, 0.3
_PERIOD = 1.2  # of the cosines' box, over the window's side
_CORRELATED = 5.0  # what such parameters may gain together, over the sum of their gains alone
_LEAST_SHARE = 0.04  # of what is known of a PSF's parameter that a window must hold to change it


class LocalBackground:
    """The background in a window: cosines with the prior of ``h``, as if lambda were even there."""

    def __init__(self, fit: Fit, views: Views) -> None:
        scene, grid = fit.scene, fit.scene.grid
        self._grid, self._views = grid, views
        self._is_free = scene.settings.background_is_free
        self._levels = _LEVELS if scene.settings.is_adaptive else np.zeros(1)
        logs = [np.log(band.smoothing) for band in scene.bands]
        self._near = np.array([grid.blur(each, 0.7 * grid.fwhm) for each in logs])
        self._around = grid.blur(logs[0], 3 * grid.fwhm)
        self._usual = [np.percentile(each[grid.inside][::3, ::3], 80) for each in logs]
        #: The log of the least lambda that the edits so far ask for.
        self.least = np.full((len(logs), *grid.shape), -np.inf)
        # Each view's rms of a wave for a lambda of 1, by frequency.
        rings = np.rint(grid.frequency / grid.kx[1]).astype(int).ravel()
        counts = np.bincount(rings)[1 : len(grid.kx)]
        self._log_frequency, self._log_rms = np.log(grid.kx[1:]), []
        for f, band in zip(views.frames, views.band, strict=True):
            power = np.abs(scene.blur.transfer[f]) ** 2 / (
                scene.bands[band].penalty.even_symbol + 1e-30
            )
            mean = np.bincount(rings, np.log(power.ravel() + 1e-30))[1 : len(grid.kx)] / counts
            self._log_rms.append(mean / 2 - np.log(grid.sampling))

    def stiffen(self, centre: Array, radius: float, level: int) -> None:
        """Raise lambda in a window to a level, so that ``h`` gives up what sources now explain."""
        grid, node = self._grid, self._grid.node_of(centre[None])
        x, y = (each - at for each, at in zip(grid.coordinates, centre, strict=True))
        box = np.ix_(np.abs(y) < 1.5 * radius, np.abs(x) < 1.5 * radius)
        share = np.clip(3 - 2 * np.hypot(x[box[1]], y[box[0]]) / radius, 0, 1)
        for least, near, usual in zip(self.least, self._near, self._usual, strict=True):
            aim = min(near[node][0] + self._levels[level], usual)
            least[box] = np.maximum(
                least[box], np.where(share > 0, near[box] + share * (aim - near[box]), -np.inf)
            )

    def columns(
        self, band: int, centre: Array, radius: float, boxes: Array, root_weight: Array
    ) -> tuple[Array, Array]:
        """Give a band's plane and waves, whitened, on the pixels of its views' boxes."""
        views, side, size = self._views, 2 * _PERIOD * radius, len(root_weight)
        if not self._is_free:
            return np.zeros((1, size)), np.zeros((0, size))
        mine, (orders, log_lengths) = np.flatnonzero(views.band == band).tolist(), _waves()
        log_frequency = log_lengths - np.log(2 * side)
        logs = [
            np.interp(log_frequency, self._log_frequency, self._log_rms[n], right=-50) for n in mine
        ]
        rms = np.exp(logs - self._near[band][self._grid.node_of(centre[None])] / 2) / side
        ends = [0, *accumulate(w * h for _, _, w, h in boxes[mine].tolist())]
        seen = [root_weight[a:b] @ root_weight[a:b] for a, b in pairwise(ends)] @ rms**2
        count = int(np.count_nonzero(seen > _LEAST_FREEDOM * np.exp(self._levels[0])))
        plane, waves = np.zeros((3, size)), np.zeros((min(count, _MOST_WAVES), size))
        for n, each, start in zip(mine, rms, ends, strict=False):
            height = views.optics.amplitudes[n, 1] / views.zoom[n] ** 2
            _draw_waves(
                views.optics.registration[n], boxes[n], centre, side, root_weight, start, height,
                plane, orders, each, waves,
            )  # fmt: skip
        return plane, waves

    def levels(self, centre: Array) -> tuple[Array, Array]:
        """Give the factors on the waves' variance that a trial may choose, and their prices."""
        node = self._grid.node_of(centre[None])
        # A patch that is rougher than its surroundings has to be paid for.
        contrast = self._around[node] - self._near[0][node]
        return np.exp(-self._levels), priors.ROUGHER * np.maximum(contrast - self._levels, 0)


@kernel
def _draw_waves(
    m: Array, box: Array, centre: Array, side: float, root_weight: Array, start: int,
    height: float, plane: Array, orders: Array, rms: Array, waves: Array,
) -> None:  # fmt: skip
    """Set one view's part of a plane and of the waves, which begins at ``start``."""
    area, scale = box[2] * box[3], 1 / ((m[0, 0] * m[1, 1] - m[0, 1] * m[1, 0]) * side)
    cosines, weights = np.ones((2, _ORDERS, area)), root_weight[start:]
    for n in range(area):
        u, v = box[0] + n % box[2] - m[0, 2], box[1] + n // box[2] - m[1, 2]
        x = scale * (m[1, 1] * u - m[0, 1] * v) - centre[0] / side
        y = scale * (m[0, 0] * v - m[1, 0] * u) - centre[1] / side
        for row, term in enumerate((1.0, x, y)):
            plane[row, start + n] = height * weights[n] * term
        cosines[0, 1, n], cosines[1, 1, n] = -np.sin(np.pi * x), -np.sin(np.pi * y)
    for each in cosines:
        for order in range(2, _ORDERS):
            for n in range(area):
                each[order, n] = 2 * each[1, n] * each[order - 1, n] - each[order - 2, n]
    for k in range(len(waves)):
        a, b, wave = orders[k, 0], orders[k, 1], waves[k, start:]
        amplitude = rms[k] * (2.0 if a and b else np.sqrt(2.0))
        for n in range(area):
            wave[n] = amplitude * weights[n] * cosines[0, a, n] * cosines[1, b, n]


@cache
def _waves() -> tuple[Array, Array]:
    """Give the waves' orders in x and y, the longest wave first, and the logs of their norms."""
    orders = np.indices((_ORDERS, _ORDERS)).reshape(2, -1).T
    orders = orders[np.argsort(np.hypot(*orders.T), kind="stable")[1:]]
    return orders, np.log(np.hypot(*orders.T))


class LocalPSF:
    """The PSF's parameters in a window, with what their prior and all other pixels say of them.

    Held as they are, they would favour whatever they were fitted to.
    """

    def __init__(self, fit: Fit, views: Views, jacobian: Jacobian) -> None:
        self._scene, self._views, self._jacobian = fit.scene, views, jacobian
        self._residual = jacobian.whitened(fit.scene.exposures.residual)
        self._diagonal = jacobian.normal.diagonal - sum(
            np.bincount(unknowns, np.sum(rows**2, axis=0), jacobian.size)
            for unknowns, rows in jacobian.ties
        )
        self._known: dict[int, tuple[Array, Array, Array]] = {}
        exposures, sources = fit.scene.exposures, fit.scene.sources
        #: Which of the PSF's parameters are unknowns, and each source's share in fitting them.
        self.free = (
            (exposures.widths > 0)
            & (jacobian.widths > 0)
            & (np.arange(own.COUNT) >= own.STRETCH[0])
        )
        merit = (
            sources.fluxes**2
            * exposures.at(fit.scene.weight, sources.xy)
            * ~sources.is_galaxy[:, None]
        )
        self.shares = np.max(
            merit / (merit.sum(axis=0) + 1e-300) * self.free.any(axis=1), axis=1, initial=0
        )

    @cached_property
    def _slope(self) -> Array:
        return self._jacobian.transposed(self._residual)

    def _of_frame(self, f: int) -> tuple[Array, Array, Array]:
        """Give the free parameters, their unknowns, and the data's precision for unit priors."""
        if f not in self._known:
            free = np.flatnonzero(self.free[f])
            unknowns, widths = (
                self._jacobian.layout.of_frame[f, free],
                self._jacobian.widths[f, free],
            )
            covariance = self._jacobian.held_covariance(unknowns) / np.outer(widths, widths)
            identity = np.eye(len(free))
            precision = np.linalg.inv(covariance + 1e-12 * identity) - identity
            self._known[f] = free, unknowns, precision / np.outer(widths, widths)
        return self._known[f]

    def columns(self, view: int, box: Array, stars: Sources) -> tuple[Array, Array, Array] | None:
        """Give the derivatives that matter in a box, their precision, and the pull on them."""
        views, f = self._views, self._views.frames[view]
        if not self.free[f].any() or not box[2] * box[3]:
            return None
        free, unknowns, precision = self._of_frame(f)
        columns = self._derivatives(view, box, stars).reshape(len(free), -1)
        pixels = f, slice(box[1], box[1] + box[3]), slice(box[0], box[0] + box[2])
        whitened = columns * self._jacobian.root_weight[pixels].ravel()
        inside, widths = (
            np.einsum("ij,ij->i", whitened, whitened),
            self._scene.exposures.widths[f, free],
        )
        kept = inside > _LEAST_SHARE * (self._diagonal[unknowns] + widths**-2)
        if not kept.any():
            return None
        outside = np.sqrt(np.clip(1 - inside / (self._diagonal[unknowns] + 1e-300), 0, 1))[kept]
        precision = precision[np.ix_(kept, kept)] * np.outer(outside, outside) + np.diag(
            widths[kept] ** -2
        )
        pull = (self._slope[unknowns[kept]] - whitened[kept] @ self._residual[pixels].ravel()) * (
            outside > 0.05
        )
        pull -= self._scene.exposures.parameters[f, free[kept]] / widths[kept] ** 2
        # The two are estimated apart. Together they must not promise more than the pixels outside
        # could gain, or a trial would invent sources only to let the PSF run that way.
        most = _CORRELATED * np.sum(
            pull**2 / (self._diagonal[unknowns[kept]] * outside**2 + widths[kept] ** -2)
        )
        precision += np.outer(pull, pull) / (most + 1e-30)
        # The frames of one view have errors of their own, which average out.
        return (
            columns[kept],
            precision / max(views.shares[f, view], 1e-3),
            pull * views.is_single[view],
        )

    def _derivatives(self, view: int, box: Array, stars: Sources) -> Array:
        """Give the derivatives by the frame's free parameters."""
        views, (left, bottom, width, height) = self._views, box[:4]
        optics, f = views.optics, views.frames[view]
        whole = np.zeros((own.WHOLE, height, width), np.float32)
        out = np.empty((PLANES, height, width), np.float32)
        fluxes = stars.fluxes @ views.shares[:, view] * optics.amplitudes[view, 0]
        bright, m = fluxes >= 0.03 * fluxes.max(), optics.registration[view]
        fluxes, pixels = fluxes[bright], stars.xy[bright] @ m[:, :2].T + m[:, 2]
        for (x, y), shape, flux in zip(pixels, stars.shape[bright], fluxes, strict=True):
            draw_star(optics, view, x, y, shape, 0, out, left, bottom)
            terms = (flux * np.array(field_terms(*place_of(optics, view, x, y)))).astype("f4")
            whole[own.STRETCH_TERMS] += np.multiply.outer(terms, out[3:6]).reshape(
                -1, *out[0].shape
            )
            for part, parameter in enumerate(own.WINGS[self.free[f, own.WINGS]], 1):
                draw_star(optics, view, x, y, shape, part, out[:1], left, bottom)
                whole[parameter] += flux * out[0]
        # The splines along each axis, by level, knot, star and pixel.
        levels, rows, lines = self.free[f, own.WHOLE :].reshape(own.LEVELS, SIDE, SIDE).nonzero()
        spacings = self._scene.exposures.psfs.spacings[f, : levels.max(initial=0) + 1]
        knots = np.arange(SIDE)[:, None, None] - SIDE // 2
        across, up = (
            cubic_spline(
                (first + np.arange(side) - at[:, None]) / spacings[:, None, None, None] - knots
            )
            for first, side, at in zip(box[:2], box[2:4], pixels.T, strict=True)
        )
        up, across = (up * fluxes[:, None]).astype("f4"), across.astype("f4")
        splines = np.einsum("ksi,ksj->kij", up[levels, rows], across[levels, lines])
        return np.concatenate([whole[self.free[f, : own.WHOLE]], splines])


def marginalise(
    columns: Array, precision: Array, pull: Array, levels: Array
) -> tuple[Array, Array, Array, Array]:
    """Give `Pixels.basis` and the rest; ``levels`` scale the prior of columns beyond ``pull``."""
    count, products = len(pull), columns @ columns.T
    normal = products[:count, :count] + precision
    normal.flat[:: count + 1] += 1e-9 * normal.diagonal() + 1e-30
    root, failed = linalg.lapack.dpotrf(normal, lower=True)
    if failed:  # the outside's share is approximate
        safe = np.diag(np.abs(precision).sum(axis=1) + 1e-9 * normal.diagonal())
        root = linalg.cholesky(products[:count, :count] + safe, lower=True)
    inverse = linalg.lapack.dtrtri(root, lower=True)[0]
    shared = products[count:, :count] @ inverse.T
    values, vectors = np.linalg.eigh(products[count:, count:] - shared @ shared.T)
    gains, mixture = 1 + levels[:, None] * np.maximum(values, 0), np.zeros(products.shape)
    mixture[:count, :count], mixture[count:, count:] = inverse, vectors.T
    mixture[count:, :count] = -vectors.T @ (shared @ inverse)
    shrink = np.ones((len(levels), len(mixture)))
    shrink[:, count:] = levels[:, None] / gains
    basis = mixture.astype(np.float32) @ columns.astype(np.float32)
    return basis, mixture[:, :count] @ pull, shrink, np.log(gains).sum(axis=1)
