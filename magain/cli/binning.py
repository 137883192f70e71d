"""``--bin``: the light curves' means over spans of time."""

import math
from pathlib import Path
from typing import TYPE_CHECKING

import magain
from magain.cli.messages import report
from magain.cli.values import quantity

if TYPE_CHECKING:
    from magain import MCSResult

BINNED = "binned_light_curves.ecsv"


def bin_days(text: str) -> float:
    """Parse ``--bin``, before any long work. A bare number is in days."""
    width = 1.0 if text == "night" else quantity(text, "--bin")
    if not isinstance(width, float):
        width = width.to_value("d") if width.isscalar and width.unit.is_equivalent("d") else 0
    if not 0 < width < math.inf:
        raise magain.InputError(f"--bin must be night or a time such as 10min or 2d, not '{text}'.")
    return width


def write_binned(result: "MCSResult", days: float, path: Path, *, overwrite: bool) -> list[Path]:
    """Write the table and return its path. Frames without times cost no other file."""
    from magain.io.products.ecsv import write_table

    if overwrite:
        path.unlink(missing_ok=True)  # it must not pass for this run's, if none replaces it
    try:
        write_table(result.binned_light_curves(days), result, str(path), overwrite)
    except magain.InputError as error:
        report("warning", f"{path} was not written. {error}")
        return []
    return [path]
