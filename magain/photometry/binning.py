"""Light curves, averaged over spans of time."""

from numbers import Real
from typing import Any

import astropy.units as u
import numpy as np
from astropy.table import QTable
from astropy.time import Time, TimeDelta

from magain.exceptions import InputError
from magain.flags import SourceFlag
from magain.photometry.fluxes import flux_flags, magnitudes
from magain.solver.problem import Array

_OUTLIER = 4.0  # standard deviations from a bin's median
_MAD_TO_SIGMA = 1.4826
#: Leaving out the epochs with these flags would bias a faint source's mean.
_FAINT = int(SourceFlag.LOW_SIGNIFICANCE | SourceFlag.NEGATIVE_FLUX)


def bin_light_curves(curves: QTable, width: Any, zero_point: float | None) -> QTable:
    """Do what `MCSResult.binned_light_curves` describes."""
    days, error = _in_days(width), curves["flux_err"].value
    curves = curves[np.isfinite(curves["flux"].value + error) & (error > 0)]
    if not len(curves) or np.any(curves["time"].mask):
        raise InputError(
            "Binning needs measured fluxes, and the time of each. Put MJD-AVG in each frame's meta "
            "before the fit."
        )
    curves["time"] = curves["time"].unmasked.mjd
    curves["bin"] = _bin_numbers(np.asarray(curves["time"]), days)
    curves = _sound(curves.group_by(["id", "bin"]))
    first, count = curves.groups.indices[:-1], np.diff(curves.groups.indices)
    flux, weight = curves["flux"].value, curves["flux_err"].value ** -2
    total = np.add.reduceat(weight, first)

    def mean(values: Any) -> Array:
        return np.add.reduceat(weight * np.asarray(values), first) / total

    spread = mean((flux - mean(flux).repeat(count)) ** 2) / np.where(count > 1, count - 1, np.nan)
    common, unit = curves["flux_err_common"][first], curves["flux"].unit
    # A constant source has one flux, whose error no averaging lessens.
    is_constant = curves["flux_err"][first] == common
    error = np.where(is_constant, common.value, np.sqrt(np.fmax(1 / total, spread)))
    table = QTable({name: curves[name][first] for name in ("id", "name") if name in curves.columns})
    table["time"] = Time(mean(curves["time"]), format="mjd")
    if "bjd_tdb" in curves.columns:
        table["bjd_tdb"] = mean(curves["bjd_tdb"])
    table["flux"], table["flux_err"] = mean(flux) << unit, error << unit
    table["flux_err_common"] = common
    table.update(magnitudes(mean(flux), error, zero_point))
    table["n_frames"], table["scatter"] = count, np.sqrt(spread * count) << unit
    table["flags"] = np.bitwise_or.reduceat(np.asarray(curves["flags"]), first) & ~_FAINT
    table["flags"] |= flux_flags(mean(flux), error)
    return table


def _in_days(width: Any) -> float:
    days = 1.0 if isinstance(width, str) and width == "night" else width
    if isinstance(days, TimeDelta) or (
        isinstance(days, u.Quantity) and days.unit.is_equivalent("d")
    ):
        days = days.to_value(u.day)
    if isinstance(days, bool) or not (isinstance(days, Real) and 0 < float(days) < np.inf):
        raise InputError(
            f"`width` must be 'night', a positive time or a number of days, not {width!r}."
        )
    return float(days)


def _bin_numbers(mjd: Array, days: float) -> Array:
    """Lay the bins' edges in the widest gap of the folded times: for a day, that is daytime."""
    phase = np.round((mjd - mjd.min()) / days, 5)
    folded = np.unique(phase % 1)
    gaps = np.diff(folded, prepend=folded[-1] - 1)
    widest = np.argmax(gaps > 0.99 * gaps.max())
    return np.floor(phase - folded[widest] + gaps[widest] / 2)


def _sound(curves: QTable) -> QTable:
    """Leave out of each group its flagged rows, unless it has no others, and then its outliers."""
    flagged = np.asarray(curves["flags"]) & ~_FAINT != 0
    edges = curves.groups.indices
    only_flagged = np.logical_and.reduceat(flagged, edges[:-1]).repeat(np.diff(edges))
    curves = curves[~flagged | only_flagged].group_by(["id", "bin"])
    first, count = curves.groups.indices[:-1], np.diff(curves.groups.indices)

    def median(values: Array) -> Array:
        ranked = values[np.lexsort((values, first.repeat(count)))]
        return (ranked[first + (count - 1) // 2] + ranked[first + count // 2]).repeat(count) / 2

    away = abs(curves["flux"].value - median(curves["flux"].value))
    sigma = np.maximum(curves["flux_err"].value, _MAD_TO_SIGMA * median(away))
    return curves[away <= _OUTLIER * sigma].group_by(["id", "bin"])
