"""Whether the data reject the PSFs as given. If not, a free stretch only adds to the errors."""

import numpy as np
from scipy.special import chdtri

from magain.solver.inference.fit import Fit
from magain.solver.inference.jacobian import Jacobian
from magain.solver.inference.posterior import Posterior
from magain.solver.model.exposure import Exposure
from magain.solver.model.psf import STRETCH
from magain.solver.model.scene import Scene
from magain.solver.problem import Array

_CHANCE = 2e-4  # of stretching a PSF that is right
_FLOOR = 0.002  # blends too tight to resolve widen a crowded field's stars by about this
_COMMON_FLOOR = 0.004  # and light beneath the sources widens those of all frames alike


def _chi2(stretches: Array, covariances: Array, floor: float = _FLOOR) -> Array:
    weighted = np.linalg.solve(covariances + floor**2 * np.eye(3), stretches[..., None])
    return np.sum(stretches * weighted[..., 0], axis=-1)


def _only_stretched(scene: Scene) -> list[Exposure]:
    return [
        each for each in scene.exposures if len(each.shape_modes) == 3 and not each.correction.any()
    ]


def drop_needless_stretch(fit: Fit) -> bool:
    """Go back to the PSFs as given, unless the data reject them; say if that was done."""
    scene = fit.scene
    for exposure in scene.exposures:
        exposure.holds_stretch = False
    refined = _only_stretched(scene)
    if scene.refine_psf and len(scene.sources) and refined and _is_needed(fit, refined):
        return False
    for exposure in refined:
        exposure.hold_psf()
    scene.draw_points()
    scene.draw_background()
    return bool(refined)


def _is_needed(fit: Fit, refined: list[Exposure]) -> bool:
    fit.descend(3)
    posterior = Posterior(fit)
    unknowns = np.array([posterior.jacobian.layout.of_frame[each.index][:3] for each in refined])
    stretches = np.array([each.stretch for each in refined])
    limit, held = chdtri(unknowns.size, _CHANCE), posterior.jacobian.held_covariance(unknowns)
    if _chi2(stretches, held).sum() <= limit:
        return False
    # A free background lowers the significance; with many frames, only of what they share.
    if len(refined) <= 4:
        return _chi2(stretches, np.array([*map(posterior.covariance, unknowns)])).sum() > limit
    common = np.median(stretches, axis=0)
    return bool(
        _chi2(stretches - common, held).sum() > limit
        or _chi2(common, np.zeros((3, 3)), _COMMON_FLOOR) > chdtri(3, _CHANCE)
    )


def hold_accepted_psfs(scene: Scene) -> None:
    """Hold each PSF that its frame accepts as given, judged by the step that a stretch would take.

    That spares many frames the fit of a stretch, when the best of them have needed none.
    """
    frames = _only_stretched(scene)
    if not (scene.refine_psf and len(scene.sources) and frames):
        return
    jacobian = Jacobian(scene, scene.grid.fwhm)
    residuals = [(np.sqrt(each.weight) * each.residual).astype("f4") for each in scene.exposures]
    unknowns = np.array([jacobian.layout.of_frame[each.index][STRETCH] for each in frames])
    steps = jacobian.project_out(residuals, jacobian.pull)[unknowns]
    chi2 = _chi2(steps, jacobian.held_covariance(unknowns))
    for each, value in zip(frames, chi2, strict=True):
        if value < chdtri(3, _CHANCE):
            each.hold_psf()
