"""The Gaussian that the linear model gives around the fitted scene."""

from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np
from scipy import sparse

from magain.solver.inference.fit import Fit
from magain.solver.inference.jacobian import Jacobian
from magain.solver.inference.system import BackgroundSystem
from magain.solver.problem import Array

_BATCH = 12  # draws that may wait in memory, and that a cancelled fit still finishes


class Deviation(NamedTuple):
    """A change of the spectrum of ``h``, and of the other unknowns."""

    background: Array
    unknowns: Array


class Draw(NamedTuple):
    """A draw of ``h``, how the other unknowns follow it, and what they stray beyond that."""

    background: Array
    followed: Array
    own: Array


class Solved(NamedTuple):
    """The exact posterior of a few weighted sums of the unknowns."""

    #: A row for each sum.
    weights: sparse.csr_array
    #: The lower Cholesky factor of their covariance.
    root: Array
    #: What goes with each of its columns. Their amplitudes are independent, with unit variance.
    modes: list[Deviation]

    @property
    def covariance(self) -> Array:
        """That of the sums."""
        return self.root @ self.root.T


class Posterior:
    """Solves for, and draws from, the posterior of the background and all other unknowns."""

    def __init__(self, fit: Fit) -> None:
        self.scene = scene = fit.scene
        self.response = fit.response
        self.jacobian = Jacobian(scene, 3 * scene.grid.fwhm)
        self.layout = self.jacobian.layout
        self._system = BackgroundSystem(scene, self.jacobian, fit.preconditioner)
        # The backgrounds that mimic a star converge last, and the more slowly the freer they are.
        visible = fit.response.visible(scene.smoothing, scene.grid.node_of(scene.sources.xy))
        #: The share of a typical source's power that the background leaves.
        self.typical_visible = float(np.median(visible)) if len(visible) else 0.0
        self._draw_tolerance = (
            0.02 * max(len(visible), 1) ** 2 / max(np.sum(1 / (visible + 1e-6)), 1)
        )

    def picking(self, unknowns: Array, shares: Array | float = 1.0) -> sparse.csr_array:
        """Give the weights of a sum for each unknown, or for each row of them."""
        rows = np.indices(unknowns.shape)[0].ravel()
        values = np.broadcast_to(shares, unknowns.shape).ravel()
        return sparse.csr_array(
            (values, (rows, unknowns.ravel())), (len(unknowns), self.layout.size)
        )

    def covariance(self, unknowns: Array) -> Array:
        """Give the exact covariance of a few unknowns."""
        return self.solve(self.picking(unknowns)).covariance

    def held_columns(self, weights: sparse.csr_array) -> Array:
        """Give the covariance of every unknown with each sum, were the background held."""
        columns = [self.jacobian.normal.solve(each) for each in weights.toarray()]
        return np.reshape(columns, weights.shape)

    def held_root(self, weights: sparse.csr_array) -> Array:
        """Give the lower Cholesky factor of the sums' covariance, were the background held."""
        return _root(weights @ self.held_columns(weights).T)

    def solve(self, weights: sparse.csr_array) -> Solved:
        """Find the posterior of a few sums, by one solve for each."""
        if not weights.shape[0]:
            return Solved(weights, np.zeros((0, 0)), [])
        # Made independent first, a blend's fluxes keep their sum as precise as their difference.
        held = self.held_root(weights)
        whitened = np.array(substitute(held, weights.toarray()))
        backgrounds, columns = zip(*map(self._column, whitened), strict=True)
        widened = _root(np.einsum("ik,jk->ij", whitened, columns), least=1.0)
        modes = list(map(Deviation, substitute(widened, backgrounds), substitute(widened, columns)))
        return Solved(weights, held @ widened, modes)

    def level_variance(self) -> float:
        """Give the variance of the level of a flat background."""
        grid = self.scene.grid
        level = np.complex64(grid.size) * (grid.frequency == 0)
        return 1 / grid.dot(level, self._system(level))

    def draws(self, count: int, stream: int = 0) -> Iterator[Draw]:
        """Draw from the posterior, the same each time. Each ``stream`` is independent."""
        # Threads help only where FFTs, not Python, take the time.
        threads = self.scene.grid.threads if self.scene.grid.size > 15_000 else 1
        with ThreadPoolExecutor(threads) as pool:
            for first in range(0, count, _BATCH):
                seeds = [(n, stream) for n in range(count)[first : first + _BATCH]]
                yield from pool.map(self._draw, seeds)

    def _column(self, weights: Array) -> Deviation:
        """Give the covariance with a sum whose variance, with the background held, is 1."""
        images = [np.zeros_like(frame.root_weight) for frame in self.jacobian.frames]
        held = self.jacobian.project_out(images, weights)
        # Against that 1, a thousandth is nothing.
        enough = 1e-3 if len(images) > 2 else 1e-8
        background, unknowns = self._answer_to(self._system.back_project(images), 1e-4, enough)
        return Deviation(background, held + unknowns)

    def _draw(self, seed: tuple[int, int]) -> Draw:
        """Fit noise that is drawn for the data and for every prior."""
        scene, jacobian, random = self.scene, self.jacobian, np.random.default_rng(seed)
        images = [random.standard_normal(each.shape, np.float32) for each in scene.exposures]
        rough = np.sqrt(scene.smoothing) * random.standard_normal(
            (scene.penalty.parts, *scene.grid.shape)
        )
        # What a fit takes from the noise is independent of what it leaves to the background.
        pull = np.sqrt(jacobian.damping) * random.standard_normal(jacobian.size)
        own = jacobian.project_out(images, pull)
        right = self._system.back_project(images)
        if scene.background_is_free:
            right = right + scene.penalty.adjoint(rough)
        return Draw(*self._answer_to(right, 0.0, self._draw_tolerance), own)

    def _answer_to(self, right: Array, relative: float, absolute: float) -> Deviation:
        background = self._system.solve(right, relative, absolute, rough=True)
        return Deviation(background, -self.jacobian.project_out(self._system.whitened(background)))


def substitute(root: Array, rows: Iterable[Array]) -> list[Array]:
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
