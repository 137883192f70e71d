"""A scene with the machinery that fits it while its weights and lambda are held."""

from functools import cached_property

import numpy as np

from magain.solver.inference import smoothing
from magain.solver.inference.jacobian import Jacobian
from magain.solver.inference.preconditioner import Preconditioner
from magain.solver.inference.step import take_step
from magain.solver.inference.system import MOST_ITERATIONS, BackgroundSystem
from magain.solver.model.parameters import SCALE, STRETCH
from magain.solver.model.penalty import Penalty
from magain.solver.model.response import Response
from magain.solver.model.scene import Scene
from magain.solver.problem import Array, Settings

_MOST_STEPS = 40
_EARLY_CUTOFF = 1.3  # in FWHM: the shortest wave that the background may follow early on
_FAR = 0.2  # a fall of the objective, for each pixel
_STALE = 0.003  # a relative change of a PSF that the background has to follow


class Fit:
    """Takes steps, and keeps the response and the preconditioner of each band."""

    def __init__(self, scene: Scene) -> None:
        self.scene = scene
        self._blurred_with = scene.exposures.parameters
        #: Whether the last rounds changed little.
        self.has_settled = False
        #: That of the last step.
        self.jacobian: Jacobian

    @property
    def settings(self) -> Settings:
        """Those of the scene."""
        return self.scene.settings

    @cached_property
    def responses(self) -> list[Response]:
        """Each background's response to the data."""
        return [Response(self.scene, each) for each in self.scene.bands]

    @cached_property
    def _preconditioners(self) -> list[Preconditioner]:
        return [Preconditioner(each, self.scene.free_modes) for each in self.responses]

    def system(self, reach: Array | float) -> BackgroundSystem:
        """Linearise the scene; see `Jacobian`."""
        return BackgroundSystem(self.scene, Jacobian(self.scene, reach), self._preconditioners)

    def weigh(self, restarted: Array | bool = False) -> None:
        """Bring the blur, the model and the weights up to date with the PSFs and the sources."""
        scene, psfs, now = self.scene, self.scene.exposures.psfs, self.scene.exposures.parameters
        change = np.abs(now - self._blurred_with)
        change[:, -psfs.light.shape[1] :] /= 3 * psfs.peak[:, None]
        stale = (
            change[:, np.r_[SCALE, STRETCH[0] : now.shape[1]]].max(axis=1) > _STALE
        ) | restarted
        if stale.any():
            psfs.set_normalization_radius(
                scene.sources.fluxes[~scene.sources.is_galaxy], scene.noise.factor * scene.noise.sky
            )
            for f in np.flatnonzero(stale):
                psfs.outline(int(f))
            before = psfs.optics.amplitudes[:, 0].copy()
            scene.exposures.set_parameters(now)
            scene.rescale_stars(before / psfs.optics.amplitudes[:, 0])
            scene.blur.follow_psfs(np.flatnonzero(stale))
            scene.draw_background()
            self._blurred_with = np.where(stale[:, None], now, self._blurred_with)
        scene.weigh()
        self.__dict__.pop("responses", None)
        self.__dict__.pop("_preconditioners", None)

    def set_smoothing(self, new: list[Array]) -> float:
        """Change each band's lambda, and give the change in its log where that matters."""
        inside, changes = self.scene.grid.inside, []
        for response, values in zip(self.responses, new, strict=True):
            old, response.band.smoothing = response.band.smoothing, values
            freedom = response.freedom(np.minimum(values, old))[0][inside]
            changes.append(
                np.sum(freedom * np.abs(np.log(values / old))[inside]) / (freedom.sum() + 5)
            )
        self.__dict__.pop("_preconditioners", None)
        return float(max(changes))

    def set_penalty(self, penalty: Penalty) -> None:
        """Change what counts as rough, and keep the background as free as it was."""
        freedom = [each.freedom(each.band.smoothing)[0] for each in self.responses]
        for band in self.scene.bands:
            band.penalty = penalty
        del self.responses
        # The padding has no data, so its freedom says nothing of lambda.
        grid, pairs = self.scene.grid, zip(self.responses, freedom, strict=True)
        self.set_smoothing(
            [grid.extend(each.smoothing_for(own)[grid.inside]) for each, own in pairs]
        )

    def new_smoothing(self, window: float, is_early: bool = False) -> list[Array]:
        """Give a lambda with a higher evidence for each band, unless the user has fixed it.

        While it ``is_early``, a blend may lack a source, and the background must not take it whole.
        """
        if not self.settings.is_adaptive:
            return [each.smoothing for each in self.scene.bands]
        cutoff = max(self.scene.shortest_wave, is_early * _EARLY_CUTOFF)
        return [
            smoothing.by_evidence(each, self.scene.roughness(n), window).clip(
                smoothing.for_cutoff(each, cutoff * self.scene.grid.fwhm) if cutoff else 0
            )
            for n, each in enumerate(self.responses)
        ]

    def step(
        self, relative: float, absolute: float, most: int = MOST_ITERATIONS
    ) -> tuple[float, bool]:
        """Take one step; give the objective's fall, and whether the solve met its tolerances."""
        self.scene.meter.tick()
        # What components share with the background is what conjugate gradients find last.
        if any(each.free.any() for each in self.scene.components):
            relative, absolute = relative / 20, absolute / 20
        self.__dict__.pop("jacobian", None)  # it is as large as the scene
        system = self.system(self.scene.sources.reach)
        self.jacobian = system.jacobian
        return take_step(self.scene, system, relative, absolute, most), system.has_converged

    def descend(self, steps: int) -> None:
        """Take a few rough steps while they gain much, and more while the fit is far off."""
        enough, far = 10 + 0.3 * len(self.scene.sources), _FAR * np.count_nonzero(self.scene.weight)
        for n in range(1, _MOST_STEPS):
            fall = self.step(0.01, enough / 20)[0]
            if fall < 3 * enough or (n >= steps and fall < far) or n == 3 * steps:
                break

    def converge(self, rough: bool = False) -> bool:
        """Minimise the objective with the weights and lambda held; say whether that succeeded."""
        enough = 0.1 + 0.005 * len(self.scene.sources) + 1e-5 * self.scene.objective()
        for _ in range(2 if rough else _MOST_STEPS):
            fall, is_solved = self.step(1e-3, enough / 30)
            if fall < enough:
                break
        return is_solved and fall < 15 * enough  # what is left then is still well within the errors
