"""A scale bar and a compass, from any celestial WCS."""

from typing import Any

import astropy.units as u
import numpy as np
from astropy.coordinates import ICRS, SkyCoord
from matplotlib.axes import Axes
from matplotlib.patheffects import withStroke
from matplotlib.text import OffsetFrom

from magain.solver.problem import Array

OUTLINE: list[Any] = [withStroke(linewidth=2, foreground="black")]
_ARM = 22  # points


def draw_scale_and_compass(ax: Axes, wcs: Any, shape: tuple[int, int]) -> None:
    """Show the scale, and ICRS north and east, as they are in the middle of an image."""
    steps = _sky_steps(wcs, shape)
    if steps is None:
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


def _sky_steps(wcs: Any, shape: tuple[int, int]) -> Array | None:
    """Return the arcseconds east (row 0) and north that a pixel in x (column 0) and y spans."""
    if wcs is None:
        return None
    x, y = (shape[1] - 1) / 2, (shape[0] - 1) / 2
    sky = wcs.pixel_to_world(x + np.array([0, 0.25, 0]), y + np.array([0, 0, 0.25]))
    if not isinstance(sky, SkyCoord) or not np.isfinite(sky.spherical.lat).all():
        return None
    if sky.frame.is_transformable_to(ICRS()) is False:  # such as a map of a planet
        return None
    sky = sky.icrs
    angle = sky[0].position_angle(sky[1:]).rad
    length = sky[0].separation(sky[1:]).to_value(u.arcsec)
    steps: Array = 4 * length * np.array([np.sin(angle), np.cos(angle)])
    return steps if np.linalg.det(steps) else None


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
