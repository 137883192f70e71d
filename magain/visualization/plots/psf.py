"""A measured PSF, and the stars that it came from."""

import math
from collections import Counter
from typing import TYPE_CHECKING

import numpy as np
from astropy.table import QTable
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from photutils.psf import GriddedPSFModel

from magain.solver.problem import Array
from magain.visualization.plots.canvas import blank_figure
from magain.visualization.plots.compass import OUTLINE
from magain.visualization.plots.panels import show_brightness, show_residuals

if TYPE_CHECKING:
    from magain._records import PSFRecord

PSF_SIZE = (10.0, 8.5)
_MOST_STARS = 16
_FAINTEST = 1e-5  # of the peak, in the profile


def plot_psf(result: "PSFRecord", figure: Figure | None) -> Figure:
    """Draw what `MCSPSFResult.plot` describes."""
    figure = blank_figure(figure, PSF_SIZE)
    on_image, on_profile, on_stars, on_residuals = figure.subplots(2, 2).flat
    psf, title = result.psf, "PSF"
    samples = np.asarray(psf.data)
    if isinstance(psf, GriddedPSFModel):
        nodes = np.asarray(psf.grid_xypos)
        middle = np.argmin(np.hypot(*(nodes - nodes.mean(axis=0)).T))
        samples = samples[middle]
        title = "PSF at x = {:.0f}, y = {:.0f} (it varies)".format(*nodes[middle])
    samples = samples / samples.max()
    half_y, half_x = np.divide(samples.shape, 2 * psf.oversampling)
    show_brightness(
        on_image, samples, (-half_x, half_x, -half_y, half_y), title, "Fraction of the peak"
    )
    on_image.set(xlabel="x (pixels)", ylabel="y (pixels)")
    _draw_profile(on_profile, samples, psf.oversampling, result.fwhm)
    _draw_stars(on_stars, result.stars)
    _draw_residuals(on_residuals, result)
    figure.suptitle(
        f"FWHM {result.fwhm:.2f} ± {result.fwhm_error:.2g} pixels, "
        f"ellipticity {result.ellipticity:.2f}"
    )
    return figure


def _draw_profile(ax: Axes, samples: Array, oversampling: Array, fwhm: float) -> None:
    y, x = (
        (np.arange(size) - (size - 1) / 2) / factor
        for size, factor in zip(samples.shape, oversampling, strict=True)
    )
    radius = np.hypot(x, y[:, None])
    shown = (samples > _FAINTEST) & (radius <= min(x[-1], y[-1]))
    ax.semilogy(radius[shown], samples[shown], ".", markersize=2, rasterized=True)
    ax.axvline(fwhm / 2, color="0.5", linestyle=":", label="half the FWHM")
    ax.set(xlabel="Radius (pixels)", ylabel="Fraction of the peak", xlim=(0, None))
    ax.set_title("Profile", fontsize="medium")
    ax.legend(loc="upper right", fontsize="small")


def _draw_stars(ax: Axes, stars: QTable) -> None:
    for status, count in Counter(stars["status"].tolist()).most_common():
        chosen = stars[stars["status"] == status]
        marker, size, layer = ("o", 5, 3) if status == "used" else ("x", 4, 2)
        ax.plot(chosen["x"], chosen["y"], marker, ms=size, zorder=layer, label=f"{count} {status}")
    ax.set(xlabel="x (pixels)", ylabel="y (pixels)")
    ax.set_aspect("equal", adjustable="datalim")
    ax.set_title("Candidate stars", fontsize="medium")
    if len(stars):
        ax.legend(loc="upper center", bbox_to_anchor=(0.5, -0.14), ncols=3, fontsize="small")


def _draw_residuals(ax: Axes, result: "PSFRecord") -> None:
    used = np.flatnonzero(result.stars["status"] == "used")
    rows = used[:_MOST_STARS]
    across = max(math.ceil(math.sqrt(len(rows))), 1)
    down = max(math.ceil(len(rows) / across), 1)
    cell = result.residuals.shape[-1] + 1
    mosaic = np.full((down * cell + 1, across * cell + 1), np.nan)
    for place, row in enumerate(rows):
        bottom, left = (down - 1 - place // across) * cell + 1, place % across * cell + 1
        mosaic[bottom : bottom + cell - 1, left : left + cell - 1] = result.residuals[row]
        ax.text(
            left + 0.04 * cell,
            bottom + 0.04 * cell,
            str(result.stars["id"][row]),
            color="white",
            fontsize="small",
            path_effects=OUTLINE,
        )
    title = f"Residuals of {len(rows)} of the {len(used)} stars used"
    show_residuals(ax, mosaic, (0, mosaic.shape[1], 0, mosaic.shape[0]), title)
    ax.set(xticks=[], yticks=[])
