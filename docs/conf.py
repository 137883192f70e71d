"""Sphinx settings, on top of sphinx-astropy's."""

import sys
from pathlib import Path

from sphinx_astropy.conf.v2 import *  # noqa: F403
from sphinx_astropy.conf.v2 import extensions, intersphinx_mapping

import magain

project = "magain"
author = "the magain developers"
copyright = f"2026, {author}"
version = release = magain.__version__
html_title = f"{project} {release}"

intersphinx_mapping["photutils"] = ("https://photutils.readthedocs.io/en/stable/", None)
intersphinx_mapping["regions"] = ("https://astropy-regions.readthedocs.io/en/stable/", None)

sys.path.insert(0, str(Path(__file__).parent / "_ext"))
extensions.append("plot_with_data")

# sphinx-astropy loads matplotlib's `plot` directive. An example that raises gives a warning, which
# fails the build. Pages share a process, so one that uses `:context:` starts with `reset`.
plot_include_source = True
plot_pre_code = ""  # an example imports all that it uses, so that it can be copied
plot_formats = [("png", 100)]
plot_html_show_formats = False
plot_html_show_source_link = False
plot_apply_rcparams = True
plot_rcparams = {"image.origin": "lower", "savefig.bbox": "tight"}
