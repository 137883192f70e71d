"""The four panels that a fit is judged by."""

from typing import TYPE_CHECKING, Any

import numpy as np
from astropy.nddata import NDData
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from magain.exceptions import InputError
from magain.inputs.arrays import is_whole
from magain.visualization.plots.canvas import blank_figure
from magain.visualization.plots.compass import draw_scale_and_compass
from magain.visualization.plots.markers import mark_extended, mark_sources
from magain.visualization.plots.panels import binned, show_brightness, show_residuals

if TYPE_CHECKING:
    from magain._records import ResultRecord


def overview_size(result: "ResultRecord") -> tuple[float, float]:
    """Return the figure's size, in inches, that suits the images' shape."""
    ny, nx = result.deconvolved.data.shape
    return 10, 1.5 + 7 * float(np.clip(ny / nx, 0.3, 1.2))


def plot_overview(
    result: "ResultRecord", figure: Figure | None, frame: int | None, labels: int
) -> Figure:
    """Draw what `MCSResult.plot` describes."""
    if not (is_whole(labels) and labels >= 0):
        raise InputError(f"`labels` must be a number of sources, 0 or more, not {labels!r}.")
    reference = result.settings.get("reference", 0) if isinstance(result.model, list) else 0
    frame = reference if frame is None else frame
    _check_frame(result, frame)
    data, model, residual = (
        _of_frame(images, frame) for images in (result.data, result.model, result.residual)
    )
    figure = blank_figure(figure, overview_size(result))
    on_data, on_deconvolved, on_background, on_residual = figure.subplots(2, 2).flat

    scene, shape = result.background, model.data.shape
    scene_shape = _of_frame(result.model, reference).data.shape
    if "band" in result.settings:  # whose first frame need not be the one that set the grid
        scene_shape = tuple(side // result.settings["oversampling"] for side in scene.data.shape)
    # Another frame has pixels of its own, so it shares neither the origin nor the zoom.
    is_on_grid = frame == reference and shape == scene_shape
    origin = result.origin if is_on_grid else (0, 0)
    on_residual.sharex(on_data)
    on_residual.sharey(on_data)
    for ax in on_deconvolved, on_background:
        leader = on_data if is_on_grid else on_deconvolved
        if ax is not leader:
            ax.sharex(leader)
            ax.sharey(leader)

    which = f", frame {frame}" if isinstance(result.model, list) else ""
    title, shown = ("Model", model) if data is None else ("Data", data)
    _draw(on_data, shown, title + which, origin, shape)
    _draw(on_deconvolved, result.deconvolved, "Deconvolved", result.origin, scene_shape)
    _draw(on_background, result.background, "Background", result.origin, scene_shape)
    _draw(on_residual, residual, "Residuals" + which, origin, shape, in_sigma=True)
    draw_scale_and_compass(on_background, scene.wcs, scene.data.shape)  # where it hides no star
    if not is_on_grid:
        draw_scale_and_compass(on_data, shown.wcs, shape)
    for ax in on_background, on_residual:
        ax.set_xlabel("x (pixels)")
    for ax in on_data, on_background:
        ax.set_ylabel("y (pixels)")

    count = len(result.catalog)
    heading = f"{count} source{'' if count == 1 else 's'}"
    if labels and mark_sources(on_deconvolved, result.catalog, labels):
        heading += " (the brightest are marked)"
    if result.extended is not None and len(result.extended):
        heading += f", {len(result.extended)} extended"
        if labels:
            mark_extended(on_background, result.extended)
    heading += f", reduced χ² {result.reduced_chi2:.2f}"
    figure.suptitle(heading if result.converged else f"{heading}, DID NOT CONVERGE")
    return figure


def _of_frame(images: Any, frame: int) -> Any:
    return images[frame] if isinstance(images, list) else images


def _check_frame(result: "ResultRecord", frame: int) -> None:
    count = len(result.model) if isinstance(result.model, list) else 1
    if not (is_whole(frame) and 0 <= frame < count):
        raise InputError(f"`frame` must be a number from 0 to {count - 1}, not {frame!r}.")
    if _of_frame(result.model, frame) is None:
        why = "was skipped" + " or is of another band" * ("band" in result.settings)
        raise InputError(
            f"Frame {frame} {why}, so it has no images. Choose one that `frames` marks used."
        )


def _draw(
    ax: Axes,
    image: NDData,
    title: str,
    origin: tuple[int, int],
    shape: tuple[int, int],
    *,
    in_sigma: bool = False,
) -> None:
    """Draw an image, on any grid, over the ``shape`` pixels of the frame that it covers."""
    values, side = binned(image, in_sigma=in_sigma)
    step = side * shape[1] / image.data.shape[1]
    left, bottom = origin[0] - 0.5, origin[1] - 0.5
    extent = left, left + step * values.shape[1], bottom, bottom + step * values.shape[0]
    if side > 1:
        title += f" (binned {side} × {side})"
    if in_sigma:
        show_residuals(ax, values, extent, title)
    else:
        show_brightness(ax, values, extent, title, str(image.unit or ""))
    ax.set(xlim=(left, left + shape[1]), ylim=(bottom, bottom + shape[0]))
