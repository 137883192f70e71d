"""The order of the work: steps, searches and updates of lambda and the noise, until they settle."""

from collections.abc import Sequence

import numpy as np

from magain.solver.inference import calibration, smoothing
from magain.solver.inference.deputies import MANY_FRAMES
from magain.solver.inference.evidence import total_cost
from magain.solver.inference.fit import Fit
from magain.solver.inference.positivity import keep_positive
from magain.solver.inference.smoothing import FINAL_WINDOW, SEARCH_WINDOW
from magain.solver.inference.stretch import drop_needless_stretch, hold_accepted_psfs
from magain.solver.model import noise
from magain.solver.model.components import Analytic
from magain.solver.model.scene import CROWDED, Scene
from magain.solver.numerics.grid import rescale_map
from magain.solver.numerics.meter import Meter
from magain.solver.problem import Frame, Progress, Settings, Solution, Start
from magain.solver.search import rivals
from magain.solver.search.cusps import try_cusps, try_host
from magain.solver.search.galaxies import search_again
from magain.solver.search.peaks import unbalance_twins
from magain.solver.search.pilot import choose_pilots, join_pilots, start_of_pilots
from magain.solver.search.ridges import try_ridges
from magain.solver.search.rounds import (
    MOST_ROUNDS,
    add_sources,
    one_round,
    prune_sources,
    relax_background,
    settle,
)
from magain.solver.solution import solution_of

_FIRST_CUTOFF = 8.0  # in FWHM: the shortest wave that the first background follows
_PRIMING_PSF_ERROR = 0.1


def solve(
    frames: Sequence[Frame], settings: Settings, start: Start, progress: Progress | None = None
) -> Solution:
    """Fit one scene to the frames."""
    scene = Scene(frames, settings)
    scene.meter = meter = Meter(progress)
    meter.begin("finding sources" if start.search else "fitting sources", until=0.6)
    if len(frames) < MANY_FRAMES:
        fit = _explore(scene, start)
        drop_needless_stretch(fit)
    else:
        fit = _explore_many(scene, start)
    fit.scene.free_profiles(True)
    fit.weigh(cautious=True)
    converged = fit.converge()
    while prune_sources(fit):
        converged = fit.converge()
        if fit.scene.is_large_field:  # there is always one more at the threshold
            break
    if settings.is_adaptive and settings.smoothing != "evidence":
        converged = _follow_chi2_rule(fit, local=settings.smoothing == "local_chi2")
    if settings.positive and fit.scene.held_background is None:
        converged &= keep_positive(fit)
    if start.search:
        rivals.flag_doubtful_stars(fit.scene)
    meter.begin("computing errors", until=1.0)
    solution = solution_of(fit, converged)
    meter.begin("done", until=1.0)
    return solution


def _explore(scene: Scene, start: Start) -> Fit:
    """Find what the scene holds: its sources, its galaxies, lambda, the PSFs and the noise."""
    fit, settings, adaptive = _begin(scene, start), scene.settings, scene.settings.is_adaptive
    # A free PSF would stretch to make up for missing sources and for a background still stiff.
    one_round(fit, False, np.inf)
    one_round(fit, start.search, SEARCH_WINDOW)
    # So early, a knot of stars can pass for a galaxy. Both are followed up.
    early = rivals.try_bright_galaxies(fit) if adaptive and start.search else fit
    paths = [early] if early is fit or fit.scene.is_large_field else [early, fit]
    fit = min((_settle_scene(each, start.search) for each in paths), key=total_cost)
    scene.meter.begin("fitting the background", until=0.85)
    # Against a PSF that is only a guess, no galaxy can be told from a star.
    can_judge = not scene.exposures[0].frame.psf_is_guess
    # A large field of stars with a wrong PSF is full of false suspects, each dear to try.
    is_star_field = fit.scene.is_large_field and not fit.scene.is_sparse
    can_judge &= not (is_star_field and any(each.psf_error for each in fit.scene.exposures))
    finds_galaxies = adaptive and start.search and can_judge
    if settings.chooses_prior:
        fit = try_host(fit, start.search)
    if finds_galaxies:
        fit = rivals.try_galaxies(rivals.try_no_stars(fit))
    if settings.chooses_prior and can_judge:
        fit = try_cusps(fit, start.search)
        if finds_galaxies and _may_have_ridges(fit.scene):
            fit = rivals.try_galaxies(try_ridges(fit))
    return fit


def _settle_scene(fit: Fit, search: bool) -> Fit:
    """Free the PSF, finish the search, and let lambda vary on ever smaller scales."""
    settings = fit.settings
    fit.scene.refine_psf = settings.refine_psf
    settle(fit, search, SEARCH_WINDOW)
    fit = rivals.try_plain_psf(fit)
    if search:
        fit = rivals.try_wrong_psf(rivals.try_tight_blend(fit))
    if settings.is_adaptive or fit.scene.components or not settings.background_is_free:
        fit = rivals.try_right_psf(fit)
    if search and unbalance_twins(fit.scene):
        fit.descend(2)
    settle(fit, False, FINAL_WINDOW, 5)
    return fit


