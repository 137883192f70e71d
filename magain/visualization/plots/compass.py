"""A scale bar and a compass, from any celestial WCS."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patheffects import withStroke
from matplotlib.text import OffsetFrom

from magain.inputs.sky import find_sky_mapping

OUTLINE: list[Any] = [withStroke(linewidth=2, foreground="black")]
_ARM = 22  # points


def draw_scale_and_compass(ax: Axes, wcs: Any, shape: tuple[int, int]) -> None:
    """Show the scale, and ICRS north and east, as they are in the middle of an image."""
    if (sky := find_sky_mapping(wcs, shape)) is None:
        return
    steps = 3600 * sky.patches((np.array([shape[::-1]]) - 1) / 2).jacobian[0]  # arcseconds
    if not (np.isfinite(steps).all() and np.linalg.det(steps)):
        return
    _draw_scale(ax, float(np.hypot(*steps[:, 0])) * shape[1])
    arms = np.linalg.inv(steps).T
    arms *= _ARM / np.hypot(*arms.T)[:, None]
    # Whichever way the arms point, they and their letters stay in the corner.
    hub = -8 - np.maximum(1.3 * arms.max(axis=0), 0)
    from_corner = OffsetFrom(ax.bbox, (1, 1))
    for letter, arm in zip("EN", arms, strict=True):
        ax.annotate(
            letter,
            tuple(hub),
            tuple(hub + 1.3 * arm),
            xycoords=from_corner,
            textcoords=from_corner,
            ha="center",
            va="center",
            color="white",
            fontsize="small",
            path_effects=OUTLINE,
            arrowprops={
                "arrowstyle": "<-",
                "color": "white",
                "shrinkA": 0,
                "shrinkB": 0,
                "path_effects": OUTLINE,
            },
        )


def _draw_scale(ax: Axes, width: float) -> None:
    """Draw a bar of a round length, up to a quarter of a width in arcseconds."""
    limit = width / 4
    size, symbol = (3600, "°") if limit >= 3600 else (60, "′") if limit >= 60 else (1, '"')
    decade = 10 ** np.floor(np.log10(limit / size))
    length = decade * max(n for n in (1, 2, 5) if n == 1 or n * decade * size <= limit)
    ends = np.array([0.05, 0.05 + length * size / width])
    style: dict[str, Any] = {"color": "white", "path_effects": OUTLINE, "transform": ax.transAxes}
    ax.plot(ends, [0.05, 0.05], linewidth=1.5, solid_capstyle="butt", **style)
    ax.text(ends.mean(), 0.06, f"{length:g}{symbol}", ha="center", va="bottom", **style)
