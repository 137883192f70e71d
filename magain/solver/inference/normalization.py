"""The error that all fluxes share: what the fit says of it, and what the fit cannot see."""

import numpy as np
from scipy import ndimage

from magain.solver.inference.freedom import may_refine
from magain.solver.model.parameters import STRETCH
from magain.solver.model.scene import Scene
from magain.solver.problem import FrameSolution

#: The shares that may be wrong: of the light that a measured PSF has by its law alone, of a
#: correction, whose rings and lobes go on beyond it, and of the extended light beneath the stars.
#: They match the scatter on simulated skies.
_BEYOND, _CORRECTION, _BENEATH = 0.35, 0.35, 0.7
_BRIGHTEST = 15


def normalization_error(scene: Scene, f: int, frame: FrameSolution, variance: float) -> float:
    """Add to the posterior's ``variance`` the doubts about the model, as frame ``f`` shows them."""
    # A given PSF that the fit has left alone has taken up no other light.
    if not may_refine(scene)[f] or not scene.exposures.widths[f, STRETCH[0] :].any():
        return float(np.sqrt(variance))
    beyond = _light_beyond(frame) * scene.exposures.psfs.is_guess[f]
    doubts = (
        _BEYOND * beyond,
        _CORRECTION * frame.psf_correction,
        _BENEATH * _light_beneath(scene, f),
    )
    return float(np.sqrt(variance + np.sum(np.square(doubts))))


def _light_beyond(frame: FrameSolution) -> float:
    samples, step = frame.psf.samples, frame.psf.oversampling
    radii = np.hypot(*(np.indices(samples.shape) - len(samples) // 2)) / step
    return float(1 - samples[radii <= frame.normalization_radius].sum() / step**2)


def _light_beneath(scene: Scene, f: int) -> float:
    """Give the height of the bumps and ridges beneath the brightest stars, over the stars' own.

    A host or an arc that all of them have is like wings of the PSF.
    """
    exposures, sources, psfs = scene.exposures, scene.sources, scene.exposures.psfs
    peaks = sources.fluxes[:, f] * ~sources.is_galaxy * psfs.peak[f] * psfs.optics.amplitudes[f, 1]
    rows = np.argsort(-peaks)[:_BRIGHTEST]
    rows = rows[peaks[rows] > 0.05 * peaks.max(initial=0)]
    light = exposures.extended[f] + exposures.galaxies[f]
    relief = light - ndimage.grey_opening(light, 2 * int(3 * psfs.fwhm[f]) + 1)
    beneath = exposures.at(np.broadcast_to(relief, exposures.shape), sources.xy[rows])[:, f]
    return float(np.median(beneath / peaks[rows])) if len(rows) else 0.0
