"""A plugin for the Ginga viewer, which finds it through the ``ginga.rv.plugins`` entry point.

Ginga imports the plugin at every start, so its modules leave whatever is slow to import, and with
it all of the fitting code, until the user asks for a fit.
"""

from typing import Any


def _plugin_spec() -> Any:
    """Tell Ginga where the plugin is, and where it goes in the menus."""
    from ginga.misc.Bunch import Bunch

    return Bunch(
        module="magain.ginga.plugin",
        klass="Magain",
        name="Magain",
        menu="Magain",
        ptype="local",
        workspace="dialogs",
        category="Analysis",
        enabled=True,
    )
