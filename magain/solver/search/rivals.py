"""Rival explanations of the data, which no series of small steps would reach.

Epsilon, a stretched PSF and extra sources can each stand in for something else, and once they do,
nothing is left in the residuals to undo it. So each rival is fitted whole, and kept if better.
"""

import numpy as np
from scipy.spatial import KDTree

from magain.solver.inference.evidence import total_cost
from magain.solver.inference.fit import Fit
from magain.solver.inference.smoothing import FINAL_WINDOW, SEARCH_WINDOW
from magain.solver.model.scene import CROWDED, Scene
from magain.solver.problem import Array
from magain.solver.search.galaxies import (
    CLUMP_COST,
    condense_compact,
    dissolve_extended,
    in_clumps,
    in_halos,
    on_peaks,
    without_sources,
)
from magain.solver.search.peaks import looks_wide, split_sources
from magain.solver.search.pruning import drop_sources
from magain.solver.search.rounds import (
    add_sources,
    one_round,
    relax_background,
    settle,
)

_FEW_SOURCES = 8
_SUSPECT_STRETCH = 0.08
_GALAXY_MISFIT = 0.02
_EARLY_MARGIN = 400.0  # while epsilon is still high, the evidence for a star is understated
_CORRECTION_COST = 300.0  # about the number of its coefficients
_SMALL_FIELD = 40  # sources
_SATELLITE_COST = 20.0  # a wrong PSF is far commoner than a ring of companions


def try_tight_blend(fit: Fit) -> Fit:
    """Try whether what passes for a wrong PSF is a source or two more.

    More sources never explain a wrong PSF nearly as well, so they stay only if epsilon collapses.
    """
    error = _fitted_psf_error(fit)
    if not error or len(fit.scene.sources) > _FEW_SOURCES:
        return fit
    trial = Fit(fit.scene.copy())
    trial.scene.reset_psf()
    for attempt in range(3):
        trial.descend(2)
        if attempt or not split_sources(trial.scene, 0.0):
            add_sources(trial, 0.0, most=1)
        trial.descend(5)
        trial.scene.refine_psf = fit.settings.refine_psf
        trial.descend(5)
        trial.update_noise()
    if _fitted_psf_error(trial) > error / 4:
        return fit
    settle(trial, True, SEARCH_WINDOW)
    return trial if _fitted_psf_error(trial) <= error / 4 else fit


def try_right_psf(fit: Fit) -> Fit:
    """Try whether what passes for a wrong PSF is structure in the background."""
    widening = fit.scene.widening
    if not _fitted_psf_error(fit) and widening < _SUSPECT_STRETCH:
        return fit
    trial = Fit(fit.scene.copy())
    for exposure in trial.scene.exposures:
        exposure.psf_error = exposure.known_psf_error
    if widening > 0 or trial.scene.components:
        trial.scene.reset_psf()
    trial.weigh()
    # One lambda for the whole frame: a background that rings to mend the PSF then costs dearly.
    relax_background(trial, np.inf, 2)
    if total_cost(trial) > total_cost(fit) + 50:
        return fit
    trial.scene.refine_psf = fit.settings.refine_psf
    settle(trial, False, SEARCH_WINDOW)
    return trial if total_cost(trial) < total_cost(fit) else fit


def try_plain_psf(fit: Fit) -> Fit:
    """Try whether a PSF's free-form correction only does what its few parameters could."""
    corrected = [each.index for each in fit.scene.exposures if each.correction.any()]
    if not corrected:
        return fit
    trial = Fit(fit.scene.copy())
    for index in corrected:
        trial.scene.exposures[index].set_correction(np.zeros(0), None)
    trial.scene.draw_points()
    trial.scene.draw_background()
    relax_background(trial, SEARCH_WINDOW, 4, enough=0.1)
    trial.descend(4)
    better = total_cost(trial) < total_cost(fit) + _CORRECTION_COST * len(corrected)
    return trial if better else fit


def try_wrong_psf(fit: Fit) -> Fit:
    """Try whether the sources that ring or double the brightest ones are errors of the PSF."""
    sources, fwhm = fit.scene.sources, fit.scene.grid.fwhm
    if not fit.scene.exposures[0].fits_psf_error or len(sources) < 3:
        return fit
    satellites, twins = np.zeros((2, len(sources)), bool)
    doubles = []
    by_chance = 4 * np.pi * fit.scene.crowding
    for rank, host in enumerate(np.argsort(-sources.flux)[:12]):
        distance = np.hypot(*(sources.xy - sources.xy[host]).T) / fwhm
        fainter = ~sources.given & (sources.flux < sources.flux[host])
        ring = fainter & (distance < 3) & (sources.flux < sources.flux[host] / 10)
        if rank < 3 and np.sum(ring & (distance < 2)) > 1 + 2 * by_chance:
            satellites |= ring
        if not twins[host]:
            twins |= fainter & (distance < 0.7)
            doubles.append(np.any(fainter & (distance < 0.7)))
    if len(doubles) > 2 and np.mean(doubles) > 0.4:
        satellites |= twins
    satellites |= _echoes(fit.scene)
    if not satellites.any():
        return fit
    trial = Fit(fit.scene.copy())
    drop_sources(trial.scene, satellites)
    settle(trial, False, SEARCH_WINDOW, 7)
    trial.descend(2)
    better = total_cost(trial) < total_cost(fit) + _SATELLITE_COST * (satellites.sum() - 1)
    return trial if better else fit


