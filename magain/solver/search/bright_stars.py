"""A short schedule for a frame's bright stars, of which only the PSF and the fluxes are wanted.

Their clear neighbours are points, which the linear model adds and drops, on a stiff background. No
trial asks what those are, and the fainter ones count as noise.
"""

import numpy as np

from magain.solver.inference.fit import Fit
from magain.solver.inference.noise_levels import fit_confusion
from magain.solver.numerics.meter import Meter
from magain.solver.problem import Frame, Progress, Settings, Solution, Start
from magain.solver.search.rounds import find_psf_cores, run_round
from magain.solver.search.start import first_fit
from magain.solver.solution import solution_of

_SHORTEST_WAVE = 3.0  # of the background, in FWHM
_MOST_ROUNDS, _STEADY = 10, 1.5


def fit_bright_stars(frame: Frame, settings: Settings, progress: Progress | None) -> Solution:
    """Fit the PSF, the noise and the clear points of one frame."""
    meter = Meter(progress)
    meter.begin("measuring the PSF", until=1.0)
    fit = first_fit([frame], settings, Start(np.empty((0, 2)), search=True), meter)
    scene = fit.scene
    scene.has_trials, scene.shortest_wave, scene.crowd = False, _SHORTEST_WAVE, scene.sources.xy
    # Neighbours come first, or they would widen the PSF.
    for _ in range(2):
        _round(fit, is_early=True, learns=False)
    if frame.psf_is_guess:
        fit_confusion(scene)
        find_psf_cores(fit, rounds=1)
    scene.has_wings = True
    _round(fit, is_early=True)
    for n in range(_MOST_ROUNDS):
        # What passed for faint stars may have been the model's own misfit, which takes a while.
        if _round(fit, search=n < 2) < _STEADY and n >= 2:
            break
    fit.converge(rough=True)
    return solution_of(fit, converged=True, lists_all=True)


def _round(fit: Fit, **kind: bool) -> float:
    """Run a round, and give the factor by which the sky's noise had fallen before it."""
    noise = fit.scene.noise
    before = noise.confusion
    fit_confusion(fit.scene)
    fit.weigh()
    run_round(fit, np.inf, **kind)
    return float((before + noise.sky[0]) / (noise.confusion + noise.sky[0]))
