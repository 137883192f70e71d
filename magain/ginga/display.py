"""A result in the viewer: its images and catalogue in channels, and its sources drawn."""

from typing import TYPE_CHECKING, Any

import numpy as np
from astropy.nddata import NDData
from astropy.table import Table
from astropy.wcs import WCS
from ginga.AstroImage import AstroImage
from ginga.canvas.CanvasObject import get_canvas_types
from ginga.table.AstroTable import AstroTable
from ginga.util.wcsmod.wcs_astropy_ape14 import AstropyWCS as AnyWCS

if TYPE_CHECKING:
    from magain import MCSResult

_TAG = "magain-fitted"
_MOST_LABELS = 100
_RADIUS = 2  # pixels of the data


def fitted_sources(result: "MCSResult") -> Table:
    """Return the ``id``, ``x``, ``y`` and ``flags`` of the sources that have a position."""
    table = Table(result.catalog["id", "x_fit", "y_fit", "flags"], names=["id", "x", "y", "flags"])
    return table[np.isfinite(table["x"]) & np.isfinite(table["y"])]


def draw_sources(
    viewer: Any, result: "MCSResult", origin: tuple[int, int] = (0, 0), oversampling: int = 1
) -> None:
    """Circle the sources and outline the extended objects on an image that starts at ``origin``."""
    erase_sources(viewer)
    types, shapes = get_canvas_types(), []
    sources, radius = fitted_sources(result), _RADIUS * oversampling

    def place(*position: float) -> Any:
        return oversampling * (np.subtract(position, origin) + 0.5) - 0.5

    for row in () if result.extended is None else result.extended:
        axes = oversampling * row["radius"] * np.array([1, row["axis_ratio"]])
        angle = row["angle"].to_value("deg")
        shapes.append(types.Ellipse(*place(*row["x", "y"]), *axes, rot_deg=angle, color="yellow"))
    for number, *position, flags in sources.iterrows():
        x, y = place(*position)
        colour = "orange" if flags else "green"
        shapes.append(types.Circle(x, y, radius, color=colour))
        if len(sources) <= _MOST_LABELS:
            shapes.append(types.Text(x + radius, y, str(number), color=colour, fontsize=10))
    if shapes:
        viewer.get_canvas().add(types.CompoundObject(*shapes), tag=_TAG)


def erase_sources(viewer: Any) -> None:
    """Remove what `draw_sources` drew, if anything."""
    if viewer.get_canvas().has_tag(_TAG):
        viewer.get_canvas().delete_object_by_tag(_TAG)


def show_images(shell: Any, prefix: str, result: "MCSResult") -> None:
    """Open the images in channels of their own, in place of the last fit's."""
    assert isinstance(result.residual, NDData)
    for part in "residual", "background", "deconvolved":  # the last one stays on top
        data, name = getattr(result, part), f"{prefix}_{part}"
        channel = shell.get_channel_on_demand(name)
        channel.add_image(_as_ginga_image(data, name, shell.logger))
        oversampling = data.data.shape[0] // result.residual.data.shape[0]
        draw_sources(channel.fitsimage, result, result.origin, oversampling)


def show_catalog(shell: Any, prefix: str, result: "MCSResult") -> None:
    """Open the catalogue in Ginga's table viewer."""
    name = f"{prefix}_catalog"
    table = AstroTable(Table(result.catalog), logger=shell.logger)
    table.kind, table.colnames = "table-astropy", result.catalog.colnames
    table.set(name=name, nothumb=True)
    shell.get_channel_on_demand(name).add_image(table)
    shell.change_channel(name)


def close_catalog(shell: Any, prefix: str) -> None:
    """Close an earlier fit's catalogue, which would pass for the new one's."""
    if shell.has_channel(name := f"{prefix}_catalog"):
        shell.delete_channel(name)


def _as_ginga_image(data: NDData, name: str, logger: Any) -> AstroImage:
    image = AstroImage(logger=logger)
    image.setup_data(data.data.copy())  # other plugins may paint on it
    image.set(name=name)
    header = image.get_header()
    header["BUNIT"] = str(data.unit or "")
    if isinstance(data.wcs, WCS):
        header.update(dict(data.wcs.to_header(relax=True)))
    if data.wcs is not None:
        # Given as an object, since a header would lose lookup-table distortions.
        image.wcs = AnyWCS(logger)
        image.wcs.load_nddata(NDData(data.data, wcs=data.wcs, meta=dict(header.items())))
    return image
