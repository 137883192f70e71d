"""The catalogue or the extended objects as DS9 regions."""

import numpy as np

from magain._records import ResultRecord
from magain.io.products.columns import plain_column
from magain.io.products.provenance import creator
from magain.machine.atomic import atomic_file

#: A brace would end the label, and DS9 has no way to escape one.
_NO_BRACES = str.maketrans("{}", "()")


def write_ds9(result: ResultRecord, path: str, *, overwrite: bool = False) -> None:
    """Write a labelled point for each fitted source: on the sky, or else in the frame's pixels."""
    catalog = result.catalog
    if {"ra", "dec"} <= set(catalog.colnames):
        frame, first, second = "icrs", catalog["ra"].to_value("deg"), catalog["dec"].to_value("deg")
    else:
        frame, first, second = "image", catalog["x_fit"] + 1, catalog["y_fit"] + 1
    labels = np.asarray(catalog["id"]).astype(str)
    if "name" in catalog.colnames:
        names = plain_column(catalog, "name")
        labels = np.where(names.mask, labels, names.printable_values().astype(str))

    lines = [f"# Point sources from {creator()}. Flagged ones are red.", frame]
    for a, b, label, flags in zip(first, second, labels, catalog["flags"], strict=True):
        if np.isfinite(a) and np.isfinite(b):
            lines.append(
                f"point({a:.10f},{b:.10f}) # point=circle color={'red' if flags else 'green'} "
                f"text={{{label.translate(_NO_BRACES)}}}"
            )
    _write(lines, path, overwrite)


def write_ds9_extended(result: ResultRecord, path: str, *, overwrite: bool = False) -> None:
    """Write the ellipse that holds half of each extended object's light."""
    table = result._required("extended")
    if "ra" in table.colnames:
        frame, mark, centres = "icrs", '"', (table["ra"].value, table["dec"].value)
        # On the sky, DS9 counts angles from the west.
        radii, angles = table["sky_radius"].value, table["position_angle"].value + 90
    else:
        frame, mark, centres = "image", "", (table["x"] + 1, table["y"] + 1)
        radii, angles = table["radius"], table["angle"].value
    lines = [f"# Extended objects from {creator()}, at their half-light radii.", frame]
    for row, a, b, radius, angle in zip(table, *centres, radii, angles, strict=True):
        axes = f"{radius:.6f}{mark},{radius * row['axis_ratio']:.6f}{mark}"
        lines.append(
            f"ellipse({a:.10f},{b:.10f},{axes},{angle:.3f}) # color=yellow text={{{row['id']}}}"
        )
    _write(lines, path, overwrite)


def _write(lines: list[str], path: str, overwrite: bool) -> None:
    # Not through `regions`, which writes labels unescaped and nothing at all for no sources.
    with atomic_file(path, overwrite=overwrite) as file:
        file.write("\n".join(["# Region file format: DS9 version 4.1", *lines, ""]).encode())
