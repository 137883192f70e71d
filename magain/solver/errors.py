"""Errors of the sources and of the PSF's stretch, with the background free."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np

from .fit import Fit
from .grid import available_cores
from .jacobian import Jacobian
from .problem import Array
from .step import BackgroundSystem

_MOST_EXACT = 12  # sources; beyond that, a solve for each unknown costs more than the draws
_DRAWS = 12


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
        return np.array([self._column(unknown)[unknowns] for unknown in unknowns])

    def rules_out_zero(self, unknowns: Array, values: Array, chi2: float, floor: float) -> bool:
        """Say whether a few unknowns lie further from zero than this chi-square.

        Each has an error of ``floor`` beyond the statistical one.
        """
        systematic = floor**2 * np.eye(len(unknowns))
        held = self.jacobian.normal.inverse_entries(unknowns[:, None], unknowns)
        if (
            values @ np.linalg.solve(held + systematic, values) <= chi2
        ):  # a free background only lowers it
            return False
        return bool(values @ np.linalg.solve(self.covariance(unknowns) + systematic, values) > chi2)

    def source_covariance(self) -> Array:
        """Give each source's covariance of flux, x and y."""
        unknowns = self.jacobian.of_sources
        if len(unknowns) <= _MOST_EXACT:
            return np.array([self.covariance(own) for own in unknowns]).reshape(-1, 3, 3)
        with ThreadPoolExecutor(available_cores()) as pool:
            draws = np.array(list(pool.map(self._draw, range(_DRAWS))))[:, unknowns]
        return self.jacobian.source_covariance() + np.einsum("dki,dkj->kij", draws, draws) / _DRAWS

    def _column(self, unknown: int) -> Array:
        images = [np.zeros_like(frame.root_weight) for frame in self.jacobian.frames]
        held = self.jacobian.project_out(images, np.eye(1, self.jacobian.size, unknown)[0])
        scale = np.sqrt(held[unknown])  # keeps the single-precision solve near 1
        right = self._system.back_project([image / np.float32(scale) for image in images])
        return held - scale * self._answer_to(right, 1e-4, 0.0)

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
