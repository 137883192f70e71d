"""What every product says about the run that made it."""

from typing import Any

import magain
from magain.io.products.spelling import plain
from magain.result import MCSResult


def creator() -> str:
    """Return the package's name and version."""
    return f"magain {magain.__version__}"


def provenance(result: MCSResult) -> dict[str, Any]:
    """Return the facts that a catalogue needs beside it, as plain values."""
    return plain(
        {
            "creator": creator(),
            "converged": result.converged,
            "reduced_chi2": result.reduced_chi2,
            "settings": result.settings,
            "notes": result.notes,
        }
    )
