"""The Gaussian that the linear model gives around the fitted scene."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from magain.solver.inference.fit import Fit
from magain.solver.problem import Array


class Deviation(NamedTuple):
    """A change of the spectra of ``h``, and of the other unknowns."""

    background: Array
    unknowns: Array


class Posterior:
    """Solves for, and draws from, the posterior of the background and all other unknowns.

    A *sum* is a vector with a weight for each unknown.
    """

    def __init__(self, fit: Fit) -> None:
        self.scene, self.responses = fit.scene, fit.responses
        self.system = fit.system(12.0)
        self.jacobian, self.layout = self.system.jacobian, self.system.jacobian.layout
        nodes = self.scene.grid.node_of(self.scene.sources.xy)
        # The backgrounds that mimic a star converge last, and the more slowly the freer they are.
        visible = np.min([each.visible(each.band.smoothing, nodes) for each in self.responses], 0)
        self._slowest = float(np.quantile(np.r_[visible, 1], 0.2))

    def picking(self, unknowns: Array, weights: Array | float = 1.0) -> Array:
        """Give the sum of some unknowns."""
        values = np.broadcast_to(weights, unknowns.shape).ravel()
        return np.bincount(unknowns.ravel(), values, self.layout.size).astype(float)

    def followed(self, weights: Array, tolerance: float) -> tuple[Array, Deviation]:
        """Give every unknown's covariance with a sum: with ``h`` held, and what its freedom adds.

        The sum's own variance is found to about ``tolerance``.
        """
        images = np.zeros_like(self.jacobian.root_weight)
        held = self.jacobian.project_out(images, weights)
        return held, self._answer_to(self.system.back_project(images), tolerance)

    def variance(self, weights: Array) -> float:
        """Give the variance of one sum."""
        if not weights.any():
            return 0.0
        tolerance = 0.05 * float(weights @ self.jacobian.normal.solve(weights))
        held, added = self.followed(weights, tolerance)
        return float(weights @ (held + added.unknowns))

    def solve(self, sums: Array) -> tuple[Array, list[Deviation]]:
        """Give the covariance of a few sums, and independent changes of unit variance behind it."""
        if not len(sums):
            return np.zeros((0, 0)), []
        # Made independent first, unknowns that make up for each other keep their precise sum.
        held = _root(sums @ np.array([*map(self.jacobian.normal.solve, sums)]).T)
        whitened = np.array(_substitute(held, sums.copy()))
        answers = [self.followed(each, 1e-5) for each in whitened]
        columns = [own + each.unknowns for own, each in answers]
        widened = _root(whitened @ np.array(columns).T, least=1.0)
        backgrounds = _substitute(widened, [each.background for _, each in answers])
        modes = list(map(Deviation, backgrounds, _substitute(widened, columns)))
        return held @ widened @ widened.T @ held.T, modes

    def draws(self, count: int, stream: int = 0) -> Iterator[tuple[Deviation, Array]]:
        """Yield draws of ``h`` with how the rest follows it, and what that strays beyond.

        They are the same each time. Each ``stream`` is independent.
        """
        scene, jacobian = self.scene, self.jacobian
        for n in range(count):
            # Fit noise that is drawn for the data and for every prior.
            random = np.random.default_rng((n, stream))
            images = random.standard_normal(scene.exposures.shape, np.float32)
            own = jacobian.project_out(images, jacobian.random_pull(random))
            right = self.system.back_project(images)
            for n, band in enumerate(scene.bands if scene.settings.background_is_free else ()):
                rough = random.standard_normal((band.penalty.parts, *scene.grid.shape))
                right[n] += band.penalty.adjoint(np.sqrt(band.smoothing) * rough)
            scene.meter.tick()
            yield self._answer_to(right, 0.02 * max(len(scene.sources), 1)), own

    def _answer_to(self, right: Array, tolerance: float) -> Deviation:
        background = self.system.solve(right, 0.0, tolerance * self._slowest)
        return Deviation(background, -self.jacobian.project_out(self.system.whitened(background)))


def _substitute(root: Array, rows: Iterable[Array]) -> list[Array]:
    """Multiply by the inverse of a small lower triangle, overwriting the rows."""
    done: list[Array] = []
    for shares, row in zip(root.tolist(), rows, strict=True):
        for share, earlier in zip(shares, done, strict=False):
            row -= share * earlier
        row /= shares[len(done)]
        done.append(row)
    return done


def _root(matrix: Array, least: float = 0.0) -> Array:
    """Factor a covariance with rounding errors, whose eigenvalues should be ``least`` or more."""
    scale = np.ones(len(matrix)) if least else np.sqrt(matrix.diagonal())
    values, vectors = np.linalg.eigh((matrix + matrix.T) / 2 / np.outer(scale, scale))
    values = np.maximum(values, max(least, 1e-12 * values.max()))
    return scale[:, None] * np.linalg.cholesky((vectors * values) @ vectors.T)
