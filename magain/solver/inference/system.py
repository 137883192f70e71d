"""The linear system for the background, and its solution by conjugate gradients."""

from collections.abc import Sequence
from typing import Self

import numpy as np

from magain.solver.inference.deputies import MANY_FRAMES, deputy_scene
from magain.solver.inference.jacobian import Jacobian
from magain.solver.inference.preconditioner import Preconditioner
from magain.solver.model.scene import Scene
from magain.solver.problem import Array

_MOST_ITERATIONS = 150
# In a large field the last iterations only mend a few places.
_MOST_IN_LARGE_FIELD = 40
_MOST_DEPUTY_SOLVES, _DEPUTY_TOLERANCE = 20, 1e-2
_BATCH_NODES = 95_000


class BackgroundSystem:
    """The normal equations for ``h`` alone, once the sources are eliminated.

    Their matrix is ``S^T (W - W J (J^T W J)^-1 J^T W) S + (1 - R)^T Lambda (1 - R)``. Only steps
    are solved for, so single precision is enough.
    """

    def __init__(self, scene: Scene, jacobian: Jacobian, preconditioner: Preconditioner) -> None:
        self.grid, self.jacobian, self._preconditioner = scene.grid, jacobian, preconditioner
        # Small frames are transformed together: a call costs more than their FFTs do.
        together = max(1, _BATCH_NODES // self.grid.size)
        pairs = list(zip((each.blur for each in scene.exposures), jacobian.frames, strict=True))
        self._batches = []
        for start in range(0, len(pairs), together):
            batch = pairs[start : start + together]
            transfers = np.concatenate([blur.transfers[np.dtype("f4")] for blur, _ in batch])
            self._batches.append((batch, transfers, transfers.conj()))
        self._smoothing = scene.smoothing.astype(np.float32)
        self._penalty = scene.penalty
        self._floor = None
        if scene.floor is not None:
            self._floor = np.float32(scene.floor_weight) * (scene.depth() > 0)
        self._is_large_field = scene.is_large_field
        self._deputy = None
        if len(scene.exposures) >= MANY_FRAMES:
            few = deputy_scene(scene)
            self._deputy = BackgroundSystem(few, Jacobian(few, jacobian.reach), preconditioner)

    def whitened(self, spectrum: Array) -> list[Array]:
        """Apply ``sqrt(W) S``."""
        images = []
        for batch, transfers, _ in self._batches:
            convolved = self.grid.image(transfers * spectrum)
            for blur, frame in batch:
                images.append(blur.sample(convolved) * frame.root_weight)
                convolved = convolved[blur.parts :]
        return images

    def back_project(self, images: Sequence[Array]) -> Array:
        """Apply the transpose of `whitened`."""
        total, remaining = np.zeros(self.grid.frequency.shape, np.complex64), iter(images)
        for batch, _, adjoints in self._batches:
            weighted = ((blur, next(remaining) * frame.root_weight) for blur, frame in batch)
            parts = [part for blur, image in weighted for part in blur.spread_parts(image)]
            spectra = self.grid.spectrum(np.array(parts))
            spectra *= adjoints
            total += spectra.sum(axis=0)
        return total

    def __call__(self, spectrum: Array) -> Array:
        """Multiply by the matrix."""
        images = self.whitened(spectrum)
        self.jacobian.project_out(images)
        rough = self._penalty(spectrum)
        rough *= self._smoothing
        product = self.back_project(images) + self._penalty.adjoint(rough)
        if self._floor is not None:
            product += self.grid.spectrum(self._floor * self.grid.image(spectrum))
        return product

    def solve(
        self, right: Array, relative: float, absolute: float = 0.0, rough: bool = False
    ) -> Array:
        """Run preconditioned conjugate gradients.

        They stop when the fall in the objective still to be had is below ``absolute``, or below
        the share ``relative`` of what there was at the start. With many frames, a ``rough``
        solution takes nearly all its curvature from the deputies, which is enough for an error bar.
        """
        residual = right.astype(np.complex64)
        solution = np.zeros_like(residual)
        direction = self._preconditioner(residual)
        left = self.grid.dot(residual, direction)
        enough = max(absolute, relative * left)
        if self._deputy:
            return self._solve_by_deputy(self._deputy, residual, left, enough, rough)
        for _ in range(_MOST_IN_LARGE_FIELD if self._is_large_field else _MOST_ITERATIONS):
            if left <= enough:
                break
            product = self(direction)
            curvature = self.grid.dot(direction, product)
            if curvature <= 0:  # rounding has the last word
                break
            solution += left / curvature * direction
            residual -= left / curvature * product
            corrected = self._preconditioner(residual)
            before, left = left, self.grid.dot(residual, corrected)
            direction *= left / before
            direction += corrected
        return solution

    def _solve_by_deputy(
        self, deputy: Self, residual: Array, left: float, enough: float, rough: bool
    ) -> Array:
        """Take the solutions for a few frames as directions, each made conjugate to the others."""
        dot, solution = self.grid.dot, np.zeros_like(residual)
        earlier: list[tuple[Array, Array, float]] = []
        tolerances = [1e-3, 0.1] if rough else [_DEPUTY_TOLERANCE] * _MOST_DEPUTY_SOLVES
        while left > enough and len(earlier) < len(tolerances):
            direction = deputy.solve(residual, tolerances[len(earlier)], enough / 2)
            for other, product, curvature in earlier:
                direction -= dot(direction, product) / curvature * other
            product = self(direction)
            curvature = dot(direction, product)
            if curvature <= 0:
                break
            earlier.append((direction, product, curvature))
            length = dot(residual, direction) / curvature
            solution += length * direction
            residual -= length * product
            left = dot(residual, self._preconditioner(residual))
        return solution
