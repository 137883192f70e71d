"""What every product says about the run that made it."""

from importlib.metadata import version
from typing import Any

from magain._records import ResultRecord
from magain.io.products.layout import NORMALIZATION
from magain.io.products.spelling import plain


def creator() -> str:
    """Return the package's name and version."""
    return f"magain {version('magain')}"


def provenance(result: ResultRecord) -> dict[str, Any]:
    """Return the facts that a catalogue needs beside it, as plain values."""
    return plain(
        {
            "creator": creator(),
            "converged": result.converged,
            "reduced_chi2": result.reduced_chi2,
            **{name: getattr(result, name) for name in NORMALIZATION},
            "settings": result.settings,
            "notes": result.notes,
        }
    )
