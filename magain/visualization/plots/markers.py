"""A result's sources and extended objects, marked on an image."""

import numpy as np
from astropy.table import QTable
from matplotlib.axes import Axes
from matplotlib.patches import Ellipse
from matplotlib.transforms import Bbox

from magain.visualization.plots.canvas import LITERAL, source_label
from magain.visualization.plots.compass import OUTLINE

_MOST_MARKERS = 100
_CLEAN, _FLAGGED, _EXTENDED = "cyan", "lime", "deepskyblue"
# A label's size, as a fraction of the panel's longer side.
_LETTER_WIDTH, _LINE_HEIGHT, _GAP = 0.022, 0.045, 0.015
_CORNERS = np.array([(1, 1), (-1, 1), (1, -1), (-1, -1)])


def mark_sources(ax: Axes, catalog: QTable, labels: int) -> int:
    """Mark the brightest sources in view, label up to ``labels``, and count those left unmarked."""
    x, y = np.asarray(catalog["x_fit"]), np.asarray(catalog["y_fit"])
    (left, right), (bottom, top) = ax.get_xlim(), ax.get_ylim()
    rows = np.argsort(-np.asarray(catalog["flux_fit"]), kind="stable")
    in_view = rows[((left <= x) & (x <= right) & (bottom <= y) & (y <= top))[rows]]
    rows = in_view[: max(_MOST_MARKERS, labels)]
    flagged = np.asarray(catalog["flags"])[rows] != 0
    size = np.clip(2500 / max(len(rows), 1), 20, 110)
    for chosen, marker, colour in (rows[~flagged], "o", _CLEAN), (rows[flagged], "s", _FLAGGED):
        ax.scatter(x[chosen], y[chosen], size, marker=marker, fc="none", ec=colour, linewidths=0.6)
    _label(ax, catalog[rows], labels)
    return len(in_view) - len(rows)


def mark_extended(ax: Axes, extended: QTable) -> None:
    """Outline the brightest extended objects at twice their half-light radii, clear of the core."""
    for row in extended[:_MOST_MARKERS]:
        width, angle = 4 * row["radius"], row["angle"].to_value("deg")
        ellipse = Ellipse((row["x"], row["y"]), width, width * row["axis_ratio"], angle=angle)
        ellipse.set(fc="none", ec=_EXTENDED, ls="--", lw=0.7, in_layout=False)
        ax.add_artist(ellipse)


def _label(ax: Axes, catalog: QTable, most: int) -> None:
    """Put each label at the first corner of its source where it is in view and covers no other.

    Corners that cover fewer markers come first.
    """
    (left, right), (bottom, top) = ax.get_xlim(), ax.get_ylim()
    span = max(right - left, top - bottom)
    names = catalog["name"].tolist() if "name" in catalog.colnames else [None] * len(catalog)
    markers = np.column_stack([catalog["x_fit"], catalog["y_fit"]])
    taken: list[Bbox] = []
    for row, name in zip(catalog, names, strict=True):
        if len(taken) == most:
            return
        text = source_label(name, row["id"])
        position = np.array([row["x_fit"], row["y_fit"]])
        size = span * np.array([_LETTER_WIDTH * len(text), _LINE_HEIGHT])
        boxes = [
            Bbox(np.sort(position + corner * (_GAP * span + np.outer([0, 1], size)), axis=0))
            for corner in _CORNERS
        ]
        covered = [box.padded(0.9 * _GAP * span).count_contains(markers) for box in boxes]
        for choice in np.argsort(covered, kind="stable"):
            corner, box = _CORNERS[choice], boxes[choice]
            in_view = left <= box.x0 and box.x1 <= right and bottom <= box.y0 and box.y1 <= top
            if in_view and not box.count_overlaps(taken):
                taken.append(box)
                ax.annotate(
                    text,
                    tuple(position),
                    tuple(4 * corner),
                    textcoords="offset points",
                    ha="left" if corner[0] > 0 else "right",
                    va="bottom" if corner[1] > 0 else "top",
                    color="white",
                    fontsize="small",
                    path_effects=OUTLINE,
                    in_layout=False,
                    **LITERAL,
                )
                break
