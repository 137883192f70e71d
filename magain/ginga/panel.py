"""The plugin's widgets, and the values typed into them."""

from pathlib import Path
from typing import Any

from ginga.gw import Widgets

import magain
from magain.ginga.marks import TOOLS

# Rows of (caption, kind) pairs. Ginga names each widget after its caption.
_SECTIONS = {
    "Region and sources": (
        ("Left button:", "label", "tool", "combobox"),
        ("Clear region", "button", "Clear sources", "button"),
        ("Search", "checkbutton", "Mark fitted", "button"),
    ),
    "PSF": (
        ("PSF file:", "label", "psf file", "entry", "Pick PSF", "button"),
        ("Extension:", "label", "psf hdu", "entry"),
        ("Samples a pixel:", "label", "psf oversampling", "entry"),
    ),
    "Fit": (
        ("Oversampling:", "label", "oversampling", "entry"),
        ("Threshold (σ):", "label", "threshold", "entry"),
        ("Run", "button", "Cancel", "button"),
    ),
    "Result": (
        ("Save as:", "label", "output", "entry", "Pick output", "button"),
        ("View catalogue", "button", "Overwrite", "checkbutton", "Save", "button"),
    ),
}
_TIPS = {
    "search": "Search for sources, beyond any that are marked",
    "mark_fitted": "Mark the last fit's sources, to edit them for the next",
    "psf_file": "A FITS file. Leave empty to measure the PSF from the image's stars",
    "psf_hdu": "The PSF's extension (hdu=), if its file has several",
    "psf_oversampling": "The PSF's samples along a pixel (oversampling=), if not in its header",
    "oversampling": "The result's fine pixels along one pixel of the image",
    "threshold": "The significance that the search asks of a source; empty for the default",
    "output": ".ecsv, .vot or .reg for the catalogue, and .fits for the whole result",
}


class Panel:
    """The controls. ``widgets`` has each under its caption, in lower case with underscores."""

    def __init__(self, container: Any) -> None:
        self.widgets: dict[str, Any] = {}
        self._dialog: Any = None
        column = Widgets.VBox()
        for title, rows in _SECTIONS.items():
            grid, named = Widgets.build_info(rows)
            self.widgets.update(named.items())
            frame = Widgets.Frame(title)
            frame.set_widget(grid)
            column.add_widget(frame, stretch=0)
        scrolled = Widgets.ScrollArea()
        scrolled.set_widget(column)
        container.add_widget(scrolled, stretch=4)

        footer, named = Widgets.build_info((("Close", "button", "Help", "button"),))
        status = {
            "progress": Widgets.ProgressBar(),
            "stage": Widgets.Label("Ready"),
            "messages": Widgets.TextArea(wrap=True, editable=False),
        }
        for name, widget in status.items():
            container.add_widget(widget, stretch=int(name == "messages"))
        container.add_widget(footer, stretch=0)
        self.widgets.update([*named.items(), *status.items()])
        self._set_up()

    def _set_up(self) -> None:
        widgets = self.widgets
        for name, tip in _TIPS.items():
            widgets[name].set_tooltip(tip)
        for tool in TOOLS:
            widgets["tool"].append_text(tool)
        widgets["search"].set_state(True)
        widgets["oversampling"].set_text("2")
        widgets["pick_psf"].add_callback("activated", self._pick, "psf_file", "file")
        widgets["pick_output"].add_callback("activated", self._pick, "output", "save")

    def _pick(self, button: Any, entry: str, mode: str) -> None:
        self._dialog = Widgets.FileDialog(title="Choose a file", parent=button)
        self._dialog.set_mode(mode)
        self._dialog.add_callback(
            "activated", lambda _, paths: self.widgets[entry].set_text(paths[0])
        )
        self._dialog.popup()

    def path(self, name: str) -> Path | None:
        """Return the file named in an entry, or `None` if it is empty."""
        text = self._text(name)
        return Path(text).expanduser() if text else None

    def settings(self) -> dict[str, Any]:
        """Return the deconvolver's arguments that are filled in."""
        return _given(
            oversampling=self._number("oversampling", "Oversampling"),
            threshold=self._number("threshold", "Threshold"),
        )

    def psf_options(self) -> dict[str, Any]:
        """Return the arguments of `magain.read_psf` that are filled in."""
        hdu = self._text("psf_hdu")
        return _given(
            hdu=int(hdu) if hdu.isdecimal() else hdu or None,
            oversampling=self._number("psf_oversampling", "Samples a pixel"),
        )

    def enable(self, *, busy: bool, has_result: bool) -> None:
        """Offer only the buttons that can act now."""
        self.widgets["run"].set_enabled(not busy)
        self.widgets["cancel"].set_enabled(busy)
        for name in "mark_fitted", "view_catalogue", "save":
            self.widgets[name].set_enabled(has_result and not busy)

    def show_progress(self, fraction: float, stage: str) -> None:
        """Move the bar, and name the stage."""
        self.widgets["progress"].set_value(fraction)
        self.widgets["stage"].set_text(stage)

    def say(self, message: str) -> None:
        """Add a line to the messages."""
        self.widgets["messages"].append_text(f"{message}\n")

    def _text(self, name: str) -> str:
        return str(self.widgets[name].get_text()).strip()

    def _number(self, name: str, caption: str) -> float | None:
        text = self._text(name)
        try:
            return (int(text) if text.isdecimal() else float(text)) if text else None
        except ValueError:
            raise magain.InputError(f"{caption} must be a number or empty, not {text!r}.") from None


def _given(**arguments: Any) -> dict[str, Any]:
    return {name: value for name, value in arguments.items() if value is not None}
