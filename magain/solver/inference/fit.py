"""The moves that a fit is made of."""

from functools import cached_property

import numpy as np

from magain.solver.inference import smoothing
from magain.solver.inference.preconditioner import Preconditioner
from magain.solver.inference.step import take_step
from magain.solver.model import noise
from magain.solver.model.components import Analytic
from magain.solver.model.outliers import find_outliers
from magain.solver.model.penalty import Penalty
from magain.solver.model.response import Response
from magain.solver.model.scene import Scene
from magain.solver.problem import Array


class Fit:
    """A scene, with the response and the preconditioner that go with its weights and lambda."""

    def __init__(self, scene: Scene) -> None:
        self.scene, self.settings = scene, scene.settings
        self.is_cautious = False

    @cached_property
    def response(self) -> Response:
        """The background's response to the data."""
        return Response(self.scene)

    @cached_property
    def preconditioner(self) -> Preconditioner:
        """The preconditioner for the background's solves."""
        return Preconditioner(self.response, self.scene.smoothing, self.scene.free_modes)

    def weigh(self, cautious: bool = False) -> None:
        """Weigh the pixels by the present noise model; see `noise.pixel_variance`."""
        self.is_cautious = cautious
        for exposure in self.scene.exposures:
            exposure.weight = exposure.used / noise.pixel_variance(exposure, cautious)
        self.__dict__.pop("response", None)
        self.__dict__.pop("preconditioner", None)

    def set_smoothing(self, new: Array) -> float:
        """Change lambda, and give the change in its log where that matters."""
        scene, inside = self.scene, self.scene.grid.inside
        freedom = self.response.freedom(np.minimum(new, scene.smoothing))[0][inside]
        change = np.abs(np.log(new / scene.smoothing))[inside]
        scene.smoothing = new
        self.__dict__.pop("preconditioner", None)
        return float(np.sum(freedom * change) / (freedom.sum() + 5))

    def _step(self, relative: float, absolute: float, follow_psf: bool = True) -> float:
        # The background sees a new PSF only between steps: were it part of them, the penalty would
        # pull the PSF narrower, since that makes the background smoother.
        stale = [each for each in self.scene.exposures if follow_psf and each.blur_is_stale]
        for exposure in stale:
            exposure.update_blur()
            exposure.draw_background(self.scene.light)
        self.scene.meter.tick()
        # What components share with the background is what conjugate gradients find last.
        if any(each.free.any() for each in self.scene.components):
            relative, absolute = relative / 20, absolute / 20
        return take_step(self.scene, self.preconditioner, relative, absolute)

    def descend(self, most_steps: int) -> None:
        """Take a few rough steps, for as long as they gain much."""
        enough = 3 + 0.1 * len(self.scene.sources)
        for _ in range(most_steps):
            if self._step(0.02, enough / 10) < enough:
                break

    def start_with(self, components: list[Analytic]) -> None:
        """Begin with the linear fit: sources with no flux cannot move, and shapes are held."""
        scene = self.scene
        scene.components = []
        for each in components:
            free = each.free.copy()
            free[each.free] = each.is_amplitude
            scene.components.append(each.changed(each.values, free))
        scene.draw_points()
        scene.draw_background()
        self.descend(1)
        scene.components = [
            each.changed(each.values, each.component.free) for each in scene.components
        ]
        # They take their light before the search or a loose background can.
        self.descend(15 if components or scene.anchored.any() else 0)

    def converge(self) -> bool:
        """Minimise the objective with the weights and lambda held; say whether that succeeded."""
        by_size = 1e-3 * len(self.scene.sources) + 3e-6 * self.scene.objective()
        enough = 0.02 + by_size
        for n in range(6 if self.scene.is_large_field else 30):
            fall = self._step(1e-3, 5e-4 + by_size / 10, follow_psf=n < 4)
            if fall < enough:
                break
        return fall < 15 * enough  # what is left then is still well within the errors

    def reject_outliers(self) -> None:
        """Choose the pixels that the next `weigh` leaves out."""
        if not self.settings.is_plain:
            for exposure in self.scene.exposures:
                exposure.outliers = find_outliers(exposure)

    def update_noise(self) -> float:
        """Refit each frame's noise model, and give about the largest change in a log sigma."""
        scene = self.scene
        self.reject_outliers()
        before = [1 / noise.pixel_variance(exposure) for exposure in scene.exposures]
        guessed = [exposure for exposure in scene.exposures if exposure.frame.variance_is_guess]
        if guessed:
            freedom, signal = self.response.freedom(scene.smoothing)
            absorbed = np.median((2 * freedom - signal)[scene.grid.inside])
            share = scene.grid.sampling**2 / len(scene.exposures)
            for exposure in guessed:
                noise.measure_variance(exposure, share * absorbed)
        for exposure in scene.exposures:
            if self.settings.fit_noise_correlation and exposure.frame.noise_factor is None:
                noise.fit_noise_factor(exposure)
            if exposure.fits_psf_error:
                noise.fit_psf_error(exposure)
        self.weigh()
        pairs = zip(scene.exposures, before, strict=True)
        ratios = np.concatenate([each.weight[each.used] / old[each.used] for each, old in pairs])
        return float(0.5 * np.percentile(np.abs(np.log(ratios)), 99.5))

    def update_smoothing(self, window: float) -> float:
        """Move lambda towards the highest evidence, unless the user has fixed it."""
        if not self.settings.is_adaptive:
            return 0.0
        return self.set_smoothing(smoothing.by_evidence(self.scene, self.response, window))


def change_penalty(fit: Fit, penalty: Penalty) -> None:
    """Give the background another penalty, with a lambda that leaves it as free in each place."""
    scene = fit.scene
    freedom = fit.response.freedom(scene.smoothing)[0]
    scene.penalty = penalty
    fit.weigh()
    fit.set_smoothing(scene.grid.extend(fit.response.smoothing_for(freedom)[scene.grid.inside]))
