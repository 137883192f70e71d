"""One Gauss-Newton step on the background and the sources together."""

from collections.abc import Sequence

import numpy as np

from .exposure import SKY
from .jacobian import Jacobian
from .preconditioner import Preconditioner
from .problem import Array
from .psf import SHAPE_SIZE
from .scene import LONGEST_MOVE, Scene

_LONGEST_SHAPE_STEP = 0.05
_LARGEST_SHAPE = 0.3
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


def take_step(
    scene: Scene, preconditioner: Preconditioner, relative: float, absolute: float
) -> float:
    """Lower the objective by one step, and return by how much.

    The tolerances are those of `BackgroundSystem.solve`.
    """
    grid = scene.grid
    jacobian = Jacobian(scene, scene.sources.reach)
    system = BackgroundSystem(scene, jacobian, preconditioner)
    residuals = [
        (frame.root_weight * exposure.residual).astype(np.float32)
        for frame, exposure in zip(jacobian.frames, scene.exposures, strict=True)
    ]
    unexplained = [image.copy() for image in residuals]
    jacobian.project_out(unexplained, jacobian.pull)
    penalty = scene.roughness.conj() * grid.spectrum(scene.smoothing * scene.rough_part())
    change = system.solve(system.back_project(unexplained) - penalty, relative, absolute)
    rest = [a - b for a, b in zip(residuals, system.whitened(change), strict=True)]
    update = _bounded_update(scene, jacobian, jacobian.transposed(rest) + jacobian.pull)
    return _descend(scene, jacobian, change, update)


def _bounded_update(scene: Scene, jacobian: Jacobian, right: Array) -> Array:
    """Solve for the unknowns; pin those that go too far at their bound, and solve again.

    Merely cutting one source's step short would leave its neighbours' steps making up for a
    move that did not happen.
    """
    update = jacobian.normal.solve(right)
    stiff = 1e3 * (jacobian.normal.diagonal + jacobian.damping)
    pins, targets = np.zeros(jacobian.size), np.zeros(jacobian.size)
    for _ in range(2):
        bounded = _within_bounds(scene, jacobian, update)
        beyond = np.abs(bounded - update) > 0.1 * np.abs(bounded)
        if not beyond.any():
            break
        pins[beyond], targets[beyond] = stiff[beyond], bounded[beyond]
        jacobian.normal.factorise(jacobian.damping + pins)
        update = jacobian.normal.solve(right + pins * targets)
    return _within_bounds(scene, jacobian, update)


def _within_bounds(scene: Scene, jacobian: Jacobian, update: Array) -> Array:
    sources, layout, bounded = scene.sources, jacobian.layout, update.copy()
    moves = update[layout.of_xy]
    moves /= np.maximum(1, np.hypot(*moves.T) / sources.reach)[:, None]
    margin = 0.5 + scene.grid.fwhm
    last = np.array(scene.grid.frame_shape[::-1]) - 1
    low, high = np.minimum(-margin - sources.xy, 0), np.maximum(last + margin - sources.xy, 0)
    bounded[layout.of_xy] = np.clip(moves, low, high)
    # A source of the search's may fade, but a negative one would only cancel a neighbour.
    found = ~sources.given & ~sources.variable
    fluxes = layout.of_flux[found, 0]
    bounded[fluxes] = np.maximum(update[fluxes], -0.95 * sources.flux[found])
    for exposure, free, own in zip(scene.exposures, layout.free, layout.of_frame, strict=True):
        of_shape, now = free < SHAPE_SIZE, exposure.parameters[free]
        longest = np.select(
            [of_shape, free < SKY[0]], [_LONGEST_SHAPE_STEP, LONGEST_MOVE * exposure.fwhm], np.inf
        )
        largest = np.where(of_shape, _LARGEST_SHAPE, np.inf)
        bounded[own] = np.clip(
            np.clip(update[own], -longest, longest), -largest - now, largest - now
        )
    return bounded


def _descend(scene: Scene, jacobian: Jacobian, change: Array, update: Array) -> float:
    """Take as much of the step as lowers the objective."""
    sources, exposures = scene.sources, scene.exposures
    layout, background, xy, fluxes = jacobian.layout, scene.background, sources.xy, sources.fluxes
    parameters = np.array([exposure.parameters for exposure in exposures])
    own_steps = np.zeros_like(parameters)
    for step, free, own in zip(own_steps, layout.free, layout.of_frame, strict=True):
        step[free] = update[own]
    flux_step, moves = update[layout.of_flux] * sources.present, update[layout.of_xy]
    # What the linear model solved for is flux times move.
    growth = np.abs(fluxes + flux_step).sum(axis=1) / (np.abs(fluxes).sum(axis=1) + 1e-30)
    moves /= np.maximum(growth, 1)[:, None]
    before, first_rise = scene.objective() + scene.prior_cost(), 0.0
    for share in (1.0, 0.4, 0.1, 0.0):
        scene.background = background + share * change
        sources.xy, sources.fluxes = xy + share * moves, fluxes + share * flux_step
        for exposure, values in zip(exposures, parameters + share * own_steps, strict=True):
            exposure.set_parameters(values)
        scene.draw_points()
        scene.draw_background()
        fall = before - scene.objective() - scene.prior_cost()
        if fall > -1e-3:
            break
        first_rise = first_rise or -fall
    # A source that turns back has overshot.
    turned = np.sum(moves * sources.move, axis=1) < -0.5 * np.sum(sources.move**2, axis=1)
    longest = LONGEST_MOVE * scene.grid.fwhm
    factor = np.where(turned, 0.5, 1.5) if share == 1 else 0.5
    sources.reach = np.clip(factor * sources.reach, longest / 30, longest)
    sources.move = share * moves
    # A step cut short says little of how near the minimum is.
    return max(fall, 0.1 * first_rise)
