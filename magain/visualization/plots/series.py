"""The figure by which a run of many frames is judged."""

import numpy as np
from astropy.table import QTable
from matplotlib.figure import Figure

from magain._records import ResultRecord
from magain.flags import SourceFlag
from magain.visualization.plots.canvas import LITERAL, blank_figure, source_label
from magain.visualization.plots.light_curves import by_interest, draw_curve, epochs

SERIES_SIZE = (9.0, 10.0)
_MOST_TARGETS = 3


def plot_series(result: ResultRecord, figure: Figure | None) -> Figure:
    """Draw what `MCSResult.plot_series` describes."""
    curves, frames = result._required("light_curves"), result.frames
    assert frames is not None
    undated = np.broadcast_to(frames["time"].mask, len(frames))
    if not undated[frames["used"]].any():
        frames = frames[~undated]  # a skipped frame may have no place in time
    curves = curves[np.isin(curves["frame"], frames["frame"])]
    ranked = _ranked(curves)
    targets, has_check = ranked[:_MOST_TARGETS], "check" in frames.colnames
    heights = [3] * (len(targets) + has_check) + [2, 2]
    figure = blank_figure(figure, SERIES_SIZE)
    axes = figure.subplots(len(heights), sharex=True, height_ratios=heights)
    when, used = epochs(axes[-1], frames), np.asarray(frames["used"])

    for ax, number in zip(axes, targets, strict=False):
        rows = curves[curves["id"] == number]
        draw_curve(ax, when, rows["flux"].value, rows["flux_err"].value, rows["flags"] != 0)
        source = result.catalog[result.catalog["id"] == number]
        label = source_label(source["name"].tolist()[0] if "name" in rows.columns else None, number)
        place = f"({source['x_fit'][0]:.1f}, {source['y_fit'][0]:.1f})"
        ax.set_title(f"Source {label} at {place}", loc="left", size="medium", **LITERAL)
        ax.set_ylabel(f"Flux ({unit})" if (unit := str(rows["flux"].unit)) else "Flux", **LITERAL)
    if has_check:
        ax, check, error = axes[-3], np.asarray(frames["check"]), np.asarray(frames["check_err"])
        ax.errorbar(when, check, error, fmt="o", color="C2", markersize=4, elinewidth=0.8)
        scatter, usual = np.nanstd(check, ddof=1), np.median(error[np.isfinite(check)])
        title = f"Check star (comparison {frames.meta['check_star']}): "
        title += f"scatter {scatter:.2%}, median error {usual:.2%}"
        ax.set_title(title, loc="left", size="medium")
        ax.set_ylabel("Relative flux")
    conditions = {"fwhm": "FWHM (px)", "flux_scale": "Transparency"}
    for ax, (name, label) in zip(axes[-2:], conditions.items(), strict=True):
        ax.plot(when, frames[name], "o", color="0.3", markersize=3)
        ax.set_ylabel(label)
    for ax in axes:
        ax.vlines(when[~used], 0, 1, "C3", ":", transform=ax.get_xaxis_transform())
    key = f"{len(targets)} of {len(ranked)} sources. Hollow: flagged. Dotted: a skipped frame."
    axes[0].set_title(key, loc="right", size="small")
    figure.align_ylabels()
    return figure


def _ranked(curves: QTable) -> list[int]:
    """Order the sources in the fitted area so that no flagged epoch passes for a variation."""
    outside = curves["flags"] & int(SourceFlag.OUTSIDE_IMAGE) != 0
    curves = curves[np.isfinite(curves["flux"].value) & (~outside | outside.all())]
    curves["flux_err"][curves["flags"] != 0] = np.inf
    return by_interest(curves)