def try_no_stars(fit: Fit) -> Fit:
    """Try whether a few sources, side by side or with a PSF much widened, are really galaxies."""
    sources = fit.scene.sources
    if sources.given.any() or not 0 < len(sources) <= _SMALL_FIELD:
        return fit
    if fit.scene.widening < _SUSPECT_STRETCH and _share_in_clumps(fit.scene) < 0.5:
        return fit
    trial = without_sources(fit, ~sources.given, reset_psf=True)
    if total_cost(trial) > total_cost(fit) + CLUMP_COST * len(sources):
        return fit
    settle(trial, True, FINAL_WINDOW, 3)
    return trial


def flag_doubtful_stars(scene: Scene) -> None:
    """Flag the found sources that may be galaxies, though no rival could show it."""
    sources = scene.sources
    if not scene.is_sparse:  # too many to try each
        sources.ambiguous |= looks_wide(scene) & ~sources.given
    # With next to no stars to check it against, a wider PSF and a compact galaxy look alike.
    is_guess = scene.exposures[0].frame.psf_is_guess
    if len(sources) <= 2 and scene.widening > _SUSPECT_STRETCH and not is_guess:
        sources.ambiguous |= ~sources.given


def try_bright_galaxies(fit: Fit) -> Fit:
    """Try whether the brightest sources are galaxies, before they can stretch the PSF."""
    scene = fit.scene
    if scene.crowding > CROWDED or scene.exposures[0].frame.psf_is_guess:
        return fit
    # If they are all there is, they may as well be a blend that the search has yet to take apart.
    suspects = in_halos(scene)
    alone = (
        KDTree(scene.sources.xy[suspects]).query(scene.sources.xy)[0].max(initial=0)
        < 4 * scene.grid.fwhm
    )
    if alone or not suspects.any():
        return fit
    trial = Fit(scene.copy())
    if not dissolve_extended(trial, suspects, _EARLY_MARGIN):
        return fit
    trial.scene.knots = trial.scene.dissolved
    one_round(trial, False, SEARCH_WINDOW)
    return trial


def try_galaxies(fit: Fit) -> Fit:
    """Try whether the misfit that passes for a wrong PSF is that of galaxies taken for stars.

    Then try the reverse: whether the background has swallowed stars.
    """
    scene = fit.scene
    for _ in range(1 if scene.penalty.stiffness else 2):
        if scene.crowding > CROWDED and max(e.psf_error for e in scene.exposures) < _GALAXY_MISFIT:
            break
        suspects = on_peaks(scene) | in_halos(scene)
        if scene.is_sparse:  # among many stars, a rough background is only fainter ones
            suspects |= in_clumps(fit)
        if not dissolve_extended(fit, suspects):
            break
        settle(fit, False, FINAL_WINDOW, 2 if scene.penalty.stiffness else 6)
    if not fit.scene.penalty.stiffness and condense_compact(fit):
        settle(fit, False, FINAL_WINDOW, 4)
    return fit


def _echoes(scene: Scene) -> Array:
    """Pick the faint sources that lie at the same offset from most of the brightest ones."""
    sources, fwhm = scene.sources, scene.grid.fwhm
    hosts = np.argsort(-sources.flux)[:12]
    offsets = (sources.xy - sources.xy[hosts, None]) / fwhm
    faint = ~sources.given & (sources.flux < sources.flux[hosts, None] / 5)
    host, source = np.nonzero(faint & (np.linalg.norm(offsets, axis=2) < 4))
    found = offsets[host, source]
    votes = KDTree(found).query_ball_point(found, 0.15, return_length=True)
    return np.isin(np.arange(len(sources)), source[votes >= max(4, len(hosts) / 2)])


def _share_in_clumps(scene: Scene) -> float:
    """Give the share of the flux in sources that have two or more close neighbours."""
    xy, flux = scene.sources.xy, scene.sources.flux
    count = KDTree(xy).query_ball_point(xy, 1.5 * scene.grid.fwhm, return_length=True)
    return float(flux[count > 2].sum() / flux.sum())


def _fitted_psf_error(fit: Fit) -> float:
    return max(each.psf_error * each.fits_psf_error for each in fit.scene.exposures)
