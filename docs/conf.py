"""Sphinx settings, on top of sphinx-astropy's."""

from sphinx_astropy.conf.v2 import *  # noqa: F403
from sphinx_astropy.conf.v2 import intersphinx_mapping

import magain

project = "magain"
author = "the magain developers"
copyright = f"2026, {author}"
version = release = magain.__version__
html_title = f"{project} {release}"

intersphinx_mapping["photutils"] = ("https://photutils.readthedocs.io/en/stable/", None)
intersphinx_mapping["regions"] = ("https://astropy-regions.readthedocs.io/en/stable/", None)
