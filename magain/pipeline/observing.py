"""From the user's frames to observations: each registered, in one unit, and with a PSF."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from magain.calibration.measure import CLEAR_STAR, plan_measurement
from magain.calibration.own_psf import check_width, guessed_psf, measured_psf, usual_psf
from magain.calibration.placement import Placement, Reference, place_frame
from magain.calibration.stars import USED, Stars, find_stars
from magain.exceptions import InputError, warn_user
from magain.inputs.affine import Affine
from magain.inputs.conversion import conversion_factor
from magain.inputs.footprints import distance_outside
from magain.inputs.frame import Image, parse_frame
from magain.inputs.job import Campaign, Observation, Scene
from magain.inputs.psf import PSF, PSFTooWideError, parse_psf
from magain.inputs.series import Series
from magain.inputs.settings import Options
from magain.inputs.surroundings import outside_region, parse_surroundings
from magain.inputs.tiles import choose_tile_size
from magain.parallel.frame_work import Steps, run_in_order, run_one
from magain.parallel.workers import SERIAL, Workers
from magain.pipeline.job import check_scene, observe
from magain.solver.problem import Progress

ENOUGH_STARS = 5  # whose agreeing widths show that they are single
_USUAL_FWHM = 3.0  # pixels
_FAR_SCALE = 2.0  # from which the fit of a flux scale needs a better start than 1
_UNMISSABLE = 50.0  # standard deviations


def observe_series(
    series: Series,
    options: Options,
    scene: Scene,
    region: Any,
    progress: Progress | None,
    workers: Workers = SERIAL,
    tile_size: int | None = None,
) -> Campaign:
    """Prepare the frames, and warn of those that are skipped."""
    observer = _Observer(series, options, tile_size)
    image = observer.read_reference(region)
    wide = image
    if series.count > 1 or series.psfs[0] is None:
        check_scene(image, options, scene)
        wide = parse_surroundings(series.frames[series.reference], region, image)
    own = Placement(image, wide, Affine.shift(), ())
    first = observer.observe(series.reference, own, 1.0, _USUAL_FWHM)
    observations = [run_one(first, workers, part_of(progress, 0, 1 / series.count))]
    if series.count == 1:
        return Campaign(series, observations, {}, ())

    psf = observations[0].psf
    reference = Reference(image, wide, outside_region(region, image), psf.fwhm)
    measures = any(psf is None for psf in series.psfs)

    def report(done: float) -> None:
        if progress and measures:
            progress((1 + done) / series.count, "measuring the PSF")

    others = [index for index in range(series.count) if index != series.reference]
    work = (observer.observe_other(index, reference) for index in others)
    outcomes = run_in_order(work, workers, wide.data.size, report)
    skipped, notes = {}, []
    for index, outcome in zip(others, outcomes, strict=True):
        if isinstance(outcome, str):
            skipped[index] = outcome
            notes.append(f"Frame {index} is skipped. {outcome}")
            warn_user(notes[-1])
        else:
            observations.append(outcome)
    return Campaign(series, observations, skipped, (*notes, *_filter_notes(observations)))


def part_of(progress: Progress | None, start: float, stop: float) -> Progress | None:
    """Return the reporter for a step that takes the whole work from ``start`` to ``stop``."""
    if progress is None:
        return None
    return lambda done, stage: progress(start + done * (stop - start), stage)


@dataclass
class _Observer:
    series: Series
    options: Options
    tile_size: int | None

    def read_reference(self, region: Any) -> Image:
        series, index = self.series, self.series.reference
        try:
            if series.is_list:
                self._check_readable(index)
            image = parse_frame(series.frames[index], region, self.options.oversampling)
            if series.count > 1 and np.ptp(image.data) == 0:
                raise InputError("It is empty: all its pixels have the same value.")
        except InputError as error:
            if not series.is_list:
                raise
            raise InputError(
                f"Frame {index}, the reference, cannot be used. {error} "
                "Another frame can be chosen with `reference`."
            ) from error
        return image

    def observe_other(self, index: int, reference: Reference) -> Steps[Observation | str]:
        """Return the observation, or the reason to go on without it."""
        series, label = self.series, f"Frame {index}"
        try:
            self._check_readable(index)
            placed = place_frame(series.frames[index], reference, label)
        except InputError as error:
            return str(error)
        factor = conversion_factor(placed.image, reference.image, label, series.is_scaled)
        transparency = series.flux_scales[index] / series.flux_scales[series.reference]
        absent = series.variation.absent
        may_be_blank = absent is not None and absent[:, index].any()
        if placed.missing_signal * transparency / factor > _UNMISSABLE and not may_be_blank:
            return (
                "It is empty: it shows only noise where the reference frame has clear sources. "
                "If they have truly vanished, say so in the sources' column 'absent'."
            )
        fwhm, rough = reference.fwhm * placed.affine.zoom, placed.flux_ratio * factor
        is_far = series.variation.fit_flux_scale and abs(np.log(rough)) > np.log(_FAR_SCALE)
        try:
            found = yield from self.observe(
                index, placed, factor / rough if is_far else factor, fwhm
            )
        except InputError as error:
            if isinstance(error.__cause__, PSFTooWideError):
                return "Its PSF is wider than its part of the field."
            raise
        return replace(found, scale=rough) if is_far else found

    def observe(
        self, index: int, placed: Placement, factor: float, likely_fwhm: float
    ) -> Steps[Observation]:
        """Give a frame its PSF."""
        series, image = self.series, placed.image
        try:
            if series.psfs[index] is None:
                psf = yield from self._own_psf(placed, likely_fwhm)
            else:
                psf = parse_psf(series.psfs[index], image.shape, image.origin, image.meta.subarray)
            scale = float(series.flux_scales[index])
            observation = observe(image, psf, self.options, placed.affine, factor / scale)
        except InputError as error:
            if series.count == 1:
                raise
            raise InputError(f"Frame {index}: {error}") from error
        return replace(observation, index=index, scale=scale, notes=placed.notes)

    def _own_psf(self, placed: Placement, likely_fwhm: float) -> Steps[PSF]:
        """Give the stars' rough shape, for the fit to improve, or else measure the PSF first."""
        image, wide, is_series = placed.image, placed.surroundings, self.series.count > 1
        found = find_stars(wide.data, wide.variance)
        if is_series and np.isnan(found.detail):
            return usual_psf(min(likely_fwhm, min(image.shape) / 2))
        psf = guessed_psf(found)
        if (
            _has_star_outside(found, image, wide)
            or (is_series and np.sum(found.status == USED) >= ENOUGH_STARS)
            or choose_tile_size(
                [observe(image, psf, self.options, Affine.shift()).frame], self.tile_size
            )
        ):
            frame = observe(wide, psf, self.options, Affine.shift()).frame
            psf = measured_psf((yield plan_measurement(frame, found)), image, wide)
        check_width(psf, image)
        return psf

    def _check_readable(self, index: int) -> None:
        if self.series.frames[index] is None:
            raise InputError("It could not be read.")
        if np.isnan(self.series.flux_scales[index]):
            raise InputError("Its flux scale is NaN.")


def _has_star_outside(found: Stars, image: Image, wide: Image) -> bool:
    """Tell whether the surroundings have a clear star that a fit to ``image`` would not see."""
    xy = found.xy[(found.status == USED) & (found.signal > CLEAR_STAR)] + wide.origin - image.origin
    return bool(np.any(distance_outside(xy, image.shape) > 0))


def _filter_notes(observations: list[Observation]) -> list[str]:
    names = {name.lower(): name for each in observations if (name := each.image.meta.filter)}
    if len(names) < 2:
        return []
    note = (
        f"The frames are in different filters ({', '.join(sorted(names.values()))}), "
        "but share one background."
    )
    warn_user(f"{note} Fit each filter by itself, unless the colours do not matter.")
    return [note]
