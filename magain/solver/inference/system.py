"""The linear system for the background, and its solution by conjugate gradients."""

from collections.abc import Sequence

import numpy as np

from magain.solver.inference.jacobian import Jacobian
from magain.solver.inference.preconditioner import Preconditioner
from magain.solver.model.scene import Scene
from magain.solver.problem import Array

MOST_ITERATIONS = 300


class BackgroundSystem:
    """The normal equations for ``h`` alone, once the other unknowns are eliminated.

    Their matrix is ``S^T (W - W J (J^T W J)^-1 J^T W) S + (1 - R)^T Lambda (1 - R)``. Only steps
    are solved for, so single precision is enough. A vector is a spectrum for each band.
    """

    def __init__(
        self, scene: Scene, jacobian: Jacobian, preconditioners: Sequence[Preconditioner]
    ) -> None:
        self._scene, self.jacobian, self._preconditioners = scene, jacobian, preconditioners
        self._smoothing = [each.smoothing.astype(np.float32) for each in scene.bands]
        self._floor = None
        if scene.floor is not None:
            self._floor = np.float32(scene.floor_weight) * (scene.depth() > 0)
            self._preconditioners = [*map(Preconditioner.with_floor, preconditioners, self._floor)]
        #: False once a solve has stopped short of its tolerance.
        self.has_converged = True

    def whitened(self, spectra: Array) -> Array:
        """Apply ``sqrt(W) S``."""
        return self._scene.blur(spectra) * self.jacobian.root_weight

    def back_project(self, images: Array) -> Array:
        """Apply the transpose of `whitened`."""
        return self._scene.blur.adjoint(images * self.jacobian.root_weight)

    def penalised(self, spectra: Array) -> Array:
        """Apply ``(1 - R)^T Lambda (1 - R)``."""
        bands = zip(self._scene.bands, self._smoothing, spectra, strict=True)
        return np.array(
            [each.penalty.adjoint(weight * each.penalty(part)) for each, weight, part in bands]
        )

    def __call__(self, spectra: Array) -> Array:
        """Multiply by the matrix."""
        images, grid = self.whitened(spectra), self._scene.grid
        self.jacobian.project_out(images)
        product = self.back_project(images) + self.penalised(spectra)
        if self._floor is not None:
            product += grid.spectrum(self._floor * grid.image(spectra))
        return product

    def dot(self, a: Array, b: Array) -> float:
        """Sum the product of two backgrounds."""
        return sum(map(self._scene.grid.dot, a, b))

    def _precondition(self, spectra: Array) -> Array:
        return np.array(
            [each(part) for each, part in zip(self._preconditioners, spectra, strict=True)]
        )

    def solve(
        self, right: Array, relative: float, absolute: float = 0.0, most: int = MOST_ITERATIONS
    ) -> Array:
        """Run preconditioned conjugate gradients.

        They stop when the fall in the objective still to be had is below ``absolute``, or below
        the share ``relative`` of what there was at the start.
        """
        residual = right.astype(np.complex64)
        solution, direction = np.zeros_like(residual), self._precondition(residual)
        left = self.dot(residual, direction)
        enough = max(absolute, relative * left)
        for _ in range(most):
            if left <= enough:
                break
            product = self(direction)
            curvature = self.dot(direction, product)
            if curvature <= 0:  # rounding has the last word
                break
            solution += left / curvature * direction
            residual -= left / curvature * product
            corrected = self._precondition(residual)
            before, left = left, self.dot(residual, corrected)
            direction *= left / before
            direction += corrected
        else:
            self.has_converged = False
        return solution
