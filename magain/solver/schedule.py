"""The order of the work: steps, searches and updates of lambda and the noise, until they settle."""

from collections.abc import Sequence

import numpy as np

from . import noise, smoothing
from .errors import Posterior
from .fit import Fit
from .grid import rescale_map
from .problem import Frame, Settings, Solution, Start
from .scene import Scene
from .solution import solution_of
from .sources import Sources
from .step import LONGEST_MOVE

_MOST_ROUNDS = 20
_SETTLED = 0.25  # change in log lambda, or in a log sigma, over one round
# The scales on which lambda varies, in FWHM. Within the search's, a star that is not yet found
# cannot loosen the background enough to hide in it.
_SEARCH_WINDOW, _FINAL_WINDOW = 2.0, 0.8
_FIRST_CUTOFF = 8.0  # in FWHM: the shortest wave that the first background follows
_STRETCH_CHI2 = 16.0  # with three degrees of freedom, chance exceeds this once in a thousand
_FEW_SOURCES = 8


def solve(frames: Sequence[Frame], settings: Settings, start: Start) -> Solution:
    """Fit one scene to the frames."""
    fit = _begin(Scene(frames, settings), start)
    # A free PSF would stretch to make up for missing sources and for a background still stiff.
    _round(fit, False, np.inf)
    _round(fit, start.search, _SEARCH_WINDOW)
    fit.scene.refine_psf = settings.refine_psf
    _settle(fit, start.search, _SEARCH_WINDOW)
    if start.search:
        fit = _resolve_blend(fit)
    _settle(fit, False, _FINAL_WINDOW)
    _drop_needless_stretch(fit)
    fit.weigh(cautious=True)
    converged = fit.converge()
    while fit.prune_sources():
        converged = fit.converge()
    if isinstance(settings.smoothing, str) and settings.smoothing != "evidence":
        converged = _follow_chi2_rule(fit, local=settings.smoothing == "local_chi2")
    return solution_of(fit, converged)


def _begin(scene: Scene, start: Start) -> Fit:
    """Set lambda, the background and the sources to their first values."""
    fit, grid, settings = Fit(scene), scene.grid, scene.settings
    if isinstance(settings.smoothing, str):
        scene.smoothing *= smoothing.for_cutoff(scene, fit.response, _FIRST_CUTOFF * grid.fwhm)
    else:
        fine = np.broadcast_to(settings.smoothing, np.multiply(grid.frame_shape, grid.oversampling))
        nodes = rescale_map(fine, scene.smoothing[grid.inside].shape)
        scene.smoothing = grid.extend(nodes) / scene.smoothing_unit
    if start.background is not None:
        nodes = np.kron((start.background - scene.zero) / scene.unit, np.ones((grid.sampling,) * 2))
        scene.background = grid.spectrum(grid.blur(grid.extend(nodes), grid.fwhm))
        scene.draw_background()
    # With no flux yet the sources cannot move, so the first step is the linear fit.
    reach = LONGEST_MOVE * grid.fwhm
    scene.sources = Sources.at(start.given, 0.0, reach, given=True)
    scene.sources += Sources.at(start.candidates, 0.0, reach)
    fit.descend(1)
    if start.search and not len(scene.sources):
        fit.add_sources(settings.threshold)
    fit.update_smoothing(np.inf)
    fit.descend(1)
    for exposure in scene.exposures:
        fitted = settings.psf_error is None
        exposure.psf_error = noise.FIRST_PSF_ERROR if fitted else settings.psf_error or 0.0
    fit.weigh()
    return fit


def _round(fit: Fit, search: bool, window: float) -> bool:
    """Update everything once, and say whether it all stayed much the same."""
    before = len(fit.scene.sources)
    added = search and fit.add_sources(fit.settings.threshold)
    fit.descend(3 if added else 2)
    change = fit.update_noise()
    if fit.prune_sources():
        fit.descend(1)
    change = max(change, fit.update_smoothing(window))
    import os

    if os.environ.get("V"):
        e = fit.scene.exposures[0]
        print(
            "N",
            len(fit.scene.sources),
            "add",
            added,
            "chg %.2f eps %.4f nf %.2f" % (change, e.psf_error, e.noise_factor),
            e.stretch.round(3),
            "lam",
            np.log10(np.percentile(fit.scene.smoothing, [0, 50, 100])).round(1),
            "chi2 %.3f" % np.mean(e.residual**2 / e.variance),
        )
    return change < _SETTLED and abs(len(fit.scene.sources) - before) <= 0.005 * before


def _settle(fit: Fit, search: bool, window: float) -> None:
    for _ in range(_MOST_ROUNDS):
        if _round(fit, search, window):
            break


def _resolve_blend(fit: Fit) -> Fit:
    """Try whether what passes for a wrong PSF is a tight blend.

    With few sources, epsilon and the stretch can explain a missing one away. More sources never
    explain a wrong PSF nearly as well, so they stay only if epsilon collapses.
    """
    error = _largest_psf_error(fit)
    if not error or fit.settings.psf_error is not None or len(fit.scene.sources) > _FEW_SOURCES:
        return fit
    trial = Fit(fit.scene.copy())
    trial.scene.reset_psf()
    for _ in range(3):
        trial.descend(2)
        trial.add_sources(0.0, most=1)
        trial.descend(4)
        trial.scene.refine_psf = fit.settings.refine_psf
        trial.descend(4)
        trial.update_noise()
    trial.descend(4)
    trial.update_noise()
    if _largest_psf_error(trial) > error / 4:
        return fit
    _settle(trial, True, _SEARCH_WINDOW)
    return trial if _largest_psf_error(trial) <= error / 4 else fit


def _largest_psf_error(fit: Fit) -> float:
    return max(exposure.psf_error for exposure in fit.scene.exposures)


def _drop_needless_stretch(fit: Fit) -> None:
    """Go back to the PSF as given, unless the data reject it."""
    scene = fit.scene
    if scene.refine_psf and len(scene.sources):
        fit.descend(3)
        posterior = Posterior(scene, fit.preconditioner)
        for exposure, own in zip(scene.exposures, posterior.jacobian.of_stretch, strict=True):
            stretch = exposure.stretch
            if stretch @ np.linalg.solve(posterior.covariance(own), stretch) > _STRETCH_CHI2:
                return
    scene.reset_psf()


def _follow_chi2_rule(fit: Fit, local: bool) -> bool:
    """Choose lambda by one of the paper's rules.

    They leave some misfit on purpose, which must not be taken for sources or for a wrong PSF. So
    those are kept as the evidence found them.
    """
    scene = fit.scene
    scene.refine_psf = False
    freedom = fit.response.freedom(scene.smoothing)[0]
    typical = np.exp(np.average(np.log(scene.smoothing), weights=freedom))
    fit.set_smoothing(np.full(scene.grid.shape, typical))
    for is_local, rounds in (False, 2 * _MOST_ROUNDS), (True, _MOST_ROUNDS if local else 0):
        for _ in range(rounds):
            fit.descend(2)
            if fit.set_smoothing(smoothing.by_chi2(scene, fit.response, is_local)) < 0.03:
                break
    return fit.converge()
