"""The stages that a search goes through before and after its sources have settled."""

import numpy as np

from magain.solver.inference.fit import Fit
from magain.solver.inference.smoothing import FINAL_WINDOW, SEARCH_WINDOW
from magain.solver.model import priors
from magain.solver.model.scene import Scene
from magain.solver.problem import Array
from magain.solver.search.diffraction import trace_spikes
from magain.solver.search.edits import try_again
from magain.solver.search.ridges import with_ridges
from magain.solver.search.rounds import early_rounds, find_psf_cores, settle
from magain.solver.search.sites import in_crowd, weight_at
from magain.solver.search.start import first_smoothing
from magain.solver.search.surroundings import Surroundings

_FIRST_ROUNDS = 4


def share_out(fit: Fit) -> None:
    """Share the light out roughly, before any source is split.

    What the first sources leave is likely more stars in a crowd, and extended light elsewhere. The
    PSF comes after both, since it could mimic either: first its core, and then its wings.
    """
    scene, exposures = fit.scene, fit.scene.exposures
    if scene.is_searched:
        scene.crowd = np.r_[scene.crowd, Surroundings(scene).crowd(priors.CROWD)]
    is_measured = exposures.psfs.is_guess.any() and not scene.trusts_psf
    if is_measured or not len(scene.crowd):
        _loosen_background(fit)
    if is_measured:
        find_psf_cores(fit, _FIRST_ROUNDS)
    if len(scene.crowd):
        add_crowd(fit)
    # Blends would widen a PSF that is known already.
    learns = is_measured or not (scene.is_crowded or exposures.psfs.are_measured)
    for n, (is_quiet, change) in enumerate(early_rounds(fit, SEARCH_WINDOW, learns)):
        if scene.has_wings and n > 1 and is_quiet and change < 0.7:
            break
        scene.has_wings |= change < 1.2 or n > 1
    scene.sources.retry_weight[:] = 0  # the early trials asked only whether it is a galaxy
    scene.early_smoothing = [band.smoothing for band in scene.bands]


def _loosen_background(fit: Fit) -> None:
    for _ in range(_FIRST_ROUNDS if fit.settings.is_adaptive else 0):
        if fit.set_smoothing(fit.new_smoothing(SEARCH_WINDOW, is_early=True)) < 1:
            break
        fit.step(0.01, 1.0)
        fit.weigh()


def add_crowd(fit: Fit) -> None:
    """Add stars to a crowd in bulk, on a background that starts stiff and loosens slowly."""
    scene = fit.scene
    scene.tried_in_vain = scene.dropped = np.empty((0, 2))
    scene.is_crowded = bool(psf_shares(scene) @ in_crowd(scene, scene.sources.xy) > 0.5)
    fit.descend(2)
    if fit.settings.is_adaptive:
        fit.set_smoothing(first_smoothing(fit))
    with fit.scene.exposures.holding_psfs():
        for is_quiet, change in early_rounds(fit, np.inf, learns=False):
            if is_quiet and change < 1.5:
                break


def psf_shares(scene: Scene) -> Array:
    """Give each source's share in what the stars say of the PSF."""
    weight = weight_at(scene, scene.sources.xy)
    merit = scene.signal() ** 2 * ~scene.sources.is_galaxy * weight
    return merit / (merit.sum() + 1e-300)


def refine(fit: Fit) -> Fit:
    """Let lambda vary finely, and choose the background's prior."""
    fit.scene.longest_shift = np.inf
    if trace_spikes(fit.scene):
        fit.weigh()
    fit.descend(1)
    fit.set_smoothing(fit.new_smoothing(FINAL_WINDOW))
    try_again(fit.scene)
    fit.has_settled = settle(fit, FINAL_WINDOW)
    if fit.settings.chooses_prior and (rival := with_ridges(fit)) is not fit:
        fit, rival.has_settled = rival, settle(rival, FINAL_WINDOW)
    return fit
