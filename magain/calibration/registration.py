"""Where the reference's pixels lie on another frame, as the objects of the two tell."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy.spatial import KDTree

from magain.calibration.correlation import match_images
from magain.calibration.star_patterns import match_few, match_stars
from magain.calibration.stars import COSMIC_RAY, Stars, find_stars
from magain.inputs.affine import Affine
from magain.inputs.frame import Image
from magain.solver.problem import Array

_CLEAR = 8.0  # a signal times a FWHM
_SAME_PIXEL = 0.7  # pixels


@dataclass(frozen=True)
class Starfield:
    """An image and its objects."""

    image: Image
    stars: Stars

    @classmethod
    def of(cls, image: Image) -> Self:
        """Find the objects."""
        return cls(image, find_stars(image.data, image.variance))

    @cached_property
    def _is_real(self) -> Array:
        stars = self.stars
        return (stars.status != COSMIC_RAY) & (stars.signal * stars.fwhm > _CLEAR * stars.binning)

    @property
    def xy(self) -> Array:
        """The places of those that are neither defects nor noise, the highest first."""
        return self.stars.xy[self._is_real]

    @cached_property
    def noise(self) -> float:
        """That of a pixel."""
        return float(np.sqrt(np.median(self.image.variance[~self.image.masked][::7])))

    @property
    def flux(self) -> Array:
        """Their rough fluxes, in the image's unit."""
        return self.noise * self.stars.flux[self._is_real]

    def have_moved(self, other: Self) -> Array:
        """Tell which objects, unlike hot pixels, the other frame lacks on the same pixel."""
        tree = KDTree(other.xy + other.image.origin)
        return tree.query(self.xy + self.image.origin)[0] > _SAME_PIXEL

    def shows(self, xy: Array, affine: Affine) -> Array:
        """Tell which positions ``affine`` carries to usable pixels."""
        return ~affine.look_up(self.image.masked, xy, beyond=True)


def register(
    reference: Starfield, other: Starfield, fwhm: float, guess: Affine | None, target: Array
) -> Affine | None:
    """Return the map from the reference's array to the other's, or `None` if nothing convinces.

    ``fwhm`` is the reference's, roughly. A ``guess`` that the objects bear out, at least around
    the position ``target``, is itself returned. Both frames must be of one band.
    """
    if not (len(reference.xy) and len(other.xy)):
        return None
    found = by_patterns(reference, other, fwhm, guess or Affine.shift())
    if guess is None:
        return found or match_images(reference.image, other.image, fwhm, None)
    if found is None and lines_up(reference, other, fwhm, guess):
        return guess
    found = found or match_images(reference.image, other.image, fwhm, guess)
    return found and _unless_borne_out(reference, other, fwhm, guess, found, target)


def register_across_bands(
    reference: Starfield, other: Starfield, fwhm: float, guess: Affine, target: Array | None
) -> Affine | None:
    """Do as `register`, but by patterns alone: colours make any likeness of the pixels doubtful.

    ``target`` is `None` if no WCS vouches for the ``guess``, which any pattern then replaces.
    """
    if not (len(reference.xy) and len(other.xy)):
        return None
    if found := by_patterns(reference, other, fwhm, guess):
        if target is None:
            return found
        return _unless_borne_out(reference, other, fwhm, guess, found, target)
    found = match_few(*_as_lists(reference, other, fwhm, guess))
    return found and guess.then(found)


def _unless_borne_out(
    reference: Starfield, other: Starfield, fwhm: float, guess: Affine, found: Affine, target: Array
) -> Affine:
    tolerance = fwhm * guess.zoom / 3
    miss = np.linalg.norm(found(reference.xy) - guess(reference.xy), axis=1)
    # Between distorted frames, the stars' map may suit another part of the field.
    moved = reference.xy[reference.have_moved(other)]
    near, tree = moved[np.argsort(np.hypot(*(moved - target).T))[:30]], KDTree(other.xy)
    by_guess, by_stars = (np.sum(tree.query(each(near))[0] < tolerance) for each in (guess, found))
    return guess if np.percentile(miss, 75) < tolerance or by_guess > by_stars + 3 else found


def by_patterns(
    reference: Starfield, other: Starfield, fwhm: float, guess: Affine
) -> Affine | None:
    """Register by the stars' patterns. Of the ``guess``, only the shear must be right."""
    have_moved = reference.have_moved(other), other.have_moved(reference)
    found = match_stars(*_as_lists(reference, other, fwhm, guess), *have_moved)
    return found and guess.then(found)


def _as_lists(
    reference: Starfield, other: Starfield, fwhm: float, guess: Affine
) -> tuple[Array, Array, float]:
    tolerance = np.nanmax([fwhm * guess.zoom, other.stars.stellar_fwhm, 2]) / 3
    return guess(reference.xy) @ [1, 1j], other.xy @ [1, 1j], tolerance


def lines_up(reference: Starfield, other: Starfield, reach: float, affine: Affine) -> bool:
    """Tell whether most of the brightest objects that both could show have a partner."""
    theirs = reference.xy[other.shows(reference.xy, affine)][:20]
    own = affine.inverse()(other.xy[reference.shows(other.xy, affine.inverse())][:20])
    fewer, more = sorted([theirs, own], key=len)
    if not len(fewer):
        return not len(more)
    return bool(np.mean(KDTree(more).query(fewer)[0] < reach) > 0.6)
