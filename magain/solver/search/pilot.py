"""Many frames are begun with the best few, which show the scene at a fraction of the cost."""

import copy
from dataclasses import replace

import numpy as np

from magain.solver.inference.deputies import presence_patterns
from magain.solver.inference.fit import Fit
from magain.solver.inference.step import take_step
from magain.solver.model.scene import Scene
from magain.solver.problem import Array, Start

_PILOTS, _FOR_EACH_PATTERN = 5, 2


def choose_pilots(scene: Scene, start: Start) -> list[int]:
    """Pick the first frame and those that say most of fine detail."""
    merit = np.array([each.weight.sum() / each.fwhm_on_grid**6 for each in scene.exposures])
    ranked = np.argsort(-merit, kind="stable")
    chosen = {0, *ranked[:_PILOTS].tolist()}
    if start.present is not None:
        patterns = presence_patterns(start.present)[ranked]
        for pattern in np.unique(patterns):
            chosen.update(ranked[patterns == pattern][:_FOR_EACH_PATTERN].tolist())
    return sorted(chosen)


def start_of_pilots(start: Start, pilots: list[int]) -> Start:
    """Restrict the start to these frames."""
    return start if start.present is None else replace(start, present=start.present[:, pilots])


def join_pilots(whole: Scene, pilot: Scene, pilots: list[int], present: Array | None) -> Fit:
    """Carry the pilots' scene to all the frames, and fit each frame's own parameters to it."""
    scene = copy.copy(pilot)
    scene.exposures, sources = whole.exposures, scene.sources
    usual_error = float(np.median([each.psf_error for each in pilot.exposures]))
    for each in scene.exposures:
        each.subtract(scene.plane)
        each.psf_error = usual_error
    for index, each in zip(pilots, pilot.exposures, strict=True):
        scene.exposures[index], each.index = each, index
    fluxes = sources.flux[:, None] + np.zeros(len(scene.exposures))
    fluxes[:, pilots] = sources.fluxes
    sources.present = np.ones(fluxes.shape, bool)
    if present is not None:
        sources.present[sources.given] = present
    sources.fluxes = fluxes * sources.present
    scene.draw_points()
    scene.draw_background()
    fit, refine_psf = Fit(scene), scene.refine_psf
    fit.weigh()
    # Until the frames are in place, their misfit must not reach the background or the PSFs.
    components, scene.refine_psf = scene.components, False
    scene.components = [each.changed(each.values, each.free & False) for each in components]
    for _ in range(8):
        if take_step(scene, fit.preconditioner, 1.0, 0.0) < 0.1 * scene.objective():
            break
    scene.components, scene.refine_psf = components, refine_psf
    return fit
