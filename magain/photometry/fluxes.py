"""What follows from a flux and its error: flags, and a magnitude."""

import astropy.units as u
import numpy as np

from magain.flags import SourceFlag
from magain.solver.problem import Array

_MIN_SNR = 3.0


def flux_flags(flux: Array, error: Array) -> Array:
    """Return the flags that fluxes earn, in an array of any shape."""
    return (
        int(SourceFlag.NEGATIVE_FLUX) * (flux <= 0)
        | int(SourceFlag.NO_COVARIANCE) * ~np.isfinite(error)
        | int(SourceFlag.LOW_SIGNIFICANCE) * ~(flux >= _MIN_SNR * error)
    )


def magnitudes(flux: Array, error: Array, zero_point: float | None) -> dict[str, Array]:
    """Return the columns ``mag`` and ``mag_err``, if there is a zero point."""
    if zero_point is None:
        return {}
    flux = np.where(flux > 0, flux, np.nan)
    return {
        "mag": zero_point - 2.5 * np.log10(flux) << u.mag,
        "mag_err": 2.5 / np.log(10) * error / flux << u.mag,
    }