def _explore_many(scene: Scene, start: Start) -> Fit:
    pilots = choose_pilots(scene, start)
    pilot = _explore(scene.subset(pilots), start_of_pilots(start, pilots))
    psfs_are_right = drop_needless_stretch(pilot)
    pilot.descend(2)
    fit = join_pilots(scene, pilot.scene, pilots, start.present)
    if psfs_are_right:
        hold_accepted_psfs(fit.scene)
    settle(fit, False, FINAL_WINDOW, 6)
    if start.search and fit.settings.chooses_prior and not fit.scene.components:
        fit = try_cusps(fit, search=True)  # all the frames may show what the best few did not
    if start.search and fit.settings.chooses_prior and _may_have_ridges(fit.scene):
        fit = try_ridges(fit)
    return search_again(fit, strictness=1.0) if start.search else fit


def _may_have_ridges(scene: Scene) -> bool:
    has_galaxies = len(scene.dissolved) or not all(each.given for each in scene.components)
    return bool(has_galaxies and scene.is_sparse)


def _begin(scene: Scene, start: Start) -> Fit:
    """Set lambda, the background and the sources to their first values."""
    fit, grid, settings = Fit(scene), scene.grid, scene.settings
    if start.background is not None and scene.background_is_free:
        nodes = np.kron(
            (start.background - scene.exposures[0].zero) / scene.unit, np.ones((grid.sampling,) * 2)
        )
        scene.background = grid.spectrum(grid.blur(grid.extend(nodes), grid.fwhm))
    if settings.is_adaptive:
        stiff = smoothing.for_cutoff(scene, fit.response, _FIRST_CUTOFF * grid.fwhm)
        fit.set_smoothing(np.full(grid.shape, stiff))
    elif scene.background_is_free:
        fine = np.broadcast_to(settings.smoothing, np.multiply(grid.frame_shape, grid.oversampling))
        nodes = rescale_map(fine, scene.smoothing[grid.inside].shape)
        scene.smoothing = grid.extend(nodes) / scene.smoothing_unit
    scene.sources = scene.new_sources(start.given, given=True)
    if start.variable is not None:
        scene.sources.variable = start.variable & (len(scene.exposures) > 1)
    if start.present is not None:
        scene.sources.present = start.present
    if start.priors is not None:
        scene.apply(start.priors)
    scene.sources += scene.new_sources(start.candidates)
    fit.start_with([Analytic(each, grid, scene.unit) for each in start.components])
    if start.search and not len(scene.sources):
        add_sources(fit, settings.threshold, most=1)
    fit.reject_outliers()
    fit.weigh()
    if settings.refine_psf and scene.exposures[0].frame.places is not None:
        _prime_psf(fit)
    if scene.is_large_field:  # some of its many stars are so bright that their misfit rules lambda
        _allow_for_psf_error(fit)
        fit.descend(2)
    fit.update_smoothing(np.inf)
    # In a crowd, a background that relaxed now would swallow the stars not yet found.
    relax_background(fit, np.inf, 0 if scene.crowding > CROWDED else 2, enough=1.0)
    _allow_for_psf_error(fit)
    return fit


def _allow_for_psf_error(fit: Fit) -> None:
    for exposure in fit.scene.exposures:
        first = exposure.psf_error or noise.FIRST_PSF_ERROR
        exposure.psf_error = first if exposure.fits_psf_error else exposure.known_psf_error
    fit.weigh()


def _prime_psf(fit: Fit) -> None:
    """Let a patchwork of bright stars shape the PSF while the background is still stiff.

    A looser one would take their rings and spikes, and not give them back.
    """
    scene = fit.scene
    scene.refine_psf, scene.exposures[0].psf_error = True, _PRIMING_PSF_ERROR
    for attempt in range(5):
        fit.weigh()
        fit.descend(3)
        if attempt:
            calibration.correct_psfs(scene, priming=True)
    fit.weigh()
    fit.descend(2)


def _follow_chi2_rule(fit: Fit, local: bool) -> bool:
    """Choose lambda by one of the paper's rules.

    They leave some misfit on purpose, which must not be taken for sources or for a wrong PSF. So
    those are kept as the evidence found them.
    """
    scene = fit.scene
    refine_psf, scene.refine_psf = scene.refine_psf, False
    freedom = fit.response.freedom(scene.smoothing)[0]
    typical = np.exp(np.average(np.log(scene.smoothing), weights=freedom))
    fit.set_smoothing(np.full(scene.grid.shape, typical))
    low, high = -np.inf, np.inf
    for _ in range(MOST_ROUNDS):
        fit.descend(3)
        now = np.log(scene.smoothing[0, 0])
        wanted = np.log(smoothing.by_chi2(scene, fit.response, local=False)[0, 0])
        low, high = (now, high) if wanted > now else (low, now)
        if abs(wanted - now) < 0.02 or high - low < 0.02:
            break
        wanted = (low + high) / 2 if np.isfinite(high - low) else wanted
        fit.set_smoothing(np.full(scene.grid.shape, np.exp(wanted)))
    overall = scene.smoothing
    for _ in range(MOST_ROUNDS // 2 if local else 0):
        # Where the noise is high by chance, no lambda brings chi-square down to 1.
        wanted = np.clip(smoothing.by_chi2(scene, fit.response, True), overall / 1e3, overall * 30)
        fit.set_smoothing(np.sqrt(wanted * scene.smoothing))
        fit.descend(2)
    converged = fit.converge()
    scene.refine_psf = refine_psf  # the errors still include the PSF's freedom
    return converged
