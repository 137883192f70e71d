"""Searches from another start, where a PSF's errors and the sky can pass for each other."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from magain.solver.inference import freedom
from magain.solver.inference.evidence import best_of, psf_cost, sources_cost, total_cost
from magain.solver.inference.fit import Fit
from magain.solver.inference.smoothing import SEARCH_WINDOW
from magain.solver.model import parameters as own
from magain.solver.model import priors
from magain.solver.model.scene import Scene
from magain.solver.model.wings import first_psf
from magain.solver.problem import CloseCall, Frame, Settings
from magain.solver.search.rounds import MOST_ROUNDS, run_round, settle
from magain.solver.search.stages import psf_shares, refine, share_out

#: Makes a first fit with the user's sources.
Restart = Callable[[Sequence[Frame], Settings], Fit]

_NARROWER, _NARROWEST = 0.7, 1.3  # the share of a blend's width to try for its stars; pixels
_ONE_BLEND, _ALONE = 0.6, 0.9  # of what the stars say of the PSF
_BLEND, _LENS = 2.0, 6.0  # in FWHM: how far the stars of one blend, or on one ring, lie apart
_TRUSTED = 0.01  # each star's private error, under a PSF that is nearly right
_WIDENED, _DISTRUSTED = 0.05, 0.15  # stretches


def as_blend(fit: Fit, restart: Restart) -> Fit:
    """Search afresh with a plain PSF, if points may cost no more than its odd shape has."""
    if not (most := _worth_of_psf(fit)):
        return fit
    rival = restart([_narrowed(each) for each in fit.scene.exposures.frames], fit.settings)
    scene = rival.scene
    most += sources_cost(fit.scene)
    scene.trusts_psf, scene.is_pinned = True, False
    scene.crowd = fit.scene.sources.xy[[psf_shares(fit.scene).argmax()]]
    share_out(rival)
    for _ in range(MOST_ROUNDS):
        edits, change = run_round(rival, SEARCH_WINDOW)
        if sources_cost(scene) > most:
            return fit
        if not edits and change < 1:
            break
    scene.trusts_psf, scene.is_crowded = False, fit.scene.is_crowded
    settle(rival, SEARCH_WINDOW, most)
    # It may still be one star, with patches on its PSF.
    if sources_cost(scene) > most or not 0 < psf_shares(scene).max(initial=0) < _ALONE:
        return fit
    rival.descend(1)
    return rival if total_cost(rival) < total_cost(fit) - priors.BLEND else fit


def as_galaxies(fit: Fit, restart: Restart) -> Fit:
    """Galaxies with no star among them widen a PSF. Keep it as given, unless that is far worse."""
    if not fit.settings.chooses_prior or _widening(fit.scene) <= _DISTRUSTED:
        return fit
    rival = restart(fit.scene.exposures.frames, replace(fit.settings, refine_psf=False))
    share_out(rival)
    settle(rival, SEARCH_WINDOW)
    return _better(fit, rival)


def as_hosted(fit: Fit, restart: Restart) -> Fit:
    """Search afresh with a PSF that is nearly right, where one group of stars has shown its errors.

    While stars may each be far off, the pixels around them weigh too little to show a host or a
    ring. The PSF and the stars' errors then take its light, and keep those weights low.
    """
    scene, settings = fit.scene, fit.settings
    is_given = freedom.may_refine(scene).all() and not scene.exposures.psfs.is_guess.any()
    if not (is_given and settings.chooses_prior and settings.psf_error is None):
        return fit
    if _share_of_group(scene, _LENS) < _ONE_BLEND:
        return fit
    fit.descend(1)
    if psf_cost(fit) < priors.FREEDOM * len(scene.exposures):
        return fit
    rival = restart(scene.exposures.frames, replace(settings, refine_psf=False, psf_error=_TRUSTED))
    share_out(rival)
    # The PSF is freed before any star is split, and the stars' own errors last.
    most = sources_cost(scene) + priors.SWARM
    for psf_error in _TRUSTED, None:
        rival.scene.settings = replace(settings, psf_error=psf_error)
        settle(rival, SEARCH_WINDOW, most)
        if sources_cost(rival.scene) > most:
            return fit
    rival = refine(rival)
    # A galaxy in the place of the stars is no host.
    if _starlight(rival.scene) < 0.5 * _starlight(scene):
        return fit
    hosts = int(rival.scene.sources.is_galaxy.sum() - scene.sources.is_galaxy.sum())
    return _better(fit, rival, priors.HOSTED * max(hosts, 0))


def _better(fit: Fit, rival: Fit, price: float = 0.0) -> Fit:
    """Choose by the evidence, with a ``price`` for the rival and one for widening given PSFs."""
    costs = {fit: 0.0, rival: price}
    for each in costs:
        each.descend(1)
        wider = len(each.scene.bands) * max(_widening(each.scene), 0) / _DISTRUSTED
        costs[each] += total_cost(each) + priors.FAR_WIDER * wider
    return best_of(costs)


def _starlight(scene: Scene) -> float:
    return float(scene.sources.flux @ ~scene.sources.is_galaxy)


def _widening(scene: Scene) -> float:
    """Give by how much the given PSFs have been stretched."""
    exposures = scene.exposures
    stretch = exposures.parameters[:, own.STRETCH[:2]].max(axis=1)
    return float(np.median(stretch * ~exposures.psfs.is_guess))


def _share_of_group(scene: Scene, radius: float) -> float:
    """Give the share in fitting the PSF of the stars within so many FWHM of the brightest."""
    sources, signal = scene.sources, scene.signal() * ~scene.sources.is_galaxy
    if not signal.any():
        return 0.0
    near = np.hypot(*(sources.xy - sources.xy[signal.argmax()]).T) < radius * scene.grid.fwhm
    return float(psf_shares(scene)[near].sum())


def doubt_lone_source(scene: Scene) -> None:
    """Flag a source that alone has widened a given PSF: it may as well be extended."""
    if _widening(scene) > _WIDENED:
        scene.sources.close_calls[psf_shares(scene) > _ALONE] |= CloseCall.EXTENDED


def _worth_of_psf(fit: Fit) -> float:
    """Give what a PSF's odd shape has cost, if it may as well be the shape of one blend."""
    scene, sources, psfs = fit.scene, fit.scene.sources, fit.scene.exposures.psfs
    power = scene.signal() ** 2 * ~sources.is_galaxy
    if psfs.are_measured or not power.any() or not freedom.may_refine(scene).all():
        return 0.0
    is_sharp = psfs.is_guess.any() and psfs.fwhm.min() < _NARROWEST / _NARROWER
    if _share_of_group(scene, _BLEND) < _ONE_BLEND or is_sharp:
        return 0.0
    fit.descend(1)
    companion = priors.price(
        np.sqrt(power.max()) / 2, False, scene.settings.threshold, len(scene.bands)
    )
    cost = psf_cost(fit)
    return cost if cost > companion + 0.5 * priors.BLEND else 0.0


def _narrowed(frame: Frame) -> Frame:
    if frame.psf_detail is None:
        return frame
    fwhm = _NARROWER * min(frame.psf_detail, frame.psf.fwhm)
    return replace(frame, psf=first_psf(fwhm**2 * np.eye(2)), psf_detail=fwhm)
