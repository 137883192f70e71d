"""The comparison stars: their table, the zero point that they set, and one of them as a check."""

import astropy.units as u
import numpy as np
from astropy.stats import mad_std
from astropy.table import QTable

from magain.calibration.flux_scale import solve_scales
from magain.inputs.job import Campaign

_DESCRIPTIONS = {
    "id": "Row number, from 1",
    "name": "The name or id given with the star",
    "x": "Column of the whole reference frame, 0-based",
    "y": "Row of the whole reference frame, 0-based",
    "flux": "Mean flux, corrected for the frames' flux scales",
    "mag": "Magnitude, as given",
    "scatter": "Relative standard deviation of the flux from frame to frame",
    "weight": "Share in the flux scales",
    "status": "Whether the star was used, or why not",
}


def build_comparison(campaign: Campaign) -> QTable | None:
    """Return a row for each comparison star, if there are any."""
    if (stars := campaign.comparison) is None:
        return None
    image, used = campaign.observations[0].grid, [each.index for each in campaign.observations]
    flux = stars.flux[used] / [[each.scale] for each in campaign.observations]
    variance = stars.relative_error[used] ** 2 + [[o.scale_error**2] for o in campaign.observations]
    mean = np.ma.average(np.ma.masked_invalid(flux), 0, 1 / np.ma.masked_invalid(variance))
    columns = {
        "id": np.arange(1, len(stars.xy) + 1),
        "name": stars.names,
        "x": stars.xy[:, 0],
        "y": stars.xy[:, 1],
        "flux": np.ma.filled(mean, np.nan) * image.flux_per_value(stars.xy - image.origin)
        << image.units.flux,
        "mag": None if stars.mag is None else stars.mag << u.mag,
        "scatter": stars.scatter,
        "weight": stars.weight,
        "status": np.asarray(stars.status, str),
    }
    columns = {name: values for name, values in columns.items() if values is not None}
    return QTable(columns, descriptions=[_DESCRIPTIONS[name] for name in columns])


def measure_zero_point(comparison: QTable | None) -> tuple[float | None, tuple[str, ...]]:
    """Return the zero point that the stars' magnitudes set, if they have any, and a note."""
    if comparison is None or "mag" not in comparison.colnames:
        return None, ()
    each = comparison["mag"].value + 2.5 * np.log10(comparison["flux"].value)
    if not len(each := each[np.isfinite(each) & (comparison["weight"] > 0)]):
        return None, ("No comparison star with a magnitude was measured.",)
    note = f"The zero point is {np.median(each):.3f}, the median for the comparison stars"
    note += (
        f" ({len(each)}, which scatter by {mad_std(each):.3f} mag)." if len(each) > 1 else " (1)."
    )
    return float(np.median(each)), (note,)


def add_check_star(frames: QTable, campaign: Campaign, comparison: QTable, like: float) -> None:
    """Measure one star against the others: of the weightier half, that nearest a flux ``like``."""
    stars, counted = campaign.comparison, np.asarray(comparison["weight"]) > 0
    if stars is None or counted.sum() < 2:
        return
    rows = np.flatnonzero(stars.weight >= np.median(stars.weight[counted]))
    star = rows[np.argmin(abs(comparison["flux"].value[rows] - like))]
    own = campaign.indices
    others, errors = stars.flux[own], stars.relative_error[own]
    others[:, star] = others[~np.asarray(frames["used"])] = np.nan
    others[:, ~counted] = np.nan
    scales = solve_scales(others, errors, own.index(campaign.series.reference))
    if np.isfinite(flux := stars.flux[own, star] / scales.scale).sum() > 1:
        frames["check"] = flux / np.nanmedian(flux)
        frames["check_err"] = np.hypot(errors[:, star], scales.error)
        frames["check"].info.description = "The check star's flux over its median"
        frames["check_err"].info.description = "Standard error of check"
        frames.meta["check_star"] = int(star) + 1
