"""One image on one axes, with its stretch and colour bar."""

import math
from typing import Any

import numpy as np
from astropy.nddata import NDData
from astropy.visualization import AsinhStretch, ImageNormalize
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import Normalize
from matplotlib.ticker import MaxNLocator

from magain.solver.problem import Array
from magain.visualization.plots.canvas import LITERAL

Extent = tuple[float, float, float, float]

_LONGEST_SIDE = 400  # about a panel on a screen, which would blur finer pixels
_MASKED = "0.6"
_SIGMAS = 5


def binned(image: NDData, *, in_sigma: bool = False) -> tuple[Array, int]:
    """Return an image small enough to draw, with NaN where it is masked, and the bins' side.

    Bins hold means. Those of values in sigma are rescaled, so that white noise stays at 1.
    """
    ny, nx = image.data.shape
    side = math.ceil(max(ny, nx) / _LONGEST_SIDE)
    mask = np.broadcast_to(False if image.mask is None else image.mask, (ny, nx))
    starts = np.arange(0, nx, side)
    rows = []
    for start in range(0, ny, side):  # strip by strip, so that a large image is never copied
        strip = image.data[start : start + side]
        good = np.isfinite(strip) & np.logical_not(mask[start : start + side])
        total = np.add.reduceat(np.where(good, strip, 0).sum(axis=0, dtype=float), starts)
        count = np.add.reduceat(good.sum(axis=0), starts)
        weight = np.sqrt(count) if in_sigma else count
        rows.append(total / np.where(count, weight, np.nan))
    return np.array(rows), side


def brightness_norm(values: Array) -> Normalize:
    """Return an asinh stretch that is linear across the faint pixels and reaches the peaks."""
    finite = values[np.isfinite(values)]
    if not finite.size:
        return Normalize(0, 1)
    low, middle, high = np.percentile(finite, [0.5, 60, 99.98])
    if not high - low > 1e-9 * abs(high):  # flat, but for rounding and a few pixels
        margin = max(np.ptp(finite), 0.1 * abs(high)) or 1.0
        return Normalize(low - margin, high + margin)
    softening = np.clip((middle - low) / (high - low), 0.003, 1)
    return ImageNormalize(vmin=low, vmax=high, stretch=AsinhStretch(softening))


def show_brightness(ax: Axes, values: Array, extent: Extent, title: str, unit: str = "") -> None:
    """Draw light."""
    norm = brightness_norm(values)
    bar = _show(ax, values, extent, title, unit, norm, "magma")
    # Even along the bar, since even values would crowd at an asinh stretch's bright end.
    levels = np.asarray(norm.inverse(np.linspace(0.08, 0.92, 5)))
    digits = 1 - np.floor(np.log10(np.gradient(levels)))
    ticks = [round(float(level), int(n)) for level, n in zip(levels, digits, strict=True)]
    bar.set_ticks(ticks, labels=[f"{tick + 0.0:.7g}" for tick in ticks])


def show_residuals(ax: Axes, values: Array, extent: Extent, title: str) -> None:
    """Draw values in sigma, always on the same scale."""
    _show(ax, values, extent, title, "σ", Normalize(-_SIGMAS, _SIGMAS), "RdBu_r")


def _show(
    ax: Axes, values: Array, extent: Extent, title: str, unit: str, norm: Normalize, colours: str
) -> Any:
    cmap = colormaps[colours].with_extremes(bad=_MASKED)
    picture = ax.imshow(values, origin="lower", extent=extent, norm=norm, cmap=cmap, aspect="equal")
    ax.set_title(title, fontsize="medium")
    ax.tick_params(labelsize="small")
    ax.grid(False)
    for axis in ax.xaxis, ax.yaxis:
        axis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10], integer=True))
    bar = ax.figure.colorbar(picture, cax=ax.inset_axes((1.02, 0, 0.04, 1)))
    bar.set_label(unit, **LITERAL)
    bar.ax.tick_params(labelsize="small")
    return bar
