"""The first scene: the given sources and the clearest others, on a stiff background."""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from magain.solver.inference import noise_levels, smoothing
from magain.solver.inference.fit import Fit
from magain.solver.model.components import Analytic
from magain.solver.model.scene import Scene
from magain.solver.numerics.meter import Meter
from magain.solver.numerics.sky import rough_sky
from magain.solver.problem import Array, Frame, Settings, Start
from magain.solver.search.defects import find_outliers, find_saturated, hidden_cores
from magain.solver.search.peaks import residual_peaks

_FIRST_SHIFT = 0.3  # in FWHM
_FIRST_CUTOFF = 8.0  # in FWHM: the shortest wave that the first background follows


def first_fit(frames: Sequence[Frame], settings: Settings, start: Start, meter: Meter) -> Fit:
    """Set the scene up, and fit it roughly with the PSFs as they come."""
    scene = Scene(frames, settings, is_sharp=bool(start.components))
    scene.meter = meter
    scene.found_are_variable &= start.search
    scene.longest_shift = _FIRST_SHIFT if scene.found_are_variable else np.inf
    fit, grid, exposures = Fit(scene), scene.grid, scene.exposures
    if settings.background_is_free:
        fit.set_smoothing(first_smoothing(fit))
        scene.background = grid.spectrum(np.array([_rough_sky(scene, f) for f in exposures.leads]))
    scene.draw_background()
    scene.sources = sources = scene.new_sources(start.given, given=True)
    if start.variable is not None:
        sources.variable = start.variable & (len(exposures) > len(scene.bands))
    if start.present is not None:
        sources.present = start.present
    if start.priors is not None:
        scene.apply(start.priors)
    scene.is_pinned = bool(exposures.psfs.is_guess.any())
    if not settings.is_plain:
        find_outliers(scene, is_early=True)
        find_saturated(scene, has_model=False)
    fit.weigh()
    # Sources that were not asked for are still better drawn as what they are.
    scene.is_searched = start.search or settings.chooses_prior
    if scene.is_searched and not start.components:  # whose light is not yet drawn
        _add_first_sources(fit)
    # Sources with no flux cannot move, and shapes are held: this step is linear.
    components = [Analytic(each, grid, scene.unit) for each in start.components]
    scene.components = [each.with_only_amplitudes_free() for each in components]
    scene.draw_background()
    noise_levels.start_cautiously(scene)
    fit.weigh()
    fit.step(0.01, 1.0)
    scene.components = [each.changed(each.values, each.component.free) for each in scene.components]
    fit.weigh()
    # Components take their light before the search or a loose background can.
    fit.descend(15 if components or sources.anchored.any() else 1)
    return fit


def first_smoothing(fit: Fit) -> list[Array]:
    """Give the user's lambda, or else one that keeps stars out of the background."""
    scene, grid = fit.scene, fit.scene.grid
    if scene.settings.is_adaptive:
        values = (smoothing.for_cutoff(each, _FIRST_CUTOFF * grid.fwhm) for each in fit.responses)
        return [np.full(grid.shape, each) for each in values]
    shape = np.multiply(grid.frame_shape, grid.oversampling)
    logs = grid.sample_fine(np.log(np.broadcast_to(scene.settings.smoothing, shape)))
    return [grid.extend(np.exp(logs)) / scene.smoothing_unit] * len(scene.bands)


def _rough_sky(scene: Scene, f: int) -> Array:
    """Give a low quantile of a frame's blocks, smoothed, on the nodes."""
    grid, exposures = scene.grid, scene.exposures
    side = int(max(5 * exposures.psfs.fwhm[f], 12))
    levels = rough_sky(exposures.crop(exposures.data, f), exposures.crop(exposures.valid, f), side)
    (x, y), m = np.meshgrid(*grid.coordinates), exposures.psfs.optics.registration[f]
    where = [m[n, 0] * x + m[n, 1] * y + m[n, 2] for n in (1, 0)]
    sky = ndimage.map_coordinates(levels, where, order=0, mode="nearest") * exposures.zoom[f] ** 2
    return grid.blur(sky, 1.5 * grid.fwhm)


def _add_first_sources(fit: Fit) -> None:
    scene, fwhm = fit.scene, fit.scene.grid.fwhm
    peaks = residual_peaks(fit, scene.weight * scene.exposures.residual)
    cores = hidden_cores(scene)
    sure = peaks.gain * peaks.visible > 2 * scene.settings.threshold**2
    sure &= KDTree(cores).query(peaks.xy)[0] > 4 * fwhm
    new = scene.new_sources(cores) + scene.new_sources(
        peaks.xy[sure], 0.5 * peaks.flux[sure][:, scene.exposures.band]
    )
    new.variable[:] = scene.found_are_variable
    scene.sources += new[KDTree(scene.sources.xy).query(new.xy)[0] > 1.5 * fwhm]
