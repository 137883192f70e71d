"""The unknowns that each frame has for itself, as the columns of one array."""

import numpy as np

from magain.solver.numerics.lattice import SIDE

#: The scales of the PSF's correction.
LEVELS = 3
_COUNTS = 2, 1, 1, 2, 2, 3, 6, 9, 3, LEVELS * SIDE**2
COUNT = sum(_COUNTS)
(
    SHIFT,  # from the given registration, in pixels
    SKY,  # the level by which it differs from the first frame of its band
    SCALE,  # the log of its transparency
    TURN,  # its turn and zoom, in pixels at its edge
    TILT,  # the sky's rise to its edges
    STRETCH,  # of the PSF: in x, in y, and its shear
    LINEAR,  # the stretch's terms across the field
    QUADRATIC,
    WINGS,  # of a measured PSF: the shares of three Moffat profiles
    CORRECTION,  # the coefficients of the PSF's correction, level by level
) = np.split(np.arange(COUNT), np.cumsum(_COUNTS)[:-1])
#: The stretch for each of the terms 1, u, v, u², uv and v² of the place in the field.
STRETCH_TERMS = np.r_[STRETCH, LINEAR, QUADRATIC]
#: The derivative by each parameter before the correction is an image of the whole frame.
WHOLE = int(CORRECTION[0])
