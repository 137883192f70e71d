"""From each frame's own calibration to bands, each of which has one unit and one flux scale."""

from dataclasses import replace

import numpy as np

from magain.calibration.aperture import corrected
from magain.calibration.hot_pixels import hot_pixels
from magain.exceptions import warn_user
from magain.inputs.comparison import given_mag
from magain.inputs.conversion import conversion_factor
from magain.inputs.frame import Image, crop_image
from magain.inputs.job import Campaign, Observation
from magain.inputs.series import Series
from magain.pipeline.job import observe
from magain.pipeline.night import Night, naming
from magain.pipeline.observer import Observer
from magain.pipeline.scales import calibrate

_FAR_SCALE = 2.0  # from which the fit of a flux scale needs a better start than 1
_UNMISSABLE = 50.0  # standard deviations
_EMPTY = (
    "It is empty: it shows only noise where {} has clear sources. "
    "If they have truly vanished, say so in the sources' column 'absent'."
)


def gather(observer: Observer, nights: dict[int, Night], skipped: dict[int, str]) -> Campaign:
    """Return the reference frame's band, with the others. That frame comes first in ``nights``."""
    series, grid = observer.series, nights[observer.series.reference].image
    bands: dict[str, dict[int, Night]] = {}
    for index, night in nights.items():
        bands.setdefault(series.band(index, night.image), {})[index] = night
    if series.bands:
        series.bands.check(set(bands), is_complete=not skipped)
    grids = {}
    for label, own in bands.items():
        first = next(iter(own.values())).image
        grids[label] = replace(grid, units=first.units, meta=first.meta)
        bands[label], empty = _converted(series, own, grids[label])
        skipped = skipped | empty
    masked = _without_hot_pixels({n: each for own in bands.values() for n, each in own.items()})
    # A skipped frame whose band is unknown, or has no other frame, is listed with the reference's.
    lost: dict[str, dict[int, str]] = {label: {} for label in bands}
    for index, reason in sorted(skipped.items()):
        label = (series.bands and series.bands.labels[index]) or ""
        label = series.band(index, nights[index].image) if index in nights else label
        _skip(series, lost.get(label, next(iter(lost.values()))), index, reason)
    main, *others = (
        _of_band(observer, number, label, {n: masked[n] for n in own}, lost[label], grids[label])
        for number, (label, own) in enumerate(bands.items())
    )
    return replace(main, other_bands=tuple(others))


def _skip(series: Series, skipped: dict[int, str], index: int, reason: str) -> None:
    skipped[index] = reason
    warn_user(f"{series.label(index)} is skipped. {reason}")


def _of_band(
    observer: Observer,
    number: int,
    label: str,
    nights: dict[int, Night],
    skipped: dict[int, str],
    grid: Image,
) -> Campaign:
    series, given = replace(observer.series, reference=next(iter(nights))), observer.given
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
            _skip(series, skipped, index, "No comparison star ties it to the reference frame.")
            continue
        psf = corrected(night.psf, float(found.corrections[index]))
        with naming(series, index):
            seen = observe(night.image, psf, observer.options, night.affine, night.factor / scale)
        seen = replace(seen, scale=scale, scale_error=float(found.errors[index]), index=index)
        seen = replace(seen, frame=replace(seen.frame, band=number), grid=grid)
        observations.append(replace(seen, notes=night.notes, is_astray=night.is_astray))
    notes = [f"Frame {index} is skipped. {reason}" for index, reason in skipped.items()]
    told = (*notes, *(() if label else _filter_notes(observations)), *found.notes)
    times = observer.times_and_sites
    return Campaign(series, observations, skipped, told, times, found.comparison, label)


def _converted(
    series: Series, nights: dict[int, Night], grid: Image
) -> tuple[dict[int, Night], dict[int, str]]:
    """Bring a band's frames to the unit of its first, and tell which are empty."""
    factors = {series.reference: 1.0}
    for n in sorted(nights.keys() - factors.keys()):
        factors[n] = conversion_factor(nights[n].image, grid, f"Frame {n}", series.is_scaled)
    shown = {n: each.inventory for n, each in nights.items() if each.inventory}
    # The frame by which the others are judged. Only the reference may be one that shows nothing.
    lead = next((n for n in shown if n == series.reference or len(shown[n].xy)), min(nights))
    witness = "the reference frame" if lead == series.reference else "another frame of its band"
    converted, empty, absent = dict(nights), {}, series.variation.absent
    for n, own in shown.items():
        night, factor, relative = nights[n], factors[n], factors[n] / factors[lead]
        signal = own.missing_signal(shown[lead]) * series.flux_scales[n] / series.flux_scales[lead]
        if signal / relative > _UNMISSABLE and (absent is None or not absent[:, n].any()):
            empty[n] = _EMPTY.format(witness)
            del converted[n]
            continue
        stars = night.stars and replace(night.stars, flux=factor * night.stars.flux)
        rough = relative * own.flux_ratio(shown[lead])
        converted[n] = replace(night, factor=factor, stars=stars, rough_scale=rough)
    return converted, empty


def _without_hot_pixels(nights: dict[int, Night]) -> dict[int, Night]:
    frames = [(each.spikes, each.image, each.affine) for each in nights.values()]
    masks, nights = hot_pixels(*zip(*frames, strict=True)), dict(nights)
    for (index, night), hot in zip(nights.items(), masks, strict=True):
        if count := np.count_nonzero(hot & ~night.image.masked):
            image = crop_image(night.image, np.s_[0 : hot.shape[0], 0 : hot.shape[1]], hot)
            note = f"Pixels that are hot throughout the series were masked: {count}."
            nights[index] = replace(night, image=image, notes=(*night.notes, note))
    return nights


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
