"""``plot-with-data``: a ``plot`` that shows its code alone where its files cannot be had.

The files come from Astropy's download cache, from the folder that ``MAGAIN_DOCS_DATA`` names, or
from the Astropy data server. An offline build (``-D disable_intersphinx=1``) downloads nothing.
"""

import os
import warnings
from functools import cache
from http.client import HTTPException
from pathlib import Path

from astropy.utils.data import (
    CacheMissingWarning,
    download_file,
    import_file_to_cache,
    is_url_in_cache,
)
from docutils import nodes
from matplotlib.sphinxext.plot_directive import PlotDirective
from sphinx.application import Sphinx
from sphinx.util import logging

SERVER = "http://data.astropy.org/photometry/"
FILES = ["spitzer_example_image.fits", "spitzer_example_catalog.xml"]
TIMEOUT = 3  # seconds


@cache
def fill_cache(offline: bool) -> bool:
    """Put the files in the download cache, and return whether all are there."""
    copies = os.environ.get("MAGAIN_DOCS_DATA")
    for name in FILES:
        url = SERVER + name
        with warnings.catch_warnings(action="ignore", category=CacheMissingWarning):
            if is_url_in_cache(url):
                continue
        if copies and Path(copies, name).is_file():
            import_file_to_cache(url, str(Path(copies, name)))
        elif offline or not download(url):
            logging.getLogger(__name__).info(f"no {name}: the figures that need it are left out")
            return False
    return True


def download(url: str) -> bool:
    """Download a file into the cache, and return whether that worked."""
    try:
        download_file(url, cache=True, timeout=TIMEOUT, show_progress=False)
    except (OSError, HTTPException):
        return False
    return True


class PlotWithData(PlotDirective):
    """Run the example if its files are at hand, and otherwise only show it."""

    def run(self) -> list[nodes.Node]:
        """Return the directive's nodes."""
        if fill_cache(bool(self.state.document.settings.env.config.disable_intersphinx)):
            return super().run()
        code = "\n".join(self.content)
        return [nodes.literal_block(code, code, language="python")]


def setup(app: Sphinx) -> dict[str, bool]:
    """Register the directive."""
    app.add_directive("plot-with-data", PlotWithData)
    return {"parallel_read_safe": True, "parallel_write_safe": True}
