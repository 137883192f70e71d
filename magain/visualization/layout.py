"""A summary's entries, laid out for a terminal or a notebook."""

import html
import shutil
import textwrap
from collections.abc import Sequence
from typing import NamedTuple

from magain.visualization.printable import printable

_LABEL_WIDTH = 10


class Entry(NamedTuple):
    """A heading and its items, which are sentences, or else lines to be kept as they are."""

    label: str
    items: Sequence[str]
    verbatim: bool = False


def as_text(entries: Sequence[Entry]) -> str:
    """Return the entries wrapped to the terminal's width."""
    width = max(40, min(shutil.get_terminal_size().columns, 100) - _LABEL_WIDTH - 1)
    wrapper = textwrap.TextWrapper(width, subsequent_indent="  ", break_on_hyphens=False)
    lines = []
    for label, items, verbatim in entries:
        if not verbatim:
            items = [line for item in items for line in wrapper.wrap(printable(item))]
        lines += [f"{'' if n else label:<{_LABEL_WIDTH}}{line}" for n, line in enumerate(items)]
    return "\n".join(lines)


def as_html(entries: Sequence[Entry]) -> str:
    """Return the entries as a table."""
    style = 'style="text-align: left; vertical-align: top"'
    rows = []
    for label, items, verbatim in entries:
        if verbatim:
            cell = "<pre>{}</pre>".format("\n".join(map(html.escape, items)))
        else:
            cell = "<br/>".join(html.escape(printable(item)) for item in items)
        if items:
            rows.append(f"<tr><th {style}>{label}</th><td {style}>{cell}</td></tr>")
    # The classes keep MathJax from typesetting what lies between two dollar signs.
    return f'<table class="tex2jax_ignore mathjax_ignore">{"".join(rows)}</table>'
