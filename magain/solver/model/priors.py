"""What is believed before the data are seen, with every price in one table.

A price is in minus twice the log evidence, like chi-square. Each buys a piece of the model, which
stays if it lowers the objective by more.
"""

import numpy as np

from magain.solver.model.galaxy import LOG_INDICES
from magain.solver.problem import Array

# A point source at the threshold just pays its price, ``threshold**2``. A brighter one is rarer and
# pins its unknowns down more: this much is added for each e-fold of signal to noise.
BRIGHTER = 6.0
#: Within this many FWHM, a crowd has more than so many clear stars.
CROWD_RADIUS, CROWD = 9.0, 8
#: A point that is a small part of a bump or a ridge may be a knot of an arc or a speckle of a
#: bright star. Unless it is in a crowd, it costs up to this much more.
KNOT = 50.0
#: A galaxy costs this much more than a point, and so much again for each e-fold of its signal and
#: of the number of stars around it.
GALAXY, BRIGHTER_GALAXY, AMONG_STARS = 6.0, 3.0, 3.0
#: A galaxy of less than this radius, in FWHM, is likelier a star on a ridge or a close pair. It
#: costs up to this much more, but a source that is kept only for that is a close call.
COMPACT_RADIUS, COMPACT = 0.4, 30.0
#: A point within so many FWHM of a galaxy's middle costs this much more, since a core that the
#: profile lacks looks like one. At 25, true nuclei are lost.
MIDDLE, NUCLEUS = 0.6, 15.0
#: A source's flux in each band beyond the first, and more for each e-fold of its signal.
NEXT_FLUX, BRIGHTER_FLUX = 1.5, 2.0
#: A pixel that is hot, dead or hit, and one more beside it; and the usual share of such pixels.
DEFECT, NEXT_DEFECT, USUAL_DEFECTS = 22.0, 9.0, 1e-4
#: A frame's freedom: a turn, a stretch, a level of the PSF's correction, a kind of noise.
FREEDOM = 9.0
#: A PSF rarely varies within this many FWHM: that freedom costs twice as much on such a frame.
EVEN_FIELD = 50.0
#: For the square of a change in log lambda within one window.
ROUGHER = 1.0
#: For each degree of freedom of a background of ridges: their directions fit the noise too.
DIRECTION = 0.8
#: For editing a place that has been edited twice, and more each time.
ONCE_MORE = 4.0
#: For taking the shape of a frame's one star for a blend. Real PSFs are odder than their prior.
BLEND = 60.0
#: For each galaxy that takes the place of a given PSF's errors, likewise.
HOSTED = 40.0
#: For taking a band's given PSF to be 15% too narrow, rather than the light to be extended.
FAR_WIDER = 120.0
#: Sources that cost this much more than the first search's only mend a wrong PSF.
SWARM = 500.0
#: Two searches of one real image end about so far apart, so a fit that loses by this may be right.
LUCK = 60.0
#: An explanation that loses by less is a close call.
CLOSE_CALL = 5.0
#: A pair that lowers the objective by this much, and yet is not worth its price, is a close call.
UNRESOLVED = 19.0

#: The widths of priors. Positions are in FWHM: a given one, and the offset that all those share.
GIVEN_POSITION, OFFSET = 0.5, 3.0
#: Of a measured PSF: its stretch, the shares of its Moffat profiles, and its correction's levels.
MEASURED_STRETCH, MEASURED_WINGS, MEASURED_CORRECTION = 0.05, np.array([0.6, 0.3, 0.12]), 0.04
#: Of the stretch from the first look at the stars to the start of a measured PSF.
FIRST_STRETCH = 0.3
#: Of the correction's sums that are held at zero; see `PSFs.gauge`.
GAUGE = 3e-4
#: A galaxy's half-light radius in FWHM, its shear and its Sersic index: usual values and ranges.
_GALAXY_SHAPE, _GALAXY_WIDTHS = np.array([0.0, 0.0, 0.0, 0.3]), np.array([1.5, 0.6, 0.6, 0.7])
LEAST_RADIUS, MOST_SHEAR, MOST_OWN_STRETCH = 0.12, 3.0, 0.25


def of_shapes(is_galaxy: Array, width: Array | float, fwhm: float) -> tuple[Array, Array]:
    """Give the mean and the precision of shapes; ``width`` is that of a star's own stretch."""
    kind, own = is_galaxy[:, None], np.maximum(np.reshape(width, (-1, 1)), 1e-6)
    mean = kind * (_GALAXY_SHAPE + np.array([np.log(fwhm), 0, 0, 0]))
    return mean, np.where(kind, _GALAXY_WIDTHS, own) ** -2.0


def shape_bounds(is_galaxy: Array, fwhm: float, side: float) -> tuple[Array, Array]:
    """Give the least and the greatest shapes on a frame with this longer side."""
    low = np.log(LEAST_RADIUS * fwhm), -MOST_SHEAR, -MOST_SHEAR, LOG_INDICES[0]
    high = np.log(side / 2), MOST_SHEAR, MOST_SHEAR, LOG_INDICES[-1]
    own = np.array([1, 1, 1, 0]) * MOST_OWN_STRETCH
    return np.where(is_galaxy[:, None], low, -own), np.where(is_galaxy[:, None], high, own)


def price(
    signal: Array,
    is_galaxy: Array | bool,
    threshold: float,
    bands: int,
    stars: Array | float = 0.0,
    relief: Array | float = 0.0,
) -> Array:
    """Give the price of sources with so many clear ``stars`` within `CROWD_RADIUS`.

    ``relief`` is the height of all light there above its surroundings, in the terms of ``signal``.
    """
    brighter = np.log(np.maximum(signal / threshold, 1))
    not_own = np.maximum(1 - signal / (relief + 1e-30), 0)
    star = BRIGHTER * brighter + KNOT * not_own**2 / (1 + (stars / CROWD) ** 4)
    galaxy = (
        GALAXY
        + (BRIGHTER + BRIGHTER_GALAXY) * brighter
        + AMONG_STARS * np.log(np.maximum(stars, 1.0))
    )
    colours = (bands - 1) * (NEXT_FLUX + BRIGHTER_FLUX * brighter)
    return threshold**2 + colours + np.where(is_galaxy, galaxy, star)


def compact_price(log_radius: Array, fwhm: float) -> Array:
    """Give what galaxies cost for being small."""
    return COMPACT * np.clip(1.5 * (np.log(COMPACT_RADIUS * fwhm) - log_radius), 0, 1)


def defect_price(gain: float, is_first: bool, crowding: float) -> float:
    """Give the price of leaving out a pixel whose squared residual is ``gain``."""
    price = DEFECT - 2 * np.log(crowding) if is_first else NEXT_DEFECT
    return float(price + np.log(max(gain / DEFECT, 1)))
