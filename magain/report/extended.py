"""The table of the objects that the search judged extended."""

import astropy.units as u
import numpy as np
from astropy.table import QTable

from magain.inputs.frame import Image
from magain.photometry.fluxes import magnitudes
from magain.solver.problem import GALAXY_COLUMNS, Solution

_DESCRIPTIONS = {
    "id": "Row number, from 1",
    "x": "Column of the whole frame, 0-based",
    "y": "Row of the whole frame, 0-based",
    "flux": "Total flux of the Sersic profile",
    "flux_err": "Standard error of flux",
    "radius": "Half-light radius along the major axis, in pixels",
    "axis_ratio": "Minor over major axis, in pixels",
    "angle": "Major axis, from x towards y",
    "sersic_index": "1 for a disc, 4 for an elliptical galaxy",
    "mag": "Magnitude, as in the catalogue",
    "mag_err": "Standard error of mag, to first order",
    "ra": "Right ascension, ICRS",
    "dec": "Declination, ICRS",
    "sky_radius": "Half-light radius along the major axis",
    "position_angle": "Major axis, from north towards east",
}


def build_extended(
    solution: Solution, image: Image, zero_point: float | None, ranked_by: Solution
) -> QTable:
    """Return a row for each object, the brightest in the band ``ranked_by`` first."""
    rows = solution.galaxies[np.argsort(-ranked_by.galaxies[:, GALAXY_COLUMNS.index("flux")])]
    columns = {"id": np.arange(1, len(rows) + 1), **dict(zip(GALAXY_COLUMNS, rows.T, strict=True))}
    positions, angle = np.column_stack([columns["x"], columns["y"]]), columns["angle"]
    flux, error = image.flux_per_value(positions) * [columns["flux"], columns["flux_err"]]
    columns["x"], columns["y"] = (positions + image.origin).T
    columns["flux"], columns["flux_err"] = flux << image.units.flux, error << image.units.flux
    columns["angle"] = np.degrees(angle) << u.deg
    columns |= magnitudes(flux, error, zero_point)
    if image.sky is not None:
        patches = image.sky.patches(positions)
        major = columns["radius"] * [np.cos(angle), np.sin(angle)]
        east, north = np.einsum("nij,jn->in", patches.jacobian, major)
        columns |= {
            "ra": patches.ra << u.deg,
            "dec": patches.dec << u.deg,
            "sky_radius": (np.hypot(east, north) * u.deg).to(u.arcsec),
            "position_angle": np.degrees(np.arctan2(east, north)) % 180 << u.deg,
        }
    return QTable(columns, descriptions=[_DESCRIPTIONS[name] for name in columns])
