"""Fluxes against time."""

from typing import Any

import numpy as np
from astropy.table import QTable
from matplotlib.axes import Axes
from matplotlib.container import Container
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from magain._records import ResultRecord
from magain.solver.problem import Array
from magain.visualization.plots.canvas import LITERAL, given_or_new_axes, source_label

_SIZE = (9.0, 5.0)
_BAND_HEIGHT = 3.0  # inches, which a full legend needs
_MOST_CURVES = 10  # as many as there are default colours
_LINEAR_RANGE = 30


def plot_light_curves(curves: QTable, ids: list[int] | None, ax: Axes | None) -> Axes:
    """Draw what `MCSResult.plot_light_curves` describes."""
    ax = given_or_new_axes(ax, _SIZE)
    curves = curves[np.isfinite(np.asarray(curves["flux"]))]
    ranked = by_interest(curves) if ids is None else ids
    shown = ranked[:_MOST_CURVES] if ids is None else ids
    curves = curves[np.isin(curves["id"], shown)]
    when = epochs(ax, curves)
    flux, error = np.asarray(curves["flux"]), np.asarray(curves["flux_err"])
    flagged = np.asarray(curves["flags"]) != 0
    names = curves["name"].tolist() if "name" in curves.colnames else [None] * len(curves)

    handles, texts, levels = [], [], []
    for number in shown:
        rows = np.flatnonzero(curves["id"] == number)
        if not rows.size:
            continue
        rows = rows[np.argsort(when[rows], kind="stable")]
        handles.append(draw_curve(ax, when[rows], flux[rows], error[rows], flagged[rows]))
        texts.append(source_label(names[rows[0]], number))
        levels.append(np.median(flux[rows]))

    if levels and flux.min() > 0 and max(levels) > _LINEAR_RANGE * min(levels):
        ax.set_yscale("log")
    unit = str(curves["flux"].unit or "")
    ax.set_ylabel(f"Flux ({unit})" if unit else "Flux", **LITERAL)
    if handles:
        title = f"{len(shown)} of {len(ranked)}" if len(shown) < len(ranked) else None
        # The names go in afterwards, since a legend drops those that start with an underscore.
        legend = ax.legend(
            handles, ["."] * len(handles), title=title, loc="upper left", bbox_to_anchor=(1, 1)
        )
        for entry, text in zip(legend.get_texts(), texts, strict=True):
            entry.set(text=text, **LITERAL)
    return ax


def plot_each_band(result: ResultRecord) -> Figure:
    """Draw the light curves on a new figure, with a panel for each band."""
    bands: dict[str, Any] = result.bands or {"": result}
    width, height = _SIZE
    figure = Figure((width, max(height, _BAND_HEIGHT * len(bands))), layout="constrained")
    for row, (label, band) in enumerate(bands.items(), 1):
        ax = figure.add_subplot(len(bands), 1, row)
        plot_light_curves(band._required("light_curves"), None, ax)
        ax.set_title(label and f"Band {label}", loc="left", size="medium", **LITERAL)
    return figure


def draw_curve(ax: Axes, when: Array, flux: Array, error: Array, flagged: Array) -> Container:
    """Draw points with their error bars, and the flagged ones hollow."""
    bars = np.where(np.isfinite(error), error, np.nan)
    curve = ax.errorbar(when, flux, bars, fmt="o", markersize=4, elinewidth=0.8)
    if flagged.any():
        colour = curve.lines[0].get_color()
        ax.plot(when[flagged], flux[flagged], "o", ms=4, color=colour, mfc="white", zorder=3)
    return curve


def by_interest(curves: QTable) -> list[int]:
    """Return the ids: sources that vary by over three sigma rms first, then the brightest."""
    ids, source, count = np.unique(curves["id"].value, return_inverse=True, return_counts=True)
    flux, error = np.asarray(curves["flux"]), np.asarray(curves["flux_err"])
    mean = np.bincount(source, flux) / count
    pull = (flux - mean[source]) / np.where(error > 0, error, np.inf)
    steady = np.bincount(source, pull**2) <= 9 * count
    return [int(number) for number in ids[np.lexsort((-mean, steady))]]


def epochs(ax: Axes, curves: QTable) -> Array:
    """Return each row's place on the x axis, and label the axis."""
    time = curves["time"]
    if len(curves) and not np.any(time.mask):
        ax.set_xlabel(f"MJD ({time.scale.upper()})")
        ax.ticklabel_format(axis="x", useOffset=False)
        return np.asarray(time.unmasked.mjd)
    ax.set_xlabel("Frame")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    return np.asarray(curves["frame"])
