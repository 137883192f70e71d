"""One frame's way to its calibration: from the checkpoint, or else read, parsed and placed."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from magain.calibration.inventory import Inventory
from magain.calibration.placement import Placement, Reference, place_frame
from magain.calibration.stars import find_stars
from magain.exceptions import InputError, MagainWarning, warn_user
from magain.inputs.affine import Affine
from magain.inputs.bands import UnknownBandError
from magain.inputs.comparison import GivenStars, parse_comparison
from magain.inputs.frame import Image, parse_frame, whole_sky_mapping
from magain.inputs.job import Scene
from magain.inputs.meta import time_and_site
from magain.inputs.psf import PSFTooWideError
from magain.inputs.series import Series, is_path
from magain.inputs.settings import Options
from magain.inputs.surroundings import outside_region, parse_surroundings
from magain.inputs.target import Target
from magain.parallel.frame_work import Steps, noting_warnings
from magain.pipeline.cache import FrameCache
from magain.pipeline.field import Field, keep_for_registration
from magain.pipeline.job import check_scene
from magain.pipeline.night import Calibrator, Night, UnusableFrameError, naming

_USUAL_FWHM = 3.0  # pixels


@dataclass(repr=False)
class Observer:
    """Takes the reference frame, and then the others."""

    series: Series
    options: Options
    scene: Scene
    area: Any
    tile_size: int | None
    cache: FrameCache
    given: GivenStars | None = None
    _field: Field = field(init=False)
    _reference: Reference = field(init=False)
    #: For each other band, its first frame that shows anything.
    _leads: dict[str, Reference] = field(default_factory=dict)

    def __post_init__(self) -> None:
        series, options = self.series, self.options
        #: That of a file is known once it has been read.
        self.times_and_sites = np.array([time_and_site(each) for each in series.frames])
        #: What a calibration depends on, beside its own frame.
        self._settings: Any = (
            (self.area, self.tile_size, options.gain, options.refine_psf),
            (series.read, series.comparison),
            (series.by_stars, series.is_scaled, series.variation.fit_flux_scale),
        )

    @property
    def pixels(self) -> int:
        """How many pixels of a frame are held while it is calibrated."""
        wide, is_held = self._reference.surroundings, self.series.needs_stars or self.series.files
        return int(np.prod(wide.frame_shape if is_held else wide.shape))

    def reference(self, index: int) -> Steps[Night]:
        """Calibrate a frame as the reference. An `UnusableFrameError` tells why it cannot be."""
        self.series = replace(self.series, reference=index)
        entry = self._entry(index, "reference")
        if kept := self._recall(index, entry):
            night, self._field, self._reference = kept
            self._check_arguments()
        else:
            night, said = yield from noting_warnings(self._as_reference(index))
            if self.cache.folder is not None:
                self._keep(index, entry, said, night, self._field, self._reference)
        self._settings = entry[1]
        return night

    def other(self, index: int) -> Steps[Night | str]:
        """Return a frame's calibration, or the reason to go on without it."""
        entry = self._entry(index, "other")
        if kept := self._recall(index, entry):
            night, lead = kept
            if lead:
                self._appoint(index, entry, lead)
            return night
        try:
            (night, lead), said = yield from noting_warnings(self._as_other(index, entry))
        except InputError as error:
            if isinstance(error.__cause__, PSFTooWideError):
                return "Its PSF is wider than its part of the field."
            if isinstance(error, UnusableFrameError):
                return str(error)
            raise
        self._keep(index, entry, said, night, lead)
        return night

    def _as_reference(self, index: int) -> Steps[Night]:
        series, area = self.series, self.area
        with _as_bad_night(series.is_list):
            frame = self._read(index) if series.is_list else series.frames[index]
            region = area.region_on(frame) if isinstance(area, Target) else area
            wide = image = parse_frame(frame, region, self.options.oversampling)
            if series.count > 1 and np.ptp(image.data) == 0:
                raise InputError("It is empty: all its pixels have the same value.")
        sky = whole_sky_mapping(frame) if series.is_list and image.sky else None
        is_part = image.shape != image.frame_shape or isinstance(area, Target)
        self._field, self.given = Field(image, sky, is_part), None
        if series.count > 1 or series.psfs[0] is None or series.needs_stars:
            self._check_arguments()
            wide = parse_surroundings(frame, region, image, whole=series.needs_stars)
        del frame
        stars = find_stars(wide.data, wide.variance) if series.count > 1 else None
        placed = Placement(image, wide, Affine.shift(), (), stars=stars)
        night = yield from self._calibrate(index, placed, _USUAL_FWHM)
        if not stars:
            return night
        self._reference = keep_for_registration(
            placed, outside_region(region, image), night.psf.fwhm
        )
        inventory = Inventory.of(self._reference.field, Affine.shift(), night.psf.fwhm)
        return replace(night, inventory=inventory)

    def _as_other(
        self, index: int, entry: tuple[str, str]
    ) -> Steps[tuple[Night, Reference | None]]:
        """Also return what is kept of the frame if it comes to lead its band."""
        series, reference, lead = self.series, self._reference, None
        with _as_bad_night():
            frame = self._read(index)
            if series.needs_stars:
                frame = parse_frame(frame, oversampling=None)
            placed = place_frame(frame, reference, f"Frame {index}", partial(self._lead_of, index))
            del frame
        fwhm = reference.fwhm * placed.affine.zoom
        if placed.inventory and len(placed.inventory.xy) and not self._lead_of(index, placed.image):
            lead = keep_for_registration(placed, placed.image.masked, fwhm)
            self._appoint(index, entry, lead)
        return (yield from self._calibrate(index, placed, fwhm)), lead

    def _lead_of(self, index: int, image: Image) -> Reference | None:
        series, reference = self.series, self._reference
        band = series.band(index, image)
        is_usual = band == series.band(series.reference, reference.image)
        return reference if is_usual else self._leads.get(band)

    def _appoint(self, index: int, entry: tuple[str, str], lead: Reference) -> None:
        """Let the later frames, whose work begins in order, depend on this one too."""
        self._leads[self.series.band(index, lead.image)], self._settings = lead, entry[1]

    def _calibrate(self, index: int, placed: Placement, fwhm: float) -> Steps[Night]:
        calibrator = Calibrator(self.series, self.options, self.tile_size, self._field, self.given)
        with naming(self.series, index):
            return (yield from calibrator.calibrate(index, placed, fwhm))

    def _check_arguments(self) -> None:
        """Refuse them before time is spent on the frames. Another may have the WCS they need."""
        image = self._field.image
        with _as_bad_night(image.sky is None and self.series.reference_is_free):
            check_scene(image, self.options, self.scene)
            self.given = parse_comparison(self.series.comparison, image, self._field.sky)

    def _read(self, index: int) -> Any:
        frame = self.series.frames[index]
        if is_path(frame):
            try:
                with warnings.catch_warnings(record=True) as caught:
                    warnings.simplefilter("always", MagainWarning)
                    frame = self.series.read(frame)
            except OSError as error:
                raise InputError(f"It could not be read ({error}).") from error
            for each in caught:
                warnings.warn(f"Frame {index}: {each.message}", each.category, stacklevel=2)
            self.times_and_sites[index] = time_and_site(frame)
        if frame is None:
            raise InputError("It could not be read.")
        if np.isnan(self.series.flux_scales[index]):
            raise InputError("Its flux scale is NaN.")
        return frame

    def _entry(self, index: int, role: str) -> tuple[str, str]:
        series = self.series
        is_left_out = bool(np.isnan(series.flux_scales[index]))
        bands = series.bands and [series.bands.labels[n] for n in (index, series.reference)]
        own = series.psfs[index], role, is_left_out, bands
        return self.cache.entry(series.frames[index], own, self._settings)

    def _keep(self, index: int, entry: tuple[str, str], said: list[str], *records: Any) -> None:
        kept = index, self.times_and_sites[index], said, *records
        self.cache.keep(entry, kept, records[0].image.wcs)

    def _recall(self, index: int, entry: tuple[str, str]) -> list[Any] | None:
        """Return the records that were kept, and repeat their warnings."""
        if (kept := self.cache.take(*entry)) is None:
            return None
        former, self.times_and_sites[index], said, *records = kept
        for text in said:
            warn_user(text.replace(f"Frame {former}", f"Frame {index}", 1))
        return records


@contextmanager
def _as_bad_night(applies: bool = True) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        if not applies or isinstance(error, UnknownBandError):
            raise
        raise UnusableFrameError(str(error)) from error
