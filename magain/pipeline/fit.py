"""From the frames of a call to the solver's solution."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from magain.flags import SourceFlag
from magain.inputs.job import Campaign, Job, Observation, Scene
from magain.inputs.series import Series
from magain.inputs.settings import Options, parse_progress
from magain.inputs.tiles import parse_checkpoint, parse_tile_size
from magain.machine.cores import available_cores, one_blas_thread
from magain.parallel.workers import Workers, parse_workers
from magain.pipeline.job import plan_job
from magain.pipeline.observing import observe_series
from magain.pipeline.progress import Parts
from magain.solver.problem import Progress, Solution


def fit_series(
    options: Options,
    series: Series,
    scene: Scene,
    area: Any,
    progress: Any,
    workers: Any,
    checkpoint: Any,
    tile_size: Any,
) -> tuple[Solution, Job, Campaign]:
    """Calibrate the frames, and fit one scene to them."""
    bar = Parts(parse_progress(progress))
    workers = parse_workers(workers)
    checkpoint, tile_size = parse_checkpoint(checkpoint), parse_tile_size(tile_size)
    campaign = observe_series(series, options, scene, area, bar, workers, tile_size, checkpoint)
    job = plan_job(campaign.all_observations, options, scene, series.variation, tile_size)
    return *fit_job(job, campaign.all_observations, workers, checkpoint, bar.rest()), campaign


def fit_job(
    job: Job,
    observations: list[Observation],
    workers: Workers,
    checkpoint: Path | None,
    report: Progress | None,
) -> tuple[Solution, Job]:
    """Fit frames that are calibrated, whole or in tiles."""
    # Importing numba is slow, and bad input should be refused without that wait.
    from magain.solver.search.schedule import solve

    with one_blas_thread():
        if job.tile_size:
            return _fit_tiles(job, observations, workers, checkpoint, report)
        frames = [each.frame for each in observations]
        threads = workers.count if workers.executor is None else available_cores()
        return solve(frames, replace(job.settings, threads=threads), job.start, report), job


def _fit_tiles(
    job: Job,
    observations: list[Observation],
    workers: Workers,
    folder: Path | None,
    report: Progress | None,
) -> tuple[Solution, Job]:
    """Return the solution, and the job less the given sources that no tile could fit."""
    from magain.tiling.solve import solve_tiled

    assert job.tile_size is not None
    # A PSF that was just measured on the whole frame has nothing to learn from a part of it.
    frames = [
        replace(each.frame, psf_is_fixed=each.frame.psf_is_fixed or each.psf.is_measured)
        for each in observations
    ]
    origin = observations[0].image.origin
    tiled = solve_tiled(
        frames, job.settings, job.start, job.tile_size, workers, folder, report, origin
    )
    reasons = np.where(tiled.failed, int(SourceFlag.TILE_FAILED), int(SourceFlag.FULLY_MASKED))
    job = job.without_sources(np.where(tiled.fitted, 0, reasons))
    return tiled.solution, replace(job, notes=(*job.notes, *tiled.notes))
