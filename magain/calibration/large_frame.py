"""Each frame's PSF, noise model and flux scale: fitted once, and then held in all tiles."""

from collections.abc import Callable, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import ndimage

from magain.calibration.samples import star_patchwork, typical_window, without_blanks
from magain.exceptions import InputError
from magain.inputs.noise import guess_variance
from magain.parallel.workers import Workers
from magain.solver.problem import Array, Frame, FrameSolution, Profile, ProfileGrid, Solution
from magain.tiling.pieces import Problem, solve_piece


@dataclass(frozen=True)
class Calibration:
    """What all tiles of a frame share; the names are those of `FrameSolution`."""

    psf: Profile
    psf_grid: ProfileGrid | None
    psf_stretch: Array
    psf_is_corrected: bool = False
    psf_error: float = 0.0
    noise_factor: float = 1.0
    scale: float = 1.0
    scale_error: float = 0.0
    #: For a guessed variance: the sky's, and the level above which light adds photon noise.
    sky_variance: float | None = None
    sky_level: float = 0.0


def calibrate(
    problem: Problem, workers: Workers, tick: Callable[[], None]
) -> tuple[Calibration, ...]:
    """Fit a typical window, and beside it patchworks of stars that show if a PSF varies."""
    frames, settings = list(problem.frames), problem.settings
    found = {index: _as_given(frame, settings.psf_error) for index, frame in enumerate(frames)}
    is_known = settings.psf_error is not None and not settings.fit_noise_correlation
    is_known &= all(each.psf_is_fixed and not each.variance_is_guess for each in frames)
    if is_known and not settings.fit_flux_scale:
        return tuple(found.values())

    settings = replace(settings, source_errors=False, covariance=False)
    patchworks = {
        index: patchwork
        for index, frame in enumerate(frames)
        if not (frame.psf_is_fixed or frame.psf_grid)
        and (patchwork := star_patchwork(frame, settings))
    }
    # Frames that miss one window get another, which they share with the first frame.
    waiting, done = list(range(len(frames))), set()
    while waiting:
        group = sorted({0, *waiting})
        part = _of_frames(replace(problem, frames=frames, settings=settings), group)
        piece, cut = part.cut(typical_window(part))
        piece = replace(piece, frames=[without_blanks(each) for each in piece.frames])
        shown = [group[each] for each in cut.frames]
        if not set(shown) & set(waiting):
            break
        solution, *surveys = _solve_all([piece, *patchworks.values()], workers, tick)
        varying = {
            index: survey.frames[0]
            for index, survey in zip(patchworks, surveys, strict=True)
            if survey.frames[0].psf_grid is not None
        }
        patchworks = {}
        for index, fit in varying.items():
            found[index] = Calibration(fit.psf, fit.psf_grid, fit.psf_stretch, fit.psf_is_corrected)
            frames[index] = _with_psf(frames[index], found[index])
        if varying:  # the PSF's remaining error has to be that of the PSF which is used
            continue
        for index, before, fit in zip(shown, piece.frames, solution.frames, strict=True):
            if index not in done:
                found[index] = _learn(found[index], frames[index], before, fit)
                frames[index] = _with_psf(frames[index], found[index])
        done.update(shown)
        waiting = [index for index in waiting if index not in done]
    return tuple(found.values())


def hold(problem: Problem, calibrations: Sequence[Calibration]) -> Problem:
    """Return the problem with nothing of its frames left to fit but their place and sky."""
    frames = []
    for frame, known in zip(problem.frames, calibrations, strict=True):
        data, variance = frame.data, _variance(frame, known)
        if known.scale != 1:
            data, variance = data / known.scale, variance / known.scale**2
        frames.append(
            replace(
                _with_psf(frame, known),
                data=data,
                variance=variance,
                variance_is_guess=False,
                gain=None,
                psf_error=known.psf_error,
                noise_factor=known.noise_factor,
            )
        )
    settings = replace(problem.settings, fit_flux_scale=False)
    # That saves trials of the PSF, but must not turn the settings into the paper's plain ones.
    unrefined = replace(settings, refine_psf=False)
    return Problem(frames, settings if unrefined.is_plain else unrefined, problem.start)


def _as_given(frame: Frame, psf_error: float | None) -> Calibration:
    return Calibration(frame.psf, frame.psf_grid, np.zeros(3), psf_error=psf_error or 0.0)


def _with_psf(frame: Frame, known: Calibration) -> Frame:
    return replace(frame, psf=known.psf, psf_grid=known.psf_grid, psf_is_fixed=True)


def _of_frames(problem: Problem, group: list[int]) -> Problem:
    start = problem.start
    if start.present is not None:
        start = replace(start, present=start.present[:, group])
    return Problem([problem.frames[index] for index in group], problem.settings, start)


def _solve_all(pieces: list[Problem], workers: Workers, tick: Callable[[], None]) -> list[Solution]:
    solutions = {}
    outcomes: Any = workers.run(solve_piece, pieces)
    with closing(outcomes):
        for index, outcome in outcomes:
            if isinstance(outcome, Exception):
                raise outcome
            solutions[index] = outcome
            tick()
    return [solutions[index] for index in range(len(pieces))]


def _learn(known: Calibration, frame: Frame, piece: Frame, fit: FrameSolution) -> Calibration:
    """Carry what a piece's fit found over to the whole frame."""
    if not frame.psf_is_fixed:
        change, grid = fit.psf.samples - piece.psf.samples, frame.psf_grid
        known = Calibration(
            replace(frame.psf, samples=frame.psf.samples + change),
            grid and replace(grid, samples=grid.samples + change),
            fit.psf_stretch,
            fit.psf_is_corrected,
        )
    if frame.variance_is_guess:
        valid, sky = np.isfinite(piece.variance), float(fit.variance.min())
        # The piece tells how far off the rough guess is, but may be noisier than most of the frame.
        typical = sky
        with suppress(InputError):
            typical *= frame.variance.min() / guess_variance(piece.data, ~valid).min()
        level = np.percentile(fit.model[valid], 30) + (typical - sky) * (frame.gain or 0)
        known = replace(known, sky_variance=float(typical), sky_level=float(level))
    return replace(
        known,
        psf_error=float(fit.psf_error),
        noise_factor=float(fit.noise_factor),
        scale=float(fit.scale),
        scale_error=float(fit.scale_error),
    )


def _variance(frame: Frame, known: Calibration) -> Array:
    if known.sky_variance is None:
        return frame.variance
    variance = np.where(np.isfinite(frame.variance), known.sky_variance, np.inf)
    if frame.gain:
        # There is no model yet. Weights that followed each pixel's own noise would bias the fit,
        # so the data are smoothed, except where they stand clearly out.
        light = ndimage.gaussian_filter(frame.data, 1.0)
        detail = frame.data - light
        noise = known.sky_variance + np.maximum(light - known.sky_level, 0) / frame.gain
        light += detail**3 / (detail**2 + 16 * noise)
        variance += np.maximum(light - known.sky_level, 0) / frame.gain
    return variance
