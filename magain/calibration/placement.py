"""Where a frame lies on the reference frame, and the part of it that the fit uses."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from astropy.coordinates import SkyCoord
from astropy.nddata import NDData

from magain.calibration.inventory import Inventory
from magain.calibration.registration import (
    Starfield,
    by_patterns,
    lines_up,
    register,
    register_across_bands,
)
from magain.calibration.stars import Stars
from magain.exceptions import InputError, warn_user
from magain.inputs.affine import Affine, pixel_centres
from magain.inputs.frame import Image, crop_image, parse_frame, whole_sky_mapping
from magain.inputs.meta import parse_meta
from magain.inputs.sky import SkyMapping
from magain.inputs.surroundings import LEAST_SIDE, parse_around
from magain.solver.problem import Array

_LATTICE = pixel_centres((5, 5)).reshape(-1, 2) / 4
_MOST_DISTORTION = 0.1  # of a FWHM
_LEAST_PIXELS = 25
_OFF_TARGET = "It is off target: it has too few usable pixels in common with the reference frame."
_SAME_PLACE = 0.25  # of a FWHM


class _OffTargetError(InputError):
    """By its WCS, a frame shows another part of the sky."""


@dataclass(frozen=True)
class Reference:
    """The frame on which the others are placed, or the first that shows anything in a band."""

    image: Image
    surroundings: Image
    #: The pixels of ``image`` that the user's region leaves out, of every frame.
    left_out: Array
    fwhm: float
    #: In the pixels of the surroundings, beyond which they may lie.
    stars: Stars
    #: From the image of the series' reference frame to this one.
    affine: Affine = field(default_factory=Affine.shift)

    @cached_property
    def field(self) -> Starfield:
        """The surroundings and their objects."""
        return Starfield(self.surroundings, self.stars)

    @property
    def first(self) -> Array:
        """The first pixel of the image, in the surroundings."""
        return np.subtract(self.image.origin, self.surroundings.origin)

    @cached_property
    def lattice(self) -> tuple[Array, SkyCoord]:
        """Points all over the image, in its pixels and on the sky."""
        return _lattice(self.image, np.zeros(2), np.array(self.image.shape[::-1]))


@dataclass(frozen=True)
class Placement:
    """A frame, cropped to the reference frame and masked outside it."""

    image: Image
    surroundings: Image
    #: From the reference's image to this one.
    affine: Affine
    notes: tuple[str, ...]
    #: Those of the surroundings.
    stars: Stars | None = None
    inventory: Inventory | None = None
    #: Whether it leads a band, with objects off the reference's that no pattern accounts for.
    is_astray: bool = False


#: Gives the frame that leads an image's band; `None` if there is none yet.
LeadOf = Callable[[Image], Reference | None]


def place_frame(
    frame: Any, reference: Reference, label: str, lead_of: LeadOf | None = None
) -> Placement:
    """Register a frame. An `InputError` tells why it cannot be used."""
    own, affine, notes, is_astray = _register(frame, reference, label, lead_of)
    wide, inventory = own.image, Inventory.of(own, affine, reference.fwhm)
    affine = affine.between_cutouts(reference.first, 0)
    image = _crop(wide, affine, reference)
    affine = affine.between_cutouts((0, 0), np.subtract(image.origin, wide.origin))
    return Placement(image, wide, affine, tuple(notes), own.stars, inventory, is_astray)


def _register(
    frame: Any, reference: Reference, label: str, lead_of: LeadOf | None
) -> tuple[Starfield, Affine, list[str], bool]:
    """Give a frame's objects, the map from the reference's surroundings, notes and doubt."""
    theirs, by_stars = reference.field, "The frame was registered by its stars, since {}.".format
    try:
        wide, by_wcs, distortion = _read(frame, reference)
    except _OffTargetError:
        own = Starfield.of(_whole(frame))
        if match := by_patterns(theirs, own, reference.fwhm, Affine.shift()):
            return own, match, [by_stars("its WCS is off")], False
        raise
    if np.ptp(wide.data) == 0:
        raise InputError("It is empty: all its pixels have the same value.")
    same_pixels = Affine.shift(np.subtract(reference.image.origin, wide.origin))
    guess = (by_wcs or same_pixels).between_cutouts(-reference.first, 0)
    own, fwhm = Starfield.of(wide), max(reference.fwhm, 2 / guess.zoom)
    target = reference.first + np.array(reference.image.shape[::-1]) / 2
    if (lead := lead_of(wide) if lead_of else reference) is reference:
        match = register(theirs, own, fwhm, by_wcs and guess, target)
    else:
        match = register_across_bands(theirs, own, fwhm, guess, target if by_wcs else None)
        if lead and not match:
            match = _through_lead(reference, lead, own, by_wcs and guess, target)
    is_blank = not (len(theirs.xy) and len(own.xy))
    if match is not guess and len(theirs.xy) and wide.shape != wide.frame_shape:
        # The WCS may have led to the wrong part of the frame.
        whole = Starfield.of(_whole(frame))
        corner = np.subtract(wide.origin, whole.image.origin)
        if match:
            own, match = whole, match.between_cutouts((0, 0), -corner)
        elif match := by_patterns(theirs, whole, fwhm, guess):
            own = whole

    notes, is_unmatched = [], not (match or is_blank)
    # Whether a shift or colours set the objects of two bands apart, only the fit can tell.
    is_astray = is_unmatched and not lead and not lines_up(theirs, own, _SAME_PLACE * fwhm, guess)
    if match and match is not guess:
        notes.append(by_stars("its WCS is off" if by_wcs else "there is no WCS to go by"))
    elif is_unmatched and lead and not lines_up(theirs, own, fwhm, guess):
        if not by_wcs:
            raise InputError(
                "It is off target: no WCS places it, and its stars match none. If it does show "
                "the field, give it a WCS."
            )
        notes.append("The frame does not look like the reference frame where its WCS puts it.")
        warn_user(f"{label}: {notes[-1]} Check its residual, and correct its WCS or leave it out.")
    elif not by_wcs:
        notes.append("With no WCS and no stars to match, its pixels are taken for the reference's.")
        if not len(theirs.xy):
            warn_user(
                "The frames have no WCS, and no star near the fitted area to register them by, so "
                "they are taken to be aligned. If they are not, give each a WCS, or align them."
            )
    if distortion > _MOST_DISTORTION * reference.fwhm:
        notes.append(
            f"The frame's distortion departs from a linear map by {distortion / reference.fwhm:.2f}"
            " FWHM, which the fit cannot follow."
        )
        warn_user(f"{label}: {notes[-1]} Fit a smaller `region`.")
    return own, match or guess, notes, is_astray


def _through_lead(
    reference: Reference, lead: Reference, own: Starfield, guess: Affine | None, target: Array
) -> Affine | None:
    """Do as `register`, by way of a frame of the same band."""
    to_lead = lead.affine.between_cutouts(-reference.first, -lead.first)
    from_lead = guess and to_lead.inverse().then(guess)
    fwhm = max(lead.fwhm, 2 / (from_lead.zoom if from_lead else 1))
    match = register(lead.field, own, fwhm, from_lead, to_lead(target))
    return guess if match is from_lead else match and to_lead.then(match)


def _whole(frame: Any) -> Image:
    return frame if isinstance(frame, Image) else parse_frame(frame, oversampling=None)


def _read(frame: Any, reference: Reference) -> tuple[Image, Affine | None, float]:
    """Return the pixels around the reference's sky, and what `_through_wcs` says of them."""
    has_sky = reference.image.sky is not None
    is_large = isinstance(frame, NDData) and max(frame.data.shape, default=0) > LEAST_SIDE
    if has_sky and is_large and (sky := whole_sky_mapping(frame)):
        affine, distortion = _through_wcs(reference, sky)
        origin = np.array(parse_meta(frame.meta).origin)
        first, sides = affine.footprint(reference.image.shape, sky.shape)
        wide = parse_around(frame, origin, origin + first, sides)
        return wide, affine.between_cutouts((0, 0), wide.origin - origin), distortion
    wide = _whole(frame)
    if has_sky and wide.sky:
        return wide, *_through_wcs(reference, wide.sky)
    return wide, None, 0.0


