"""The figure of an artificial-star test."""

from astropy.table import QTable
from matplotlib.figure import Figure

from magain.visualization.plots.canvas import LITERAL


def plot_completeness(summary: QTable) -> Figure:
    """Draw the completeness, the bias and the scatter against the magnitude, or else the flux."""
    figure = Figure((7.0, 7.5), layout="constrained")
    top, middle, bottom = axes = figure.subplots(3, sharex=True)
    flux, has_mag = summary["flux"], "mag" in summary.colnames
    x = summary["mag"] if has_mag else flux.value
    top.errorbar(x, summary["completeness"], summary["completeness_err"], fmt="o-")
    top.set(ylabel="Completeness", ylim=(-0.04, 1.04))
    top.set_title(f"{summary['added'].sum()} artificial stars", loc="left", size="medium")
    middle.errorbar(x, 100 * summary["bias"], 100 * summary["bias_err"], fmt="o-")
    middle.set_ylabel("Median flux bias (%)")
    bottom.plot(x, summary["scatter_over_error"], "o-")
    bottom.set(ylabel="Scatter / stated error", xscale="linear" if has_mag else "log")
    label = f"Flux ({flux.unit})" if str(flux.unit) else "Flux"
    bottom.set_xlabel("Magnitude" if has_mag else label, **LITERAL)
    for ax, level in zip(axes, (0.5, 0, 1), strict=True):
        ax.axhline(level, color="0.6", linewidth=0.8, zorder=0)
    bottom.set_ylim(0, 1.1 * bottom.get_ylim()[1])
    return figure
