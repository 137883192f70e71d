"""What the sources say of each frame beyond a step's few parameters: its PSF and its flux scale."""

import numpy as np
from scipy import ndimage

from magain.solver.inference.jacobian import Jacobian
from magain.solver.inference.psf_pixels import PixelBasis, bright_stars, fit_correction
from magain.solver.model.exposure import Exposure
from magain.solver.model.noise import pixel_variance
from magain.solver.model.psf import LINEAR, QUADRATIC
from magain.solver.model.scene import Scene

_VARIATION_CHI2 = 50.0
_LEAST_VARIATION = 0.008  # of the PSF's width, from the middle of the field to its edge


def correct_psfs(scene: Scene, priming: bool = False) -> bool:
    """Give more freedom to each PSF that the residuals show to be wrong; say if any changed.

    While ``priming``, the background is stiff, and the PSF is corrected at once and further out.
    """
    changed = False
    is_rigid = not scene.background_is_free or any(each.given for each in scene.components)
    for each in scene.exposures if scene.refine_psf else ():
        if (is_rigid or len(scene.exposures) > 1) and _is_outshone(each):
            changed |= bool(len(each.shape_modes))
            each.hold_psf()
        if not len(each.shape_modes):
            continue
        # Wait for epsilon to come near its value: before that, sources are still missing.
        wrong = 0 < each.psf_error < 3 * each.likeliest_psf_error
        wrong |= each.frame.psf_is_guess and not each.psf_error
        if (wrong and each.shape_has_settled) or each.correction.any() or priming:
            changed |= _free_variation(scene, each) or _refit_pixels(scene, each, priming)
    if changed:
        scene.draw_points()
        scene.draw_background()
    return changed


def _is_outshone(exposure: Exposure) -> bool:
    """Say whether a change of PSF would alter the background's image as much as the sources'.

    With other frames or a model holding the background, such sources would steer the PSF astray.
    """
    points, extended = (ndimage.laplace(each) for each in (exposure.points, exposure.extended))
    shared, own = (np.sum(exposure.weight * points * each) for each in (extended, points))
    return not exposure.frame.psf_is_guess and bool(abs(shared) >= 0.3 * own)


def _refit_pixels(scene: Scene, exposure: Exposure, priming: bool) -> bool:
    xy, flux = exposure.to_pixels(scene.sources.xy), scene.sources.fluxes[:, exposure.index]
    bright = bright_stars(exposure, flux)
    if not len(bright):
        return False
    basis = PixelBasis(exposure.frame.psf)
    now = exposure.correction if exposure.correction.any() else np.zeros(basis.size)
    new = fit_correction(exposure, basis, xy, flux, bright, now, priming)
    if new.any() or now.any():
        exposure.set_correction(new, basis.draw(new))
    return bool(new.any() or now.any())


def _free_variation(scene: Scene, exposure: Exposure) -> bool:
    """Let the PSF's stretch vary across the field by one more order, if the stars ask for it."""
    modes = QUADRATIC if LINEAR[0] in exposure.shape_modes else LINEAR
    stars = bright_stars(exposure, scene.sources.fluxes[:, exposure.index])
    if modes[0] in exposure.shape_modes or len(stars) < 3 * len(modes):
        return False
    trial = scene.subset([exposure.index])
    (frame,) = trial.exposures
    frame.shape_modes = np.r_[frame.shape_modes, modes]
    frame.weight = frame.used / pixel_variance(frame, cautious=True)
    jacobian = Jacobian(trial, scene.grid.fwhm)
    residual = (np.sqrt(frame.weight) * frame.residual).astype(np.float32)
    unknowns = jacobian.layout.of_frame[0][np.isin(jacobian.layout.free[0], modes)]
    step = jacobian.project_out([residual], jacobian.pull)[unknowns]
    chi2 = step @ np.linalg.solve(jacobian.held_covariance(unknowns), step)
    if chi2 < _VARIATION_CHI2 or np.abs(step).max() < _LEAST_VARIATION:
        return False
    exposure.shape_modes = frame.shape_modes
    return True


def fit_flux_scales(scene: Scene) -> bool:
    """Rescale each frame so that constant sources are as bright as in the first; say if done."""
    constant = scene.sources[~scene.sources.variable]
    if not scene.settings.fit_flux_scale or not len(constant):
        return False
    factors = []
    for each in scene.exposures:
        light = each.psf.render(each.to_pixels(constant.xy), constant.fluxes[:, each.index])
        light -= np.average(light, weights=each.weight)  # the sky is free
        precision = np.sum(each.weight * light**2) + 1.0
        factors.append(np.clip(1 + np.sum(each.weight * light * each.residual) / precision, 0.2, 5))
        each.scale_error = float(precision**-0.5)
    for each, factor in zip(scene.exposures, factors, strict=True):
        each.rescale(factor / factors[0])
    return bool(np.ptp(factors) > 1e-4)
