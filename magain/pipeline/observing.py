"""From the user's frames to observations: each registered, in one unit, and with a PSF."""

from pathlib import Path
from typing import Any

from magain.exceptions import InputError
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
from magain.pipeline.night import UnusableFrameError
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
            else:
                nights[index] = outcome
    return gather(observer, nights, skipped)
