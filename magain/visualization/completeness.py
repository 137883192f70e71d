"""The summary of an artificial-star test."""

import numpy as np
from astropy.table import Column, QTable

from magain.photometry.fluxes import magnitudes
from magain.solver.problem import Array

_LEAST_FOUND = 5  # fewer tell nothing of a scatter
_DESCRIPTIONS = {
    "added": "The number of stars of this flux",
    "completeness": "The share that was found",
    "completeness_err": "Its standard error, which stays above 0 where all or none were found",
    "bias": "The median of flux_fit / flux - 1",
    "bias_err": "Its standard error",
    "scatter_over_error": "The robust scatter of (flux_fit - flux) / flux_err",
}


def by_flux(stars: QTable) -> QTable:
    """Return a row for each flux that was added, from the faintest."""
    groups = stars.group_by("flux").groups
    summary = QTable(rows=list(map(_statistics, groups)), names=list(_DESCRIPTIONS))
    for name, description in _DESCRIPTIONS.items():
        summary[name].info.description = description
        summary[name].info.format = "d" if name == "added" else ".3f"
    summary.add_column(groups.keys["flux"], 0, "flux")
    summary["flux"].info.format = ".4g"
    if "zero_point" in stars.meta:
        mag = magnitudes(summary["flux"].value, np.zeros(1), stars.meta["zero_point"])["mag"]
        summary.add_column(Column(np.asarray(mag), "mag", format=".2f"), 1)
    summary.meta = stars.meta
    return summary


def _statistics(stars: QTable) -> tuple[float, ...]:
    added, found = len(stars), stars[stars["found"]]
    share = (len(found) + 1) / (added + 2)
    counts = added, len(found) / added, np.sqrt(share * (1 - share) / added)
    if len(found) < _LEAST_FOUND:
        return *counts, np.nan, np.nan, np.nan
    flux, fitted, error = (found[name].value for name in ("flux", "flux_fit", "flux_err"))
    offsets = fitted / flux - 1
    bias_error = np.sqrt(np.pi / 2 / len(found)) * _scatter(offsets)
    return *counts, np.median(offsets), bias_error, _scatter((fitted - flux) / error)


def _scatter(values: Array) -> float:
    # The default method would give three quarters of the scatter for five stars.
    return float(np.ptp(np.percentile(values, [15.87, 84.13], method="median_unbiased")) / 2)