def _through_wcs(reference: Reference, sky: SkyMapping) -> tuple[Affine, float]:
    """Fit the map where the frames overlap, and give its worst error in reference pixels."""
    affine, error = _fit_lattice(*reference.lattice, sky)
    first, sides = affine.inverse().footprint(sky.shape, reference.image.shape)
    if sides.min() < 2:
        raise _OffTargetError(_OFF_TARGET)
    if sides.prod() < 0.7 * reference.image.data.size:
        return _fit_lattice(*_lattice(reference.image, first, sides), sky)
    return affine, error


def _lattice(image: Image, first: Array, sides: Array) -> tuple[Array, SkyCoord]:
    points = first + _LATTICE * (sides - 1)
    return points, image.wcs.pixel_to_world(*points.T)


def _fit_lattice(points: Array, coordinates: SkyCoord, sky: SkyMapping) -> tuple[Affine, float]:
    images = sky.to_pixels(coordinates)
    reached = np.isfinite(images).all(axis=1)
    points, images = points[reached], images[reached]
    if len(points) < 3 or np.linalg.matrix_rank(points - points[0]) < 2:
        raise _OffTargetError(_OFF_TARGET)
    affine = Affine.through(points, images)
    return affine, float(np.linalg.norm(affine(points) - images, axis=1).max()) / affine.zoom


def _crop(wide: Image, affine: Affine, reference: Reference) -> Image:
    first, sides = affine.footprint(reference.image.shape, wide.shape)
    columns, rows = (slice(int(a), int(a + n)) for a, n in zip(first, sides, strict=True))
    pixels = pixel_centres((sides[1], sides[0])) + first
    left_out = affine.inverse().look_up(reference.left_out, pixels, beyond=True)
    is_sliver = sides.min() < max(
        5, min(2 * reference.fwhm, min(reference.image.shape) / 2) * affine.zoom
    )
    if is_sliver or np.count_nonzero(~left_out & ~wide.masked[rows, columns]) < _LEAST_PIXELS:
        raise InputError(_OFF_TARGET)
    return crop_image(wide, (rows, columns), left_out)
