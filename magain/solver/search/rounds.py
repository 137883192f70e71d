"""One round: a few steps, then the noise, the priors, lambda and the sources are updated."""

from collections.abc import Iterator

import numpy as np

from magain.solver.inference import freedom, noise_levels
from magain.solver.inference.evidence import sources_cost
from magain.solver.inference.fit import Fit
from magain.solver.inference.jacobian import Jacobian
from magain.solver.inference.smoothing import FINAL_WINDOW, SEARCH_WINDOW
from magain.solver.inference.star_shapes import fit_own_shapes, measure_shapes
from magain.solver.model import parameters as own
from magain.solver.model import priors
from magain.solver.problem import Array
from magain.solver.search.defects import find_outliers, find_saturated
from magain.solver.search.edits import edit_sources

MOST_ROUNDS = 20
_MOST_RESTARTS, _RESTARTED = 4, 0.12  # of a measured PSF; the stretch that calls for another
_FASTEST_FALL = 10.0  # of lambda in one round


def run_round(
    fit: Fit,
    window: float,
    search: bool = True,
    is_early: bool = False,
    learns: bool = True,
    pace: float = 1.0,
) -> tuple[int, float]:
    """Update everything once; count the edits, and give the change in the priors and weights.

    ``window`` is the scale on which lambda may vary, and ``learns`` lets the PSFs' priors change.
    Lambda goes the share ``pace`` of the way to its new value.
    While it ``is_early``, many sources and much of the background are missing. That must not be
    taken for noise, and only what is clear is edited.
    """
    scene, exposures = fit.scene, fit.scene.exposures
    fit.descend(2 if is_early else 3)
    if not scene.settings.is_plain:
        if not is_early:
            find_saturated(scene, has_model=True)
        find_outliers(scene, is_early)
    weights, widths = scene.weight, exposures.widths
    noise_levels.fit_sky_noise(fit)
    is_falling = noise_levels.fit_light_noise(fit, is_early)
    fit.weigh()
    jacobian = Jacobian(scene, 4.0, freedom.trial_widths(scene) if learns else None)
    unexplained = jacobian.whitened(exposures.residual)
    step = jacobian.project_out(unexplained, jacobian.pull)
    if learns:
        freedom.choose_freedom(fit, jacobian, step, unexplained, is_early)
    shapes = measure_shapes(scene)
    fit_own_shapes(scene, shapes, is_refined=bool(freedom.may_refine(scene).any()))
    # A background that relaxed at once would swallow the stars that are not yet found.
    old = np.array([band.smoothing for band in scene.bands])
    smoothing = (
        old * np.maximum(fit.new_smoothing(window, is_early) / old, 1 / _FASTEST_FALL) ** pace
    )
    edits, least = 0, np.zeros(1)
    if search and scene.is_searched:
        unexplained *= jacobian.root_weight
        edits, least = edit_sources(fit, jacobian, shapes, unexplained, is_early)
        smoothing = np.maximum(smoothing, least)
    change = fit.set_smoothing(list(smoothing))
    if learns:
        exposures.set_parameters(exposures.parameters * (exposures.widths > 0))
        scene.draw_background()
    fit.weigh()
    if least.any():  # a rough step would leave a new galaxy's light in the background too
        fit.step(1e-4, 1.0)
        fit.weigh()
    if is_early:
        return edits, change
    both = (weights > 0) & (scene.weight > 0)
    noisier = 0.5 * np.quantile(np.abs(np.log(scene.weight[both] / weights[both])), 0.998)
    is_freed = np.any(_kinds(exposures.widths) & ~_kinds(widths), axis=1)
    return edits, max(change, noisier, float(np.mean(is_freed | is_falling)))


def _kinds(widths: Array) -> Array:
    """Tell which of each frame's parameters are free, counting the correction as one."""
    return np.c_[widths[:, : own.WHOLE] > 0, widths[:, own.WHOLE :].any(axis=1)]


def early_rounds(fit: Fit, window: float, learns: bool) -> Iterator[tuple[bool, float]]:
    """Run early rounds. After each, say whether the sources are quiet, and give its change."""
    counts = [-1, -1]
    for _ in range(MOST_ROUNDS):
        edits, change = run_round(fit, window, is_early=True, learns=learns)
        counts.append(count := len(fit.scene.sources))
        # Points at the threshold are added and dropped by turns.
        yield edits <= 0.15 * count or abs(count - counts[-3]) <= 0.04 * count, change


def settle(fit: Fit, window: float, most: float = np.inf) -> bool:
    """Repeat rounds until little changes, or the sources cost over ``most``; say if it settled."""
    counts, enough = [], 0.3 if window == FINAL_WINDOW else 0.6
    for n in range(MOST_ROUNDS):
        # A lambda that has not settled in a few rounds swings back and forth.
        edits, change = run_round(fit, window, pace=1.0 if n < 3 else 0.5)
        counts.append(count := len(fit.scene.sources))
        if sources_cost(fit.scene) > most:
            return False
        if n > 3 and np.all(np.diff(counts[-4:]) > 5 + 0.12 * count):  # the fit is running away
            return False
        # Sources at the threshold come and go for ever.
        is_steady = len(counts) > 2 and np.ptp(counts[-3:]) <= 1 + 0.02 * count
        if change < enough and edits <= (2 + 0.1 * count if is_steady else 0.015 * count):
            return True
    return False


def find_psf_cores(fit: Fit, rounds: int) -> None:
    """Stretch each guessed PSF to its stars, start again from that shape, and correct its core."""
    exposures, guessed = fit.scene.exposures, fit.scene.exposures.psfs.is_guess
    exposures.widths[np.ix_(guessed, own.STRETCH)] = priors.FIRST_STRETCH
    exposures.widths[np.ix_(guessed, own.WINGS)] = priors.MEASURED_WINGS
    for _ in range(_MOST_RESTARTS):
        fit.descend(3)
        parameters = exposures.parameters.copy()
        stretch = parameters[guessed][:, own.STRETCH]
        for f in np.flatnonzero(guessed):
            exposures.psfs.restart(int(f), parameters[f])
        exposures.set_parameters(parameters)
        fit.weigh(restarted=guessed)
        if np.abs(stretch).max() < _RESTARTED:
            break
    exposures.widths[np.ix_(guessed, own.STRETCH)] = priors.MEASURED_STRETCH
    fit.scene.is_pinned = False
    for _ in range(rounds):
        before = exposures.widths[:, own.WHOLE :].sum()
        run_round(fit, SEARCH_WINDOW, search=False, is_early=True)
        if not len(fit.scene.crowd) or exposures.widths[:, own.WHOLE :].sum() < 1.3 * before:
            break
