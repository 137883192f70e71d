"""The order of the work. Whatever is fitted first keeps the light that others could explain too."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from magain.solver.inference import freedom
from magain.solver.inference.chi2_rule import follow_chi2_rule
from magain.solver.inference.evidence import psf_cost, sources_cost, total_cost
from magain.solver.inference.fit import Fit
from magain.solver.inference.positivity import keep_from_ringing, keep_positive
from magain.solver.inference.smoothing import FINAL_WINDOW, SEARCH_WINDOW
from magain.solver.model import parameters as own
from magain.solver.model import priors
from magain.solver.model.scene import Scene
from magain.solver.model.wings import first_psf
from magain.solver.numerics.meter import Meter
from magain.solver.problem import Array, CloseCall, Frame, Progress, Settings, Solution, Start
from magain.solver.search.edits import try_again
from magain.solver.search.ridges import with_ridges
from magain.solver.search.rounds import MOST_ROUNDS, early_rounds, find_psf_cores, run_round, settle
from magain.solver.search.sites import in_crowd, weight_at
from magain.solver.search.start import first_fit, first_smoothing
from magain.solver.search.surroundings import Surroundings
from magain.solver.search.wandering import join_wanderers
from magain.solver.solution import solution_of

_NARROWER, _NARROWEST = 0.7, 1.3  # the share of a blend's width to try for its stars; pixels
_FIRST_ROUNDS = 4
_DENSE = 1.5 * priors.CROWD
_ONE_BLEND, _ALONE = 0.6, 0.9  # of what the stars say of the PSF
_WIDENED, _DISTRUSTED = 0.05, 0.15  # stretches


def solve(
    frames: Sequence[Frame], settings: Settings, start: Start, progress: Progress | None = None
) -> Solution:
    """Fit one scene to the frames."""
    meter = Meter(progress)
    meter.begin("finding sources" if start.search else "fitting sources", until=0.6)
    fit = first_fit(frames, settings, start, meter)
    _early_rounds(fit)
    settle(fit, SEARCH_WINDOW)
    crowd = Surroundings(fit.scene).crowd(_DENSE)
    # The first stars of a tight cluster are blends, and so too few to show it.
    if fit.scene.is_searched and len(crowd) and np.mean(in_crowd(fit.scene, crowd)) < 0.5:
        fit.scene.crowd = np.r_[fit.scene.crowd, crowd]
        _add_crowd(fit)
        settle(fit, SEARCH_WINDOW)
    if start.search and (most := _worth_of_psf(fit)):
        rival = first_fit([_narrowed(each) for each in frames], settings, start, meter)
        fit = _as_blend(fit, rival, most)
    if settings.chooses_prior and _widening(fit.scene) > _DISTRUSTED:
        held = replace(settings, refine_psf=False)
        fit = _as_galaxies(fit, first_fit(frames, held, start, meter))
    scene = fit.scene
    meter.begin("fitting the background", until=0.85)
    scene.longest_shift = np.inf
    fit.descend(1)
    fit.set_smoothing(fit.new_smoothing(FINAL_WINDOW))
    try_again(scene)
    converged = settle(fit, FINAL_WINDOW)
    if settings.chooses_prior and (rival := with_ridges(fit)) is not fit:
        fit, scene = rival, rival.scene
        converged = settle(fit, FINAL_WINDOW)
    scene.found_may_sink = len(scene.bands) > 1
    converged &= fit.converge()
    if settings.is_adaptive and settings.smoothing != "evidence":
        converged = follow_chi2_rule(fit, local=settings.smoothing == "local_chi2")
    if settings.positive and scene.held_background is None:
        converged &= keep_positive(fit)
    elif settings.chooses_prior:
        keep_from_ringing(fit)
    _doubt_lone_source(scene)
    join_wanderers(fit)
    meter.begin("computing errors", until=1.0)
    solution = solution_of(fit, converged, start.search)
    meter.begin("done", until=1.0)
    return solution


def _early_rounds(fit: Fit) -> None:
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
        _add_crowd(fit)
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


def _add_crowd(fit: Fit) -> None:
    """Add stars to a crowd in bulk, on a background that starts stiff and loosens slowly."""
    scene = fit.scene
    scene.tried_in_vain = scene.dropped = np.empty((0, 2))
    scene.is_crowded = bool(_psf_shares(scene) @ in_crowd(scene, scene.sources.xy) > 0.5)
    fit.descend(2)
    if fit.settings.is_adaptive:
        fit.set_smoothing(first_smoothing(fit))
    with fit.scene.exposures.holding_psfs():
        for is_quiet, change in early_rounds(fit, np.inf, learns=False):
            if is_quiet and change < 1.5:
                break


def _psf_shares(scene: Scene) -> Array:
    """Give each source's share in what the stars say of the PSF."""
    weight = weight_at(scene, scene.sources.xy)
    merit = scene.signal() ** 2 * ~scene.sources.is_galaxy * weight
    return merit / (merit.sum() + 1e-300)


