import sys
import time
from argparse import ArgumentParser
from itertools import count

import pytest

_CHANNELS = count()


@pytest.fixture(scope="module")
def shell(tmp_path_factory):
    """The real reference viewer, offscreen, with the plugins that entry points declare."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("QT_QPA_PLATFORM", "offscreen")
        patch.setenv("QT_API", "pyside6")
        for name in "path", "meta_path":  # Ginga adds to both
            patch.setattr(sys, name, list(getattr(sys, name)))
        pytest.importorskip("ginga")
        pytest.importorskip(
            "PySide6.QtWidgets",
            reason="needs PySide6 and Qt's system libraries, such as libEGL",
            exc_type=ImportError,
        )
        from ginga.rv.main import ReferenceViewer

        class Viewer(ReferenceViewer):
            def run(self):
                """The tests turn the event loop themselves."""

        viewer, parser = Viewer(plugins=[]), ArgumentParser()
        viewer.add_separately_distributed_plugins()
        viewer.add_default_options(parser)
        home = str(tmp_path_factory.mktemp("ginga"))
        options = ["-t", "pyside6", "--nosplash", "--lognull", "--basedir", home]
        try:
            viewer.main(parser.parse_args(options), [])
            yield viewer.ginga_shell
        finally:
            viewer.ev_quit.set()
            if viewer._gui_log_listener is not None:
                viewer._gui_log_listener.stop()


class User:
    """Works the plugin in a channel of its own, through the widgets and the mouse."""

    def __init__(self, shell):
        self.shell = shell
        self.channel = shell.add_channel(f"Test{next(_CHANNELS)}")
        self.viewer = self.channel.fitsimage
        self.plugin = self.channel.opmon.get_plugin("Magain")
        self.start()

    def start(self):
        self.shell.start_local_plugin(self.channel.name, "Magain")
        self.widgets = self.plugin.panel.widgets

    def show(self, image):
        self.channel.add_image(image)
        self.shell.update_pending()

    def open(self, name):
        self.show(self.shell.load_image(str(name)))

    def type(self, **entries):
        for name, text in entries.items():
            self.widgets[name].set_text(str(text))

    def press(self, name):
        button = self.widgets[name].get_widget()
        assert button.isEnabled()
        button.click()

    def drag(self, tool, start, end=None):
        box = self.widgets["tool"]
        box.show_text(tool)
        box.make_callback("activated", box.get_index())
        end = end or start
        self.viewer.make_ui_callback_viewer(self.viewer, "button-press", 0x1, *start)
        self.viewer.make_ui_callback_viewer(self.viewer, "motion", 0x1, *end)
        self.viewer.make_ui_callback_viewer(self.viewer, "button-release", 0x1, *end)

    def wait(self, until=None):
        until = until or self.widgets["run"].get_widget().isEnabled
        give_up = time.monotonic() + 600  # a first fit compiles
        while not until():
            assert time.monotonic() < give_up
            self.shell.update_pending(timeout=0.02)

    def finish(self, button):
        self.press(button)
        self.wait()
        return self.widgets["stage"].get_text()

    @property
    def messages(self):
        return self.widgets["messages"].get_text()

    def output(self, part):
        return self.shell.get_channel(f"{self.channel.name}_{part}")


@pytest.fixture
def user(shell):
    return User(shell)
