"""From the user's frames to observations: each registered, in one unit, and with a PSF."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from magain.calibration.placement import Placement, Reference, place_frame
from magain.calibration.stars import find_stars
from magain.exceptions import InputError, warn_user
from magain.inputs.affine import Affine
from magain.inputs.conversion import conversion_factor
from magain.inputs.frame import Image, parse_frame
from magain.inputs.job import Campaign, Observation, Scene
from magain.inputs.psf import PSF, PSFTooWideError, parse_psf
from magain.inputs.series import Series
from magain.inputs.settings import Options
from magain.inputs.surroundings import outside_region, parse_surroundings
from magain.parallel.frame_work import Steps, run_in_order, run_one
from magain.parallel.workers import SERIAL, Workers
from magain.pipeline.job import check_scene, observe
from magain.solver.problem import Array, Progress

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
) -> Campaign:
    """Prepare the frames, and warn of those that are skipped."""
    observer = _Observer(series, options)
    image = observer.read_reference(region)
    wide, positions = image, np.empty((0, 2))
    if series.count > 1 or series.psfs[0] is None:
        given = check_scene(image, options, scene)
        positions = given.positions[given.usable]
        wide = parse_surroundings(series.frames[series.reference], region, image)
    own = Placement(image, wide, Affine.shift(), ())
    first = observer.observe(series.reference, own, 1.0, positions, _USUAL_FWHM)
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
    work = (observer.observe_other(index, reference, positions) for index in others)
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

    def observe_other(
        self, index: int, reference: Reference, sources: Array
    ) -> Steps[Observation | str]:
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
                index, placed, factor / rough if is_far else factor, sources, fwhm
            )
        except InputError as error:
            if isinstance(error.__cause__, PSFTooWideError):
                return "Its PSF is wider than its part of the field."
            raise
        return replace(found, scale=rough) if is_far else found

    def observe(
        self, index: int, placed: Placement, factor: float, sources: Array, likely_fwhm: float
    ) -> Steps[Observation]:
        """Give a frame its PSF; ``sources`` are in the reference's pixels."""
        series, image = self.series, placed.image
        try:
            if series.psfs[index] is None:
                psf = yield from self._own_psf(index, placed, sources, likely_fwhm)
            else:
                psf = parse_psf(series.psfs[index], image.shape, image.origin, image.meta.subarray)
            scale = float(series.flux_scales[index])
            observation = observe(image, psf, self.options, placed.affine, factor / scale)
        except InputError as error:
            if series.count == 1:
                raise
            raise InputError(f"Frame {index}: {error}") from error
        return replace(observation, index=index, scale=scale, notes=placed.notes)

    def _own_psf(
        self, index: int, placed: Placement, sources: Array, likely_fwhm: float
    ) -> Steps[PSF]:
        image, wide, count = placed.image, placed.surroundings, self.series.count
        from magain.solver.model.wings import first_psf

        found = find_stars(wide.data, wide.variance)
        yield from ()
        return PSF(first_psf(found.moments), (), is_measured=True, detail=found.detail)

    def _check_readable(self, index: int) -> None:
        if self.series.frames[index] is None:
            raise InputError("It could not be read.")
        if np.isnan(self.series.flux_scales[index]):
            raise InputError("Its flux scale is NaN.")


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
