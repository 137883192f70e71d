"""The linear system for the background, and its solution by conjugate gradients."""

from collections.abc import Sequence

import numpy as np

from .jacobian import Jacobian
from .preconditioner import Preconditioner
from .problem import Array
from .scene import Scene

_MOST_ITERATIONS = 150


class BackgroundSystem:
    """The normal equations for ``h`` alone, once the sources are eliminated.

    Their matrix is ``S^T (W - W J (J^T W J)^-1 J^T W) S + (1 - R)^T Lambda (1 - R)``. Only steps
    are solved for, so single precision is enough.
    """

    def __init__(self, scene: Scene, jacobian: Jacobian, preconditioner: Preconditioner) -> None:
        self.grid, self.jacobian, self._preconditioner = scene.grid, jacobian, preconditioner
        self._blurs = [exposure.blur for exposure in scene.exposures]
        self._smoothing = scene.smoothing.astype(np.float32)
        self._roughness = scene.roughness.astype(np.complex64)
        self._roughness_adjoint = self._roughness.conj()

    def whitened(self, spectrum: Array) -> list[Array]:
        """Apply ``sqrt(W) S``."""
        pairs = zip(self._blurs, self.jacobian.frames, strict=True)
        return [blur(spectrum) * frame.root_weight for blur, frame in pairs]

    def back_project(self, images: Sequence[Array]) -> Array:
        """Apply the transpose of `whitened`."""
        parts = zip(self._blurs, self.jacobian.frames, images, strict=True)
        spectra = (blur.adjoint(image * frame.root_weight) for blur, frame, image in parts)
        return sum(spectra, next(spectra))

    def __call__(self, spectrum: Array) -> Array:
        """Multiply by the matrix."""
        images = self.whitened(spectrum)
        self.jacobian.project_out(images)
        rough = self.grid.image(self._roughness * spectrum)
        rough *= self._smoothing
        return self.back_project(images) + self._roughness_adjoint * self.grid.spectrum(rough)

    def solve(self, right: Array, relative: float, absolute: float = 0.0) -> Array:
        """Run preconditioned conjugate gradients.

        They stop when the fall in the objective still to be had is below ``absolute``, or below
        the share ``relative`` of what there was at the start.
        """
        residual = right.astype(np.complex64)
        solution = np.zeros_like(residual)
        direction = self._preconditioner(residual)
        left = self.grid.dot(residual, direction)
        enough = max(absolute, relative * left)
        for _ in range(_MOST_ITERATIONS):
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
