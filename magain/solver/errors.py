"""Errors of the sources and of the PSF's stretch, with the background free."""

from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np

from .fit import Fit
from .grid import available_cores
from .jacobian import Jacobian
from .problem import Array
from .system import BackgroundSystem

_MOST_EXACT = 12  # sources; beyond that, a solve for each unknown costs more than the draws
_DRAWS = 12
_UNCONSTRAINED = 1e28  # a variance that only the damping keeps finite


class SourceErrors(NamedTuple):
    """Variances, named as in `Solution`."""

    #: Each frame's share in a source's mean flux.
    shares: Array
    flux: Array
    epochs: Array
    common: Array
    positions: Array


class Posterior:
    """The Gaussian that the linear model gives around the fitted scene."""

    def __init__(self, fit: Fit) -> None:
        self._scene = scene = fit.scene
        self.jacobian = Jacobian(scene, 3 * scene.grid.fwhm)
        self._system = BackgroundSystem(scene, self.jacobian, fit.preconditioner)
        # The backgrounds that mimic a star converge last, and the more slowly the freer they are.
        visible = fit.response.visible(scene.smoothing, scene.grid.node_of(scene.sources.xy))
        self._draw_tolerance = 0.02 * len(visible) ** 2 / max(np.sum(1 / (visible + 1e-6)), 1)

    def covariance(self, unknowns: Array) -> Array:
        """Give the exact covariance of a few unknowns, by one solve for each."""
        columns = [self._column(np.eye(1, self.jacobian.size, each)[0]) for each in unknowns]
        return np.array([column[unknowns] for column in columns])

    def source_errors(self) -> SourceErrors:
        """Add to the errors with the background held what its freedom adds."""
        sources, jacobian, layout = self._scene.sources, self.jacobian, self.jacobian.layout
        wanted, variable = self._scene.settings.source_errors, sources.variable
        few = wanted and len(sources) <= _MOST_EXACT
        draws = np.zeros((1, layout.size))
        if wanted and (not few or variable.any()):
            # Threads help only where FFTs, not Python, take the time.
            with ThreadPoolExecutor(
                available_cores() if self._scene.grid.size > 15_000 else 1
            ) as pool:
                draws = np.array(list(pool.map(self._draw, range(_DRAWS // 3 if few else _DRAWS))))
        epochs = jacobian.held_covariance(layout.of_flux[..., None])[..., 0, 0]
        # A frame that does not show a source has no say in its mean.
        seen = sources.present & (epochs < _UNCONSTRAINED)
        # Nor has one that shows only its wings.
        best = np.where(seen, epochs, np.inf).min(axis=1, keepdims=True, initial=np.inf)
        counted = seen & (epochs <= 1e3 * best)
        shares = counted / np.maximum(counted.sum(axis=1, keepdims=True), 1)
        means = np.sum(draws[:, layout.of_flux] * shares, axis=2)
        held = np.where(variable, np.sum(shares**2 * epochs, axis=1), epochs[:, 0])
        epochs += np.mean((draws[:, layout.of_flux] - means[..., None]) ** 2, axis=0)
        flux, moves = held + np.mean(means**2, axis=0), draws[:, layout.of_xy]
        positions = jacobian.held_covariance(layout.of_xy)
        positions += np.einsum("dki,dkj->kij", moves, moves) / len(moves)
        if few:
            flux = np.array([*map(self._variance_of, layout.of_flux, shares)])
        if few and not variable.any():
            positions = np.array([self.covariance(own) for own in layout.of_xy]).reshape(-1, 2, 2)
        flux = np.where(seen.any(axis=1), flux, np.inf)
        epochs = np.where(variable[:, None], np.where(seen, epochs, np.inf), flux[:, None])
        common = np.where(variable, np.maximum(flux - held, 0), 0)
        return SourceErrors(shares, flux, np.where(sources.present, epochs, 0), common, positions)

    def _variance_of(self, unknowns: Array, shares: Array) -> float:
        weights = np.bincount(unknowns, shares, self.jacobian.size)
        return float(weights @ self._column(weights)) if shares.any() else np.inf

    def _column(self, weights: Array) -> Array:
        """Give the covariance of every unknown with a weighted sum of some."""
        images = [np.zeros_like(frame.root_weight) for frame in self.jacobian.frames]
        held = self.jacobian.project_out(images, weights)
        scale = np.sqrt(weights @ held)  # keeps the single-precision solve near 1
        right = self._system.back_project([image / np.float32(scale) for image in images])
        # Against the variance with the background held, which is 1 here, a thousandth is nothing.
        return held - scale * self._answer_to(right, 1e-4, 1e-3 if len(images) > 2 else 0.0)

    def _draw(self, seed: int) -> Array:
        """Draw a background from the posterior, and give how the unknowns follow it."""
        scene, random = self._scene, np.random.default_rng(seed)
        images = [random.standard_normal(each.shape, np.float32) for each in scene.exposures]
        self.jacobian.project_out(images)
        rough = np.sqrt(scene.smoothing) * random.standard_normal(scene.grid.shape)
        prior = scene.roughness.conj() * scene.grid.spectrum(rough)
        return self._answer_to(self._system.back_project(images) + prior, 0.0, self._draw_tolerance)

    def _answer_to(self, right: Array, relative: float, absolute: float) -> Array:
        background = self._system.solve(right, relative, absolute)
        return self.jacobian.project_out(self._system.whitened(background))
