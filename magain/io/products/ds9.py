"""The catalogue as DS9 regions."""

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

    # Not through `regions`, which writes labels unescaped and nothing at all for no sources.
    lines = [
        "# Region file format: DS9 version 4.1",
        f"# Point sources from {creator()}. Flagged ones are red.",
        frame,
    ]
    for a, b, label, flags in zip(first, second, labels, catalog["flags"], strict=True):
        if np.isfinite(a) and np.isfinite(b):
            lines.append(
                f"point({a:.10f},{b:.10f}) # point=circle color={'red' if flags else 'green'} "
                f"text={{{label.translate(_NO_BRACES)}}}"
            )
    with atomic_file(path, overwrite=overwrite) as file:
        file.write("\n".join([*lines, ""]).encode())
