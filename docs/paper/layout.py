"""Panels above a table of scores, which is how each experiment is shown."""

import matplotlib.pyplot as plt
import numpy as np
from astropy.visualization import AsinhStretch, ImageNormalize

_WIDTH, _ROW_HEIGHT = 8.0, 0.26  # inches


def panels(count, scores):
    """Return ``count`` axes above the table ``scores``, whose first row is its heading."""
    heights = [_WIDTH / count + 0.4, _ROW_HEIGHT * len(scores)]
    figure = plt.figure(figsize=(_WIDTH, sum(heights) + 0.15), layout="constrained")
    above, below = figure.subfigures(2, 1, height_ratios=heights)
    axes = below.add_axes((0.01, 0.03, 0.98, 0.94))
    axes.set_axis_off()
    widths = [max(map(len, column)) + 3 for column in zip(*scores, strict=True)]
    table = axes.table(scores, colWidths=widths, cellLoc="center", bbox=(0, 0, 1, 1))
    table.auto_set_font_size(False)
    for (row, column), cell in table.get_celld().items():
        cell.set(edgecolor="0.8", facecolor="0.93" if row == 0 else "white")
        cell.set_text_props(fontsize=9, weight="bold" if row == 0 else "normal")
        if column == 0:
            cell.set_text_props(horizontalalignment="left")
            cell.PAD = 0.02
    return above.subplots(1, count)


def median_and_range(values, style, unit=""):
    """Sum up a score over several simulations."""
    low, median, high = (format(each, style) for each in np.percentile(values, [0, 50, 100]))
    return f"{median}{unit} ({low}–{high})"


def show(axes, image, title, low, high, size=None):
    """Show an image in counts per pixel of a frame ``size`` pixels a side, on those pixels."""
    size = size or len(image)
    norm = ImageNormalize(vmin=low, vmax=high, stretch=AsinhStretch(0.03))
    _image(axes, image * (len(image) / size) ** 2, title, size, cmap="magma", norm=norm)


def show_sigmas(axes, image, title, limit=5):
    """Show a difference in standard deviations: red is positive and blue negative."""
    _image(axes, image, f"{title}, ±{limit}σ", len(image), cmap="RdBu_r", vmin=-limit, vmax=limit)


def _image(axes, image, title, size, **style):
    extent = (-0.5, size - 0.5) * 2
    axes.imshow(image, origin="lower", extent=extent, interpolation="nearest", **style)
    axes.set(xticks=[], yticks=[])
    axes.set_title(title, fontsize=9)
