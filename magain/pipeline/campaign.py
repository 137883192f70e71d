"""From each frame's own calibration to bands, each of which has one unit and one flux scale."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from magain.calibration.aperture import corrected
from magain.calibration.placement import FEW_OBJECTS
from magain.exceptions import warn_user
from magain.inputs.comparison import given_mag
from magain.inputs.conversion import conversion_factor
from magain.inputs.frame import Image
from magain.inputs.job import Campaign, Observation
from magain.pipeline.job import observe
from magain.pipeline.night import Night, UnusableFrameError, check_not_empty, naming
from magain.pipeline.observer import Observer
from magain.pipeline.scales import calibrate

_FAR_SCALE = 2.0  # from which the fit of a flux scale needs a better start than 1


def gather(observer: Observer, nights: dict[int, Night], skipped: dict[int, str]) -> Campaign:
    """Return the reference frame's band, with the others. That frame comes first in ``nights``."""
    series, grid = observer.series, nights[observer.series.reference].image
    bands: dict[str, dict[int, Night]] = {}
    for index, night in nights.items():
        bands.setdefault(series.band(index, night.image), {})[index] = night
    if series.bands:
        series.bands.check(set(bands), is_complete=not skipped)
    # A skipped frame whose band is unknown, or has no other frame, is listed with the reference's.
    lost: dict[str, dict[int, str]] = {label: {} for label in bands}
    for index, reason in skipped.items():
        label = (series.bands and series.bands.labels[index]) or ""
        lost.get(label, next(iter(lost.values())))[index] = reason
    first, *others = (
        _of_band(observer, number, label, own, lost[label], grid)
        for number, (label, own) in enumerate(bands.items())
    )
    return replace(first, other_bands=tuple(others))


def _of_band(
    observer: Observer,
    number: int,
    label: str,
    nights: dict[int, Night],
    skipped: dict[int, str],
    grid: Image,
) -> Campaign:
    series, given = observer.series, observer.given

    def skip(index: int, reason: str) -> None:
        skipped[index] = reason
        warn_user(f"{series.label(index)} is skipped. {reason}")

    if number:
        first = next(iter(nights.values())).image
        grid = replace(grid, units=first.units, meta=first.meta)
        nights = _converted(nights, grid, series.is_scaled, skip)
    series = replace(series, reference=next(iter(nights)))
    # The plain column of magnitudes is that of the reference frame's band.
    if (
        given
        and label
        and ((mag := given_mag(series.comparison, f"_{label}")) is not None or number)
    ):
        given = replace(given, mag=mag)
    found, observations = calibrate(series, nights, given, grid), []
    for index, night in nights.items():
        scale, rough = float(found.scales[index]), night.rough_scale
        if series.variation.fit_flux_scale and abs(np.log(rough)) > np.log(_FAR_SCALE):
            scale *= rough
        if np.isnan(scale):
            skip(index, "No comparison star ties it to the reference frame.")
            continue
        psf = corrected(night.psf, float(found.corrections[index]))
        with naming(series, index):
            seen = observe(night.image, psf, observer.options, night.affine, night.factor / scale)
        seen = replace(seen, scale=scale, scale_error=float(found.errors[index]), index=index)
        frame = replace(seen.frame, band=number)
        if number > 0 and FEW_OBJECTS in night.notes:
            warn_user(
                f"A frame of band {label!r} was moved to match one or two objects of another band. "
                "If they are not the same objects, the colours are wrong. Compare the frames, and "
                "fit a larger image with more stars, or each band alone."
            )
        observations.append(replace(seen, frame=frame, grid=grid, notes=night.notes))
    notes = [f"Frame {index} is skipped. {reason}" for index, reason in skipped.items()]
    told = (*notes, *(() if label else _filter_notes(observations)), *found.notes)
    times = observer.times_and_sites
    return Campaign(series, observations, skipped, told, times, found.comparison, label)


def _converted(
    nights: dict[int, Night], grid: Image, is_scaled: bool, skip: Callable[[int, str], None]
) -> dict[int, Night]:
    """Bring frames that have kept their own units to that of the first, and skip empty ones."""
    factors = [conversion_factor(n.image, grid, f"Frame {i}", is_scaled) for i, n in nights.items()]
    scales = np.multiply(factors, [each.rough_scale for each in nights.values()])
    first, converted = next(filter(np.isfinite, scales), np.nan), {}
    for (index, night), factor, scale in zip(nights.items(), factors, scales, strict=True):
        try:
            check_not_empty(night.missing_signal * first / factor, "another frame of its band")
        except UnusableFrameError as error:
            skip(index, str(error))
            continue
        stars = night.stars and replace(night.stars, flux=factor * night.stars.flux)
        converted[index] = replace(night, factor=factor, stars=stars, rough_scale=scale / first)
    return converted


def _filter_notes(observations: list[Observation]) -> list[str]:
    names = {name.lower(): name for each in observations if (name := each.image.meta.filter)}
    if len(names) < 2:
        return []
    note = (
        f"The frames are in different filters ({', '.join(sorted(names.values()))}), "
        "but share one background."
    )
    warn_user(f"{note} Give `bands`, unless the colours do not matter.")
    return [note]
