"""Reduce the files a few at a time, and then fit what is left of them together."""

import inspect
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import astropy.units as u
import numpy as np
from astropy.nddata import CCDData, NDData
from astropy.table import Column
from regions import SkyRegion

from magain.calibration.flux_scale import solve_scales
from magain.deconvolver import MCSDeconvolver, MultiFrameMCSDeconvolver
from magain.exceptions import InputError, MagainWarning, warn_user
from magain.flags import SourceFlag
from magain.inputs.ds9 import read_regions
from magain.inputs.job import Scene
from magain.inputs.series import Variation, parse_series
from magain.inputs.settings import parse_options
from magain.parallel.frame_work import Steps, run_in_order, run_one
from magain.parallel.workers import Workers
from magain.pipeline.job import check_scene
from magain.pipeline.monitoring.cutouts import without_sky
from magain.pipeline.monitoring.nights import Field, Night, labelled
from magain.pipeline.monitoring.target import Target
from magain.pipeline.observing import part_of
from magain.result import MCSResult
from magain.solver.problem import Array, Progress

_READING_SHARE = 0.6  # of the progress


@dataclass(frozen=True, kw_only=True)
class Monitoring:
    """A set of files, and how to fit them. Most fields are `MultiFrameMCSDeconvolver`'s."""

    files: Sequence[str]
    #: Both take a file's index. A PSF of `None` is measured.
    read_frame: Callable[[int], CCDData]
    read_psf: Callable[[int], Any]
    #: A target, a DS9 file, or `None` for whole frames.
    area: Target | str | None
    settings: dict[str, Any]
    variable: bool
    sources: Any
    search: bool
    #: The call's ``components``, ``background`` and ``fit_offset``, where they are set.
    known: dict[str, Any]
    #: Also "stars", for comparison stars, and "none". `None` is the first if a part is fitted.
    flux_scale: Any
    #: `None` is the first frame or, if no position depends on the choice, the first that serves.
    reference: int | None
    progress: Progress
    workers: Workers
    #: The folder for the tiles of the joint fit.
    checkpoint: Path | None
    tile_size: int | None

    def run(self) -> MCSResult:
        """Return the result, whose ``frames`` also name the files."""
        count = len(self.files)
        scales = None if self.flux_scale in ("stars", "none") else self.flux_scale
        series = parse_series([None] * count, None, 0, scales, self.variable, self.sources)
        reference, field, by_stars, first = self._begin()
        reached = 0.0

        def report(done: float) -> None:
            nonlocal reached
            reached = max(reached, done + 1)  # a frame's second fit counts from 0 again
            stage = f"frame {min(int(reached) + 1, count)} of {count}"
            self.progress(_READING_SHARE * reached / count, stage)

        work = (self._observe(n, field, by_stars) for n in range(count) if n != reference)
        nights = list(run_in_order(work, self.workers, field.pixels, report))
        nights.insert(reference, first)
        errors = np.zeros(count)
        if by_stars:
            scales, errors = _scales_from_stars(nights, len(field.stars), reference)

        deconvolver = MultiFrameMCSDeconvolver(
            [night.psf for night in nights], variable=self.variable, **self.settings
        )
        with warnings.catch_warnings():
            for index in (n for n, night in enumerate(nights) if night.is_skipped):
                warnings.filterwarnings("ignore", f"Frame {index} is skipped", MagainWarning)
            result = deconvolver(
                [night.frame for night in nights],
                sources=self.sources,
                search=self.search,
                region=field.region,
                flux_scale=scales,
                reference=reference,
                progress=part_of(self.progress, _READING_SHARE, 1),
                workers=self.workers,
                checkpoint=self.checkpoint,
                tile_size=self.tile_size,
                **self.known,
            )
        _add_calibration_errors(result, nights, errors, series.variation)
        error = float(np.hypot(result.normalization_err, first.normalization_error))
        result.catalog.meta["normalization_err"] = error
        result = replace(result, normalization_err=error)
        result = self._annotated(result, nights, by_stars, scales is not None)
        return result if field.image.sky else without_sky(result)

    def _begin(self) -> tuple[int, Field, bool, Night]:
        """Find a frame that can be the reference, and reduce it."""
        defaults = inspect.signature(MCSDeconvolver).parameters
        options = parse_options(
            **{name: each.default for name, each in defaults.items() if name != "psf"}
            | self.settings
        )
        is_free = self.reference is None and not self._uses_pixels()
        failures = []
        for index in range(len(self.files)) if is_free else [self.reference or 0]:
            self.progress(0, "reading the reference frame (a first run also compiles)")
            frame = None  # the last one goes before the next is read
            try:
                frame, psf = self._read(index), self.read_psf(index)
                field = Field(frame, self.area, options)
                by_stars = len(self.files) > 1 and (
                    self.flux_scale == "stars" or (self.flux_scale is None and field.is_part)
                )
                if by_stars and not len(field.stars):
                    raise InputError(
                        "It has no comparison star outside the fitted area. Fit a smaller one, "
                        "or set `flux_scale` to none, fit or numbers."
                    )
                # The stand-in WCS would hide that these need a true one.
                check_scene(field.image, options, Scene(self.sources, self.search, **self.known))
                resolution = self.settings.get("resolution")
                is_angle = isinstance(resolution, u.Quantity) and resolution.unit.is_equivalent(
                    "deg"
                )
                if is_angle and not field.image.sky:
                    raise InputError("It has no celestial WCS, so give `resolution` in pixels.")
                steps = field.observe_reference(frame, psf, f"Frame {index}", by_stars)
                night = run_one(steps, self.workers)
            except InputError as error:
                failures.append(f"{self.files[index]} cannot be the reference frame. {error}")
            else:
                return index, field, by_stars, night
        others = "No other frame can." if is_free else "Choose another with `reference`."
        raise InputError(f"{failures[0]} {others}" if len(self.files) > 1 else failures[0])

    def _uses_pixels(self) -> bool:
        """Tell whether another reference frame would give some position another meaning."""
        if "components" in self.known or np.ndim(getattr(self.known.get("background"), "data", 0)):
            return True
        if self.sources is not None and "x" in self.sources.colnames:
            return True
        if isinstance(self.area, Target):
            return isinstance(self.area.position, tuple)
        regions = [] if self.area is None else read_regions(self.area)
        return not all(isinstance(each, SkyRegion) for each in regions)

    def _read(self, index: int) -> CCDData:
        with labelled(f"Frame {index}"):
            return self.read_frame(index)

    def _observe(self, index: int, field: Field, by_stars: bool) -> Steps[Night]:
        header = None
        try:
            frame = self._read(index)
            header = NDData(np.empty((0, 0)), meta=frame.meta)
            return (
                yield from field.observe(frame, self.read_psf(index), f"Frame {index}", by_stars)
            )
        except InputError as error:
            warn_user(f"Frame {index} ({self.files[index]}) is skipped. {error}")
            return Night(header, is_skipped=True, notes=[str(error)])

    def _annotated(
        self, result: MCSResult, nights: list[Night], by_stars: bool, is_scaled: bool
    ) -> MCSResult:
        """Put what only the whole frames showed into the result's tables and notes."""
        frames, notes = result.frames, list(result.notes)
        assert frames is not None
        remarks = []
        for index, (night, remark) in enumerate(zip(nights, frames["note"], strict=True)):
            own = [note for note in night.notes if note not in remark]
            remarks.append(" ".join(night.notes if night.is_skipped else [*own, remark]).strip())
            if night.is_skipped:
                start = f"Frame {index} is skipped."
                notes = [f"{start} {remarks[-1]}" if n.startswith(start) else n for n in notes]
        frames["note"] = Column(remarks, description=frames["note"].info.description)
        frames.add_column(Column(self.files, "file", description="The file, as it was named"), 1)
        if by_stars:
            notes.append(
                "Each frame's flux scale was measured on the whole frame's stars, and its error is "
                "part of a variable source's flux_err."
            )
        elif not is_scaled and len(nights) > 1:
            notes.append("No flux scale was measured, so clouds would look like variability.")
        result.catalog.meta["notes"] = notes
        return replace(result, notes=tuple(notes))


