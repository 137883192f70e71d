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
#: Sources of each kind in a square FWHM of a sparse field. Where there are more, they cost less.
USUAL_DENSITY = 0.005
#: A galaxy costs this much more than a point, and so much again for each e-fold.
GALAXY, BRIGHTER_GALAXY = 6.0, 3.0
#: Each flux of a source beyond its first.
NEXT_FLUX = 1.5
#: A pixel that is hot, dead or hit, and one more beside it; and the usual share of such pixels.
DEFECT, NEXT_DEFECT, USUAL_DEFECTS = 22.0, 9.0, 1e-4
#: A kind of freedom for a frame: a turn, a stretch, a level of the PSF's correction, a kind of noise.
FREEDOM = 9.0
#: For the square of a change in log lambda within one window.
ROUGHER = 1.0
#: An explanation that loses by less is a close call.
CLOSE_CALL = 5.0
#: A pair that lowers the objective by this much, and yet is not worth its price, is a close call.
UNRESOLVED = 14.0

#: The widths of priors. Positions are in FWHM: a given one, and the offset that all those share.
GIVEN_POSITION, OFFSET = 0.5, 3.0
#: Of a measured PSF: its stretch, the shares of its Moffat profiles, and its correction's levels.
MEASURED_STRETCH, MEASURED_WINGS, MEASURED_CORRECTION = 0.3, np.array([0.6, 0.3, 0.12]), 0.04
#: Of the correction's sums that are held at zero; see `PSFs.gauge`.
GAUGE = 3e-4
#: A galaxy's half-light radius in FWHM, its shear and its Sersic index: usual values and ranges.
_GALAXY_SHAPE, _GALAXY_WIDTHS = np.array([0.0, 0.0, 0.0, 0.3]), np.array([1.5, 0.6, 0.6, 0.7])
LEAST_RADIUS, MOST_SHEAR, MOST_OWN_STRETCH = 0.12, 3.0, 0.25


def of_shapes(is_galaxy: Array, width: Array | float, fwhm: float) -> tuple[Array, Array]:
    """Give the mean and the precision of shapes; ``width`` is that of a star's own stretch."""
    kind, own = is_galaxy[:, None], np.maximum(np.reshape(width, (-1, 1)), 1e-6)
    mean = kind * (_GALAXY_SHAPE + [np.log(fwhm), 0, 0, 0])
    return mean, np.where(kind, _GALAXY_WIDTHS, own) ** -2.0


def shape_bounds(is_galaxy: Array, fwhm: float, side: float) -> tuple[Array, Array]:
    """Give the least and the greatest shapes on a frame with this longer side."""
    low = np.log(LEAST_RADIUS * fwhm), -MOST_SHEAR, -MOST_SHEAR, LOG_INDICES[0]
    high = np.log(side / 2), MOST_SHEAR, MOST_SHEAR, LOG_INDICES[-1]
    own = np.array([1, 1, 1, 0]) * MOST_OWN_STRETCH
    return np.where(is_galaxy[:, None], low, -own), np.where(is_galaxy[:, None], high, own)


def price(signal: Array, is_galaxy: Array, crowding: Array | float, threshold: float) -> Array:
    """Give the price of sources; ``crowding`` is the density of stars over the usual one."""
    brighter = np.log(np.maximum(signal / threshold, 1))
    star = np.maximum(
        BRIGHTER * brighter - 2 * np.log(crowding), -0.2 * threshold**2 * (1 - 1 / crowding)
    )
    galaxy = GALAXY + (BRIGHTER + BRIGHTER_GALAXY) * brighter + 2 * np.log(crowding)
    return threshold**2 + np.where(is_galaxy, galaxy, star)


def defect_price(gain: float, is_first: bool, crowding: float) -> float:
    """Give the price of leaving out a pixel whose squared residual is ``gain``."""
    price = DEFECT - 2 * np.log(crowding) if is_first else NEXT_DEFECT
    return float(price + np.log(max(gain / DEFECT, 1)))
