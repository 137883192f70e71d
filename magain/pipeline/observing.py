"""From the user's frames to observations: each registered, in one unit, and with a PSF."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from magain.calibration.hot_pixels import hot_pixels
from magain.exceptions import InputError, warn_user
from magain.inputs.frame import crop_image
from magain.inputs.job import Campaign, Scene
from magain.inputs.series import Series
from magain.inputs.settings import Options
from magain.inputs.sources import has_pixels
from magain.inputs.target import is_on_sky
from magain.parallel.frame_work import run_in_order, run_one
from magain.parallel.workers import Workers
from magain.pipeline.cache import FrameCache
from magain.pipeline.campaign import gather
from magain.pipeline.job import check_for_bands
from magain.pipeline.night import Night, UnusableFrameError
from magain.pipeline.observer import Observer
from magain.pipeline.progress import Parts


def observe_series(
    series: Series,
    options: Options,
    scene: Scene,
    area: Any,
    progress: Parts,
    workers: Workers,
    tile_size: int | None,
    checkpoint: Path | None,
) -> Campaign:
    """Prepare the frames, and warn of those that are skipped."""
    count, reached = series.count, 0.0

    def report(done: float, stage: str = "") -> None:
        nonlocal reached
        reached = max(reached, done)
        which = f"frame {min(int(reached) + 1, count)} of {count}"
        progress.calibrating(reached / count, stage if count == 1 else which)

    if series.bands:
        check_for_bands(options, scene)
    progress.guess(series, area, workers.count)
    cache = FrameCache(checkpoint if count > 1 else None, "frames")
    observer = Observer(series, options, scene, area, tile_size, cache)
    uses_pixels = scene.uses_pixels or has_pixels(series.comparison)
    may_change = series.reference_is_free and is_on_sky(area) and not uses_pixels
    failures = []
    for index in range(count) if may_change else [series.reference]:
        if count > 1:
            report(0)
        try:
            nights = {index: run_one(observer.reference(index), workers, report)}
            break
        except UnusableFrameError as error:
            failures.append(f"{series.label(index)}, the reference, cannot be used. {error}")
    else:
        remedy = "No other frame can." if may_change else "Choose another with `reference`."
        raise InputError(f"{failures[0]} {remedy}" if count > 1 else failures[0])
    series, skipped = observer.series, {}
    if others := [index for index in range(count) if index != series.reference]:
        fitted = nights[series.reference].image.data.size
        progress.expect(series, observer.pixels, fitted, workers.count)
        work = map(observer.other, others)
        outcomes = run_in_order(work, workers, observer.pixels, lambda done: report(1 + done))
        for index, outcome in zip(others, outcomes, strict=True):
            if isinstance(outcome, str):
                skipped[index] = outcome
                warn_user(f"{series.label(index)} is skipped. {outcome}")
            else:
                nights[index] = outcome
        _mask_hot_pixels(nights)
    return gather(observer, nights, skipped)


def _mask_hot_pixels(nights: dict[int, Night]) -> None:
    frames = [(each.spikes, each.image, each.affine) for each in nights.values()]
    masks = hot_pixels(*zip(*frames, strict=True))
    for (index, night), hot in zip(nights.items(), masks, strict=True):
        if count := np.count_nonzero(hot & ~night.image.masked):
            image = crop_image(night.image, np.s_[0 : hot.shape[0], 0 : hot.shape[1]], hot)
            note = f"Pixels that are hot throughout the series were masked: {count}."
            nights[index] = replace(night, image=image, notes=(*night.notes, note))