def _scales_from_stars(nights: list[Night], stars: int, reference: int) -> tuple[Array, Array]:
    flux, errors = np.full((2, len(nights), stars), np.nan)
    for index, night in enumerate(nights):
        if night.flux is not None:
            flux[index], errors[index] = night.flux, night.relative_error
    scales = solve_scales(flux, errors, reference)
    return scales.scale, scales.error


def _add_calibration_errors(
    result: MCSResult, nights: list[Night], scale_errors: Array, variation: Variation
) -> None:
    """Add what the deconvolver cannot know, since it took the PSFs and the scales as exact."""
    curves = result.light_curves
    assert curves is not None
    variable = np.full(len(result.catalog), variation.by_default)
    if variation.variable is not None:
        variable[: len(variation.variable)] = variation.variable
    added = variable[curves["id"] - 1] * scale_errors[curves["frame"]] * curves["flux"]
    curves["flux_err"][:] = np.hypot(curves["flux_err"], added)
    poor = np.array([night.psf_is_poor for night in nights])
    curves["flags"][poor[curves["frame"]]] |= int(SourceFlag.UNCERTAIN_PSF)
    if all(night.psf_is_poor or night.is_skipped for night in nights):
        result.catalog["flags"] |= int(SourceFlag.UNCERTAIN_PSF)
