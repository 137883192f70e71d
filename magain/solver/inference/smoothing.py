"""The rules that choose lambda."""

import numpy as np

from magain.solver.model.response import Response
from magain.solver.model.scene import Scene
from magain.solver.problem import Array

#: The scales on which lambda varies, in FWHM. Within the search's, a star that is not yet found
#: cannot loosen the background enough to hide in it.
SEARCH_WINDOW, FINAL_WINDOW = 2.0, 0.6
_FASTEST_RISE = 30.0
_TIE = 1.0  # degrees of freedom that a neighbourhood needs to outvote its surroundings


def _limits(response: Response) -> tuple[float, float]:
    """Give the range of lambda, from a background that is all but free to one all but flat."""
    lowest_mode = np.exp(max(response.level[0, 1], response.level[1, 0]))
    return 1e-4 * response.typical_weight, 30 * response.typical_weight * lowest_mode


def for_cutoff(response: Response, wavelength: float) -> float:
    """Give the lambda at which the background follows half of a wave of this length in pixels."""
    level = np.interp(1 / wavelength, response.grid.kx[1:], response.level[0, 1:])
    return float(response.typical_weight * np.exp(level))


def by_evidence(response: Response, roughness: Array, window: float) -> Array:
    """Move lambda towards MacKay's fixed point, ``lambda = gamma / sum (h - r * h)**2``.

    The roughness that noise alone would cause is first taken from both sides. The fixed point
    is the same, and is reached in a few rounds, where the plain rule doubles lambda at most.
    ``window`` is the smallest scale on which lambda varies, in FWHM.
    """
    grid, smoothing = response.grid, response.band.smoothing
    freedom, signal = response.freedom(smoothing)
    trusted = response.trusted
    excess = trusted * (smoothing * roughness - (freedom - signal))
    signal *= trusted
    # Structure under a bright source is more likely its PSF's error than the sky's.
    clear = grid.blur(grid.extend(trusted[grid.inside]), grid.fwhm)
    stiffening = np.clip(np.percentile(clear[grid.inside], 75) / clear, 1, 1000)
    shape = np.log(smoothing / stiffening)
    present = np.sum(signal / smoothing) / signal.sum()
    variance = max(np.sum(excess / smoothing) / signal.sum(), present / _FASTEST_RISE)
    log_variance = np.full(grid.shape, np.log(variance))
    scales = window * grid.fwhm * 2.5 ** np.arange(5)
    for scale in scales[scales < max(grid.frame_shape) / 3][::-1]:
        # Each window is tied to the wider one around it, so lambda cannot collapse on its own.
        # It rescales lambda's present shape, which can thus fall as steeply as a galaxy rises.
        count = np.maximum(grid.blur(signal, scale), 1e-30)
        factor = np.maximum(grid.blur(excess, scale) / count, 0.1)
        own = np.log(factor) - grid.blur(shape, scale)
        count *= 4 * np.pi * (scale * grid.sampling) ** 2
        log_variance += count / (count + _TIE) * (own - log_variance)
    return _bounded(response, np.exp(-log_variance) * stiffening)


def by_chi2(scene: Scene, response: Response, local: bool) -> Array:
    """Move lambda so that chi-square comes to 1 a pixel: overall, or in each few dozen pixels."""
    grid = scene.grid
    smoothing, frames = response.band.smoothing, response.band.frames
    freedom, signal = response.freedom(smoothing)
    used = scene.on_nodes(scene.exposures.used, frames)
    chi2 = scene.on_nodes(scene.weight * scene.exposures.residual**2, frames)
    # Pixels that the PSF's error dominates say nothing of the background.
    trusted = response.trusted
    # A freer background would take away the misfit, and absorb this much more of the noise.
    absorbed = trusted * (2 * freedom - signal + 3 * len(scene.sources) / used[grid.inside].size)
    misfit = trusted * (chi2 - used) + absorbed
    if local:
        scale = max(2.5, grid.fwhm)
        absorbed = grid.blur(absorbed, scale) + 1e-3 / grid.sampling**2
        misfit = grid.blur(misfit, scale) + 1e-3 / grid.sampling**2
    else:
        absorbed, misfit = absorbed.sum(), misfit.sum()
    factor = np.maximum(misfit / absorbed, 0.1) ** -0.8
    return _bounded(response, smoothing * factor)


def _bounded(response: Response, smoothing: Array) -> Array:
    return response.grid.extend(np.clip(smoothing[response.grid.inside], *_limits(response)))
