"""The closing summaries of the subcommands."""

from collections.abc import Sequence
from pathlib import Path

from magain.visualization.layout import Entry, as_text


def with_files(entries: Sequence[Entry], paths: Sequence[Path]) -> str:
    """Return a result's summary, followed by where it was written."""
    return as_text([*entries, Entry("Files", [str(path) for path in paths], verbatim=True)])
