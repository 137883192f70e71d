"""Each frame's PSF, noise levels and flux scale: fitted once, and then held in all tiles."""

from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial
from operator import call
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from magain.calibration.measure import plan_measurement
from magain.calibration.stars import USED, Stars
from magain.inputs.affine import Affine
from magain.parallel.workers import Workers, stop_if_abandoned
from magain.solver.problem import Array, Frame, FrameSolution
from magain.tiling.layout import Layout
from magain.tiling.pieces import Problem, sky_floor, solve_piece


@dataclass(frozen=True)
class Calibration:
    """What all tiles of a frame share."""

    #: Of the frame's stars. With none, the PSF stays as given and each tile measures its own noise.
    fit: FrameSolution | None = None
    normalization_error: float = 0.0
    #: By which a variance that was only guessed is too low.
    variance_factor: float = 1.0
    scale: float = 1.0
    scale_error: float = 0.0


def calibrate(
    problem: Problem,
    layout: Layout,
    stars: Sequence[Stars],
    workers: Workers,
    tick: Callable[[], None],
) -> tuple[Calibration, ...]:
    """Fit a patchwork of each frame's stars, and then the tiles that tell the flux scales best."""
    frames, settings = problem.frames, problem.settings
    found = [Calibration()] * len(frames)
    fits: dict[int, Callable[..., Any]] = {
        index: partial(plan_measurement(frame, own, like=settings), progress=stop_if_abandoned)
        for index, (frame, own) in enumerate(zip(frames, stars, strict=True))
        if USED in own.status and (frame.variance_is_guess or not settings.is_plain)
    }
    for index, each in _run_all(fits, workers, tick).items():
        found[index] = Calibration(each.fit, each.normalization_error, each.variance_factor)
    if not settings.fit_flux_scale:
        return tuple(found)

    held = replace(hold(problem, found), settings=replace(settings, source_errors=False))
    best = [_richest_tile(problem, layout, *each) for each in zip(frames, stars, strict=True)]
    cuts = {tile: held.cut(layout.window(tile)) for tile in set(best[1:])}
    fits = {tile: partial(solve_piece, piece) for tile, (piece, cut) in cuts.items() if cut.frames}
    for tile, solution in _run_all(fits, workers, tick).items():
        for index, fit in zip(cuts[tile][1].frames, solution.frames, strict=True):
            if best[index] == tile:
                found[index] = replace(found[index], scale=fit.scale, scale_error=fit.scale_error)
    return tuple(found)


def hold(problem: Problem, calibrations: Sequence[Calibration]) -> Problem:
    """Return the problem with nothing of its frames left to fit but their place and sky."""
    frames = list(map(_held, problem.frames, calibrations))
    return Problem(frames, replace(problem.settings, fit_flux_scale=False), problem.start)


def _held(frame: Frame, known: Calibration) -> Frame:
    scale, frame = known.scale, replace(frame, psf_is_fixed=True)
    if fit := known.fit:
        noise = replace(fit.noise, photon=fit.noise.photon / scale)
        frame = replace(frame, psf=fit.psf, psf_grid=fit.psf_grid, noise=noise)
    if scale == known.variance_factor == 1:
        return frame
    return replace(
        frame,
        data=frame.data if scale == 1 else frame.data / scale,
        variance=frame.variance * (known.variance_factor / scale**2),
        gain=None if frame.gain is None else frame.gain * scale,
    )


def _richest_tile(problem: Problem, layout: Layout, frame: Frame, stars: Stars) -> int:
    """Choose the tile with most signal in constant sources that both this frame and the first show.

    No other tile can then tell that the scale is off.
    """
    start, affine = problem.start, Affine(frame.matrix, frame.offset)
    xy: Array = start.given if start.variable is None else start.given[~start.variable]
    if start.search and not problem.settings.variable:
        found = affine.inverse()(stars.xy[stars.status == USED])
        xy = np.r_[xy, found[KDTree(start.given).query(found)[0] > layout.fwhm]]
    variance = affine.look_up(frame.variance, xy, np.inf)
    variance += Affine.shift().look_up(problem.frames[0].variance, xy, np.inf)
    height = affine.look_up(frame.data, xy, 0.0) - sky_floor(frame)
    return int(np.bincount(layout.owner(xy), height**2 / variance, len(layout)).argmax())


def _run_all(
    fits: dict[int, Callable[[], Any]], workers: Workers, tick: Callable[[], None]
) -> dict[int, Any]:
    solutions, keys = {}, list(fits)
    outcomes: Any = workers.run(call, fits.values())
    with closing(outcomes):
        for index, outcome in outcomes:
            if isinstance(outcome, Exception):
                raise outcome
            solutions[keys[index]] = outcome
            tick()
    return solutions
