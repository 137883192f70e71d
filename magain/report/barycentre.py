"""When the light of a source passed the barycentre of the solar system."""

import astropy.units as u
import numpy as np
from astropy.constants import c
from astropy.coordinates import get_body_barycentric, spherical_to_cartesian
from astropy.time import Time

from magain.inputs.meta import bundled_time_tables
from magain.solver.problem import Array


def barycentric_dates(times: Time, sites: Array, ra: u.Quantity, dec: u.Quantity) -> Array:
    """Return the BJD in TDB for ``(sources, frames)``; ``sites`` are geocentric, in metres."""
    with bundled_time_tables():
        tdb = times.unmasked.tdb
        earth = get_body_barycentric("earth", tdb, ephemeris="builtin").xyz.to_value(u.m)
    # The Earth's rotation angle needs no table, and is all that matters down to 0.2 ms.
    turns = 0.7790572732640 + 1.00273781191135448 * (times.unmasked.mjd - 51544.5)
    turned = (sites[:, 0] + 1j * sites[:, 1]) * np.exp(2j * np.pi * turns)
    observer = earth + np.array([turned.real, turned.imag, sites[:, 2]])
    towards = np.column_stack([each.value for each in spherical_to_cartesian(1, dec, ra)])
    return np.where(times.mask, np.nan, tdb.jd + towards @ observer / c.to_value(u.m / u.day))