def _widening(scene: Scene) -> float:
    """Give by how much the given PSFs have been stretched."""
    exposures = scene.exposures
    stretch = exposures.parameters[:, own.STRETCH[:2]].max(axis=1)
    return float(np.median(stretch * ~exposures.psfs.is_guess))


def _as_galaxies(fit: Fit, rival: Fit) -> Fit:
    """Galaxies with no star among them widen a PSF. Keep it as given, unless that is far worse."""
    _early_rounds(rival)
    settle(rival, SEARCH_WINDOW)
    fit.descend(1)
    rival.descend(1)
    price = priors.FAR_WIDER * len(fit.scene.bands) * _widening(fit.scene) / _DISTRUSTED
    return rival if total_cost(rival) < total_cost(fit) + price else fit


def _doubt_lone_source(scene: Scene) -> None:
    """Flag a source that alone has widened a given PSF: it may as well be extended."""
    if _widening(scene) > _WIDENED:
        scene.sources.close_calls[_psf_shares(scene) > _ALONE] |= CloseCall.EXTENDED


def _worth_of_psf(fit: Fit) -> float:
    """Give what a PSF's odd shape has cost, if it may as well be the shape of one blend."""
    scene, sources, psfs = fit.scene, fit.scene.sources, fit.scene.exposures.psfs
    power = scene.signal() ** 2 * ~sources.is_galaxy
    if psfs.are_measured or not power.any() or not freedom.may_refine(scene).all():
        return 0.0
    near = np.hypot(*(sources.xy - sources.xy[power.argmax()]).T) < 2 * scene.grid.fwhm
    is_sharp = psfs.is_guess.any() and psfs.fwhm.min() < _NARROWEST / _NARROWER
    if _psf_shares(scene)[near].sum() < _ONE_BLEND or is_sharp:
        return 0.0
    fit.descend(1)
    companion = priors.price(
        np.sqrt(power.max()) / 2, False, scene.settings.threshold, len(scene.bands)
    )
    cost = psf_cost(fit)
    return cost if cost > companion + 0.5 * priors.BLEND else 0.0


def _as_blend(fit: Fit, rival: Fit, most: float) -> Fit:
    """Search afresh with a plain PSF, and keep the better fit. Points may cost ``most`` more."""
    scene = rival.scene
    most += sources_cost(fit.scene)
    scene.trusts_psf, scene.is_pinned = True, False
    scene.crowd = fit.scene.sources.xy[[_psf_shares(fit.scene).argmax()]]
    _early_rounds(rival)
    for _ in range(MOST_ROUNDS):
        edits, change = run_round(rival, SEARCH_WINDOW)
        if sources_cost(scene) > most:
            return fit
        if not edits and change < 1:
            break
    scene.trusts_psf, scene.is_crowded = False, fit.scene.is_crowded
    settle(rival, SEARCH_WINDOW, most)
    # It may still be one star, with patches on its PSF.
    if sources_cost(scene) > most or not 0 < _psf_shares(scene).max(initial=0) < _ALONE:
        return fit
    rival.descend(1)
    return rival if total_cost(rival) < total_cost(fit) - priors.BLEND else fit


def _narrowed(frame: Frame) -> Frame:
    if frame.psf_detail is None:
        return frame
    fwhm = _NARROWER * min(frame.psf_detail, frame.psf.fwhm)
    return replace(frame, psf=first_psf(fwhm**2 * np.eye(2)), psf_detail=fwhm)
