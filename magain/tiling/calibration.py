"""Each frame's PSF, noise levels and flux scale: fitted once, and then held in all tiles."""

from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial
from operator import call
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from magain.calibration.measure import Measurement, plan_measurement
from magain.calibration.stars import USED, Stars
from magain.inputs.affine import Affine
from magain.parallel.workers import Workers, stop_if_abandoned
from magain.solver.problem import Frame
from magain.tiling.layout import Layout
from magain.tiling.pieces import Problem, photon_noise, sky_floor, solve_piece


@dataclass(frozen=True)
class Calibration:
    """What all tiles of a frame share."""

    #: With no stars, the PSF stays as it is given and each tile measures its own noise.
    measured: Measurement | None = None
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
    tasks: dict[int, Any] = {
        index: partial(plan_measurement(frame, own, like=settings), progress=stop_if_abandoned)
        for index, (frame, own) in enumerate(zip(frames, stars, strict=True))
        if np.isfinite(own.detail) and (frame.variance_is_guess or not settings.is_plain)
    }
    measured = _run_all(tasks, workers, tick)
    found = [Calibration(measured.get(index)) for index in range(len(frames))]
    if not settings.fit_flux_scale:
        return tuple(found)

    held = replace(hold(problem, found), settings=replace(settings, source_errors=False))
    best = [_richest_tile(problem, layout, *each) for each in zip(frames, stars, strict=True)]
    cuts = {tile: held.cut(layout.window(tile)) for tile in set(best[1:])}
    tasks = {tile: partial(solve_piece, piece) for tile, (piece, cut) in cuts.items() if cut.frames}
    for tile, solution in _run_all(tasks, workers, tick).items():
        for index, fit in zip(cuts[tile][1].frames, solution.frames, strict=True):
            if best[index] == tile:
                found[index] = replace(found[index], scale=fit.scale, scale_error=fit.scale_error)
    return tuple(found)


def hold(problem: Problem, calibrations: Sequence[Calibration]) -> Problem:
    """Return the problem with nothing of its frames left to fit but their place and sky."""
    frames = list(map(_held, problem.frames, calibrations))
    return Problem(frames, replace(problem.settings, fit_flux_scale=False), problem.start)


def _held(frame: Frame, known: Calibration) -> Frame:
    frame, scale = replace(frame, psf_is_fixed=True), known.scale
    if known.measured:
        fit = known.measured.fit
        frame = replace(frame, psf=fit.psf, psf_grid=fit.psf_grid, noise=fit.noise)
        if frame.variance_is_guess:  # the stars may lie on more light than the frame's floor
            rise = sky_floor(fit.model, fit.variance) - sky_floor(frame.data, frame.variance)
            variance = frame.variance * known.measured.variance_factor
            variance = np.maximum(variance - photon_noise(frame) * rise, variance / 4)
            frame = replace(frame, variance=variance)
    if scale == 1:
        return frame
    return replace(
        frame,
        data=frame.data / scale,
        variance=frame.variance / scale**2,
        gain=None if frame.gain is None else frame.gain * scale,
        noise=frame.noise and replace(frame.noise, photon=frame.noise.photon / scale),
    )


def _richest_tile(problem: Problem, layout: Layout, frame: Frame, stars: Stars) -> int:
    """Choose the tile with most signal in constant sources that both this frame and the first show.

    No other tile can then tell that the scale is off.
    """
    start, affine = problem.start, Affine(frame.matrix, frame.offset)
    xy = start.given if start.variable is None else start.given[~start.variable]
    if start.search and not problem.settings.variable:
        found = affine.inverse()(stars.xy[stars.status == USED])
        xy = np.r_[xy, found[KDTree(start.given).query(found)[0] > layout.fwhm]]
    variance = affine.look_up(frame.variance, xy, np.inf)
    variance += Affine.shift().look_up(problem.frames[0].variance, xy, np.inf)
    height = affine.look_up(frame.data, xy, 0.0) - sky_floor(frame.data, frame.variance)
    return int(np.bincount(layout.owner(xy), height**2 / variance, len(layout)).argmax())


def _run_all(tasks: dict[int, Any], workers: Workers, tick: Callable[[], None]) -> dict[int, Any]:
    results, keys = {}, list(tasks)
    outcomes: Any = workers.run(call, tasks.values())
    with closing(outcomes):
        for index, outcome in outcomes:
            if isinstance(outcome, Exception):
                raise outcome
            results[keys[index]] = outcome
            tick()
    return results
