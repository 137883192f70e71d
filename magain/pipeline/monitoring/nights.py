"""From one whole frame to the little of it that the joint fit needs."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from astropy.nddata import CCDData

from magain.calibration.flux_scale import choose_stars
from magain.calibration.measure import Measurement, plan_measurement
from magain.calibration.own_psf import DOUBT, guessed_psf
from magain.calibration.placement import Reference, place_frame
from magain.calibration.stars import COSMIC_RAY, EDGE, MASKED, SATURATED, USED, find_stars
from magain.exceptions import InputError, MagainWarning, warn_user
from magain.inputs.affine import Affine
from magain.inputs.conversion import conversion_factor
from magain.inputs.footprints import distance_outside
from magain.inputs.frame import Image, parse_frame
from magain.inputs.psf import parse_psf
from magain.inputs.psf_models import as_photutils_model
from magain.inputs.settings import Options
from magain.inputs.sky import SkyMapping
from magain.inputs.surroundings import outside_region, parse_around
from magain.parallel.frame_work import Steps
from magain.pipeline.job import observe
from magain.pipeline.monitoring.cutouts import carried_wcs, cut_out, stand_in_wcs
from magain.pipeline.monitoring.target import Target
from magain.pipeline.observing import ENOUGH_STARS
from magain.solver.problem import Array

_REGISTERED_SIDE = 1024  # pixels of the reference frame, which are kept to register the others
_USUAL_FWHM = 3.0
_WCS_TOLERANCE = 0.5  # pixels


@dataclass
class Night:
    """What is kept of a file."""

    #: If the night is skipped, at most its header, for the time.
    frame: Any = None
    psf: Any = None
    #: Of the comparison stars; NaN for those that it does not show well.
    flux: Array | None = None
    relative_error: Array | None = None
    psf_is_poor: bool = False
    is_skipped: bool = False
    notes: list[str] = field(default_factory=list)


@contextmanager
def labelled(label: str) -> Iterator[None]:
    """Say in each warning which frame it is about."""
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", MagainWarning)
            yield
    finally:
        for each in caught:
            warnings.warn(f"{label}: {each.message}", each.category, stacklevel=3)


class Field:
    """The target and the comparison stars, as the reference frame shows them."""

    def __init__(self, frame: CCDData, area: Any, options: Options) -> None:
        """Look at the reference frame; ``area`` is a `Target`, a region or `None`."""
        self._options = options
        self.region = area.region_on(frame) if isinstance(area, Target) else area
        self.image = image = parse_frame(frame, self.region, options.oversampling)
        if np.ptp(image.data) == 0:
            raise InputError("It is empty: all its pixels have the same value.")
        whole = parse_frame(frame, oversampling=None)
        self.pixels = whole.data.size
        #: Whether a part of the frame is fitted, rather than all of it.
        self.is_part = image.shape != whole.shape or isinstance(area, Target)
        self.stars = choose_stars(whole, image if self.is_part else None)
        self._wcs = frame.wcs if image.sky else stand_in_wcs()
        self._sky = SkyMapping(self._wcs, whole.shape)

        first, sides = np.array(image.origin), np.array(image.shape[::-1])
        margin = np.maximum(_REGISTERED_SIDE - sides, 0) // 2
        around = parse_around(frame, np.zeros(2), first - margin, sides + 2 * margin)
        fwhm = float(
            np.nan_to_num(find_stars(around.data, around.variance).stellar_fwhm, nan=_USUAL_FWHM)
        )
        self._reference = Reference(image, around, outside_region(self.region, image), fwhm)

    def observe_reference(
        self, frame: CCDData, psf: Any, label: str, by_stars: bool
    ) -> Steps[Night]:
        """Reduce the frame from which the field was made."""
        night = Night(cut_out(frame, self.image, self._wcs), psf)
        yield from self._calibrate(night, frame, lambda _: self.stars, by_stars, label)
        return night

    def observe(self, frame: CCDData, psf: Any, label: str, by_stars: bool) -> Steps[Night]:
        """Reduce another frame. An `InputError` tells why it cannot be used."""
        placed = place_frame(frame, self._reference, label)
        part, origin = placed.image, np.array(self.image.origin)
        affine = placed.affine.between_cutouts((0, 0), -np.array(part.origin))
        middle = (np.array([self.image.shape[::-1]]) - 1) / 2

        def through_wcs(sky: SkyMapping, xy: Any) -> Any:
            return sky.to_pixels(self._wcs.pixel_to_world(*xy.T))

        miss = np.full(2, np.nan)
        if self.image.sky and part.sky:
            miss = affine(middle) - part.origin - through_wcs(part.sky, middle + origin)

        def locate_stars(whole: Image) -> Any:
            if whole.sky is None or np.isnan(miss).any():
                return affine(self.stars - origin)
            # Far from the target, only the WCS knows the distortion.
            return through_wcs(whole.sky, self.stars) + miss

        wcs = frame.wcs
        if not np.linalg.norm(miss) < _WCS_TOLERANCE:
            (x, y), (height, width) = self.image.origin, self.image.shape
            sky = SkyMapping(self._wcs[y : y + height, x : x + width], self.image.shape)
            wcs = carried_wcs(sky, affine)
        night = Night(cut_out(frame, part, wcs), psf, notes=list(placed.notes))
        yield from self._calibrate(night, frame, locate_stars, by_stars, label)
        if night.flux is not None:
            night.flux *= conversion_factor(part, self.image, label, is_scaled=True)
        return night

    def _calibrate(
        self,
        night: Night,
        frame: CCDData,
        locate_stars: Callable[[Image], Any],
        by_stars: bool,
        label: str,
    ) -> Steps[None]:
        """Measure the PSF and the stars in one fit. With no stars, the joint fit finds the PSF."""
        is_given = night.psf is not None
        # Where the target is all there is, its PSF is better fitted with the scene.
        if not by_stars and (is_given or len(self.stars) < (1 if self.is_part else ENOUGH_STARS)):
            return
        with labelled(label):
            whole = parse_frame(frame, oversampling=None)
            stars = locate_stars(whole)
            rows = np.flatnonzero(distance_outside(stars, whole.shape) <= 0)
            found = find_stars(whole.data, whole.variance, stars[rows])
            if USED not in found.status:
                if not by_stars:
                    return
                raise InputError(
                    "It shows none of the comparison stars, so its flux scale is unknown."
                )
            psf = (
                parse_psf(night.psf, whole.shape, (0, 0), whole.meta.subarray)
                if is_given
                else guessed_psf(found)
            )
            pixels = observe(whole, psf, self._options, Affine.shift()).frame
        measured = yield plan_measurement(pixels, found, only_these=True)
        night.psf = as_photutils_model(
            measured.fit.psf, measured.fit.psf_grid, whole.shape, whole.origin
        )
        with labelled(label):
            if not is_given:
                _note_psf(night, measured)
            if by_stars:
                _note_fluxes(night, measured, rows, len(stars), whole)


def _note_psf(night: Night, measured: Measurement) -> None:
    used = np.count_nonzero(measured.stars.status == USED)
    night.notes.append(f"The PSF was measured on the whole frame; stars used: {used}.")
    night.psf_is_poor = measured.is_uncertain
    if night.psf_is_poor:
        warn_user(f"{DOUBT} Pass a PSF for it.")


def _note_fluxes(
    night: Night, measured: Measurement, rows: Array, count: int, whole: Image
) -> None:
    """Keep the fluxes of those ``rows`` of all comparison stars that were measured."""
    good = (measured.flux > 0) & ~np.isin(
        measured.stars.status, [COSMIC_RAY, EDGE, MASKED, SATURATED]
    )
    if not good.any():
        raise InputError("No comparison star has a positive flux, so its flux scale is unknown.")
    # The deconvolver will normalise the PSF afresh.
    light = measured.fit.psf.samples.sum() / parse_psf(night.psf, whole.shape).profile.samples.sum()
    flux, error = night.flux, night.relative_error = np.full((2, count), np.nan)
    flux[rows[good]] = light * measured.flux[good]
    error[rows[good]] = measured.flux_error[good] / measured.flux[good]
    night.notes.append(f"Comparison stars for the flux scale: {good.sum()}.")
    if good.sum() < 3:
        warn_user(
            "The flux scale rests on fewer than three stars, so if one of them varies, the light "
            "curves will."
        )
