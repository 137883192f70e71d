"""A catalogue's sources, marked and labelled on an image."""

import numpy as np
from astropy.table import QTable
from matplotlib.axes import Axes
from matplotlib.transforms import Bbox

from magain.visualization.canvas import LITERAL, source_label
from magain.visualization.compass import OUTLINE

_MOST_MARKERS = 200
_CLEAN, _FLAGGED = "cyan", "lime"
# A label's size, as a fraction of the panel's longer side.
_LETTER_WIDTH, _LINE_HEIGHT, _GAP = 0.022, 0.045, 0.015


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


def _label(ax: Axes, catalog: QTable, most: int) -> None:
    """Put each label at the first corner of its source where it is in view and covers no other."""
    (left, right), (bottom, top) = ax.get_xlim(), ax.get_ylim()
    span = max(right - left, top - bottom)
    names = catalog["name"].tolist() if "name" in catalog.colnames else [None] * len(catalog)
    taken: list[Bbox] = []
    for row, name in zip(catalog, names, strict=True):
        if len(taken) == most:
            return
        text = source_label(name, row["id"])
        position = np.array([row["x_fit"], row["y_fit"]])
        size = span * np.array([_LETTER_WIDTH * len(text), _LINE_HEIGHT])
        for corner in np.array([(1, 1), (-1, 1), (1, -1), (-1, -1)]):
            near = position + corner * _GAP * span
            box = Bbox(np.sort([near, near + corner * size], axis=0))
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
