"""From one whole frame to the little of it that the joint fit needs."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
from astropy.nddata import CCDData

from magain.calibration import peaks
from magain.calibration.flux_scale import Photometry, choose_stars, fit_stars, star_photometry
from magain.calibration.measure import ENOUGH_STARS, POOR_WIDTH, measure_psf
from magain.calibration.placement import Reference, place_frame
from magain.exceptions import InputError, MagainWarning, warn_user
from magain.inputs.conversion import conversion_factor
from magain.inputs.frame import Image, parse_frame
from magain.inputs.psf import OVERSAMPLING, parse_psf
from magain.inputs.settings import Options, solver_gain
from magain.inputs.sky import SkyMapping
from magain.inputs.surroundings import outside_region, parse_around
from magain.parallel.frame_work import Steps, without_wcs
from magain.pipeline.monitoring.cutouts import carried_wcs, cut_out, stand_in_wcs
from magain.pipeline.monitoring.target import Target, box
from magain.psf.builder import describe_psf

_REGISTERED_SIDE = 1024  # pixels of the reference frame, which are kept to register the others
_USUAL_FWHM = 3.0
_WCS_TOLERANCE = 0.5  # pixels


@dataclass
class Night:
    """What is kept of a file."""

    #: If the night is skipped, at most its header, for the time.
    frame: Any = None
    psf: Any = None
    photometry: Photometry | None = None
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
        fwhm = float(np.nan_to_num(peaks.survey(around).stellar_fwhm, nan=_USUAL_FWHM))
        self._reference = Reference(image, around, outside_region(self.region, image), fwhm)

    def observe_reference(
        self, frame: CCDData, psf: Any, label: str, by_stars: bool
    ) -> Steps[Night]:
        """Reduce the frame from which the field was made."""
        night = Night(cut_out(frame, self.image, self._wcs), psf)
        yield from self._calibrate(night, frame, self.image, lambda _: self.stars, by_stars, label)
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
        yield from self._calibrate(night, frame, part, locate_stars, by_stars, label)
        if night.photometry:
            factor = conversion_factor(part, self.image, label, is_scaled=True)
            night.photometry = replace(night.photometry, flux=factor * night.photometry.flux)
        return night

    def _calibrate(
        self,
        night: Night,
        frame: CCDData,
        part: Image,
        locate_stars: Callable[[Image], Any],
        by_stars: bool,
        label: str,
    ) -> Steps[None]:
        """Measure the PSF and the stars. With no stars, the joint fit has to find the PSF."""
        is_given = night.psf is not None
        # Where the target is all there is, its PSF is better fitted with the scene.
        if not is_given and len(self.stars) >= (1 if by_stars or self.is_part else ENOUGH_STARS):
            yield from self._measure_psf(night, frame, part, label)
        if not by_stars:
            return
        with labelled(label):
            whole = parse_frame(frame, oversampling=None)
            stars, psf = (
                locate_stars(whole),
                parse_psf(night.psf, whole.shape, (0, 0), whole.meta.subarray),
            )
            gain = solver_gain(self._options, whole)
        refine = is_given and self._options.refine_psf
        rows, fit = yield partial(
            fit_stars, without_wcs(whole), stars, psf, gain, refine_psf=refine
        )
        with labelled(label):
            night.photometry = star_photometry(rows, fit, len(stars), whole, night.psf, psf)
            night.psf = night.photometry.psf
            count = np.count_nonzero(np.isfinite(night.photometry.flux))
            night.notes.append(f"Comparison stars for the flux scale: {count}.")
            if count < 3:
                warn_user(
                    "The flux scale rests on fewer than three stars, so if one of them varies, "
                    "the light curves will."
                )

    def _measure_psf(self, night: Night, frame: CCDData, part: Image, label: str) -> Steps[None]:
        # A tight lens or a supernova on its host could pass for a star.
        target = box(part.origin, part.shape[::-1], include=False) if self.is_part else None
        with labelled(label):
            image = parse_frame(frame, target)
            gain = solver_gain(self._options, image)
        measurement = yield partial(measure_psf, without_wcs(image), gain)
        with labelled(label):
            measured = describe_psf(measurement, image, OVERSAMPLING)
        night.psf = measured.psf
        night.psf_is_poor = measured.fwhm_error > POOR_WIDTH * measured.fwhm
        used = np.count_nonzero(measured.stars["status"] == peaks.USED)
        night.notes.append(f"The PSF was measured on the whole frame; stars used: {used}.")
