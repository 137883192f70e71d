"""The error of the background, pixel by pixel, without a solve of its own.

It is that of a background whose weights and lambda are locally even, plus what goes with the errors
of the sources and of the components.
"""

import numpy as np
from scipy.special import expit

from magain.solver.inference.errors import Errors
from magain.solver.inference.fine_grid import fine_change, fine_sources, finest_waves
from magain.solver.inference.posterior import Deviation, Posterior
from magain.solver.model.response import Response
from magain.solver.model.scene import Scene
from magain.solver.problem import Array

_STEP = 0.5
_LEVELS = np.arange(-30, 60 + _STEP, _STEP)  # of log(lambda / w)
_BAND_RATIO = 2.5  # of the frequencies of two bands
_REACH = 0.14  # how far a wave feels the data, in its wavelengths; matched to exact draws


def background_error(
    posterior: Posterior,
    band: int,
    errors: Errors,
    modes: list[Deviation],
    hidden: Array,
    smoothing: Array,
) -> Array:
    """Give the standard error in the data's unit; ``smoothing`` is `Solution.smoothing`."""
    scene, grid, sources = posterior.scene, posterior.scene.grid, posterior.scene.sources
    nodes = errors.probe.under_sources[grid.inside] + 1e-30
    if scene.held_background is None:
        # Only the first frame sets the level: the others have a sky of their own.
        nodes = nodes + 1 / scene.weight[scene.exposures.leads[band]].sum()
    if scene.settings.background_is_free:
        nodes += _of_even_background(scene, posterior.responses[band])
    variance = grid.map_to_fine(nodes) * scene.units[band] ** 2
    variance += np.mean(finest_waves(scene, band, (63, 63)) ** 2) / smoothing
    for mode in modes:
        variance += fine_change(scene, posterior.layout, band, mode, np.zeros_like(hidden)) ** 2
    if hidden.any():
        flux_errors = np.sqrt(np.nan_to_num(errors.flux[hidden], posinf=0))
        variance += fine_sources(scene, band, sources[hidden], flux_errors) ** 2
    return np.sqrt(variance)


def _of_even_background(scene: Scene, response: Response) -> Array:
    """Sum ``1 / (w |s|**2 + lambda |1 - r|**2)``, with the ``w`` that each band of waves feels."""
    grid = scene.grid
    count = 2 + max(int(np.log(max(grid.frame_shape) / 2 / grid.fwhm) / np.log(_BAND_RATIO)), 0)
    wavelength = 1 / np.maximum(grid.frequency, 1e-9)
    bands = np.log(wavelength / 2 / grid.fwhm) / np.log(_BAND_RATIO)
    bands = np.clip(np.rint(bands), 0, count - 1).astype(int)
    bins = bands * len(_LEVELS) + np.rint(_place_of(response.level)).astype(int)
    sizes = grid.multiplicity / (response.power + response.penalty.symbol) / grid.size
    sizes[0, 0] = 0  # the level is no local matter
    modes = np.bincount(bins.ravel(), sizes.ravel(), count * len(_LEVELS)).reshape(count, -1)
    tables = modes @ (1 / (expit(_LEVELS[:, None]) + np.exp(_LEVELS) * expit(-_LEVELS[:, None])))
    coverage = scene.on_nodes(scene.exposures.valid, response.band.frames)
    coverage = grid.blur(coverage, 0.5 * grid.fwhm)
    variance, smoothing = np.zeros(grid.inside_shape), response.band.smoothing[grid.inside]
    for band, table in enumerate(tables):
        reach = _REACH * 2 * grid.fwhm * _BAND_RATIO**band
        # Beside an edge or a mask the background is extrapolated, which costs more than the
        # missing pixels' weight.
        felt = grid.blur(response.weight, reach) * grid.blur(coverage, reach) / coverage.max()
        felt = np.maximum(felt[grid.inside], 1e-9 * response.typical_weight)
        place = _place_of(np.log(smoothing / felt))
        below = place.astype(int)
        variance += (table[below] + (place - below) * np.diff(table)[below]) / felt
    return variance


def _place_of(level: Array) -> Array:
    return np.clip((level - _LEVELS[0]) / _STEP, 0, len(_LEVELS) - 1.001)
