"""Split the displayed image into point sources and a background, at a finer resolution.

1. Drag a region with the left button, or none to fit the whole image.
2. Click to add or remove sources, leave **Search** ticked to have them found, or both.
3. Pick a PSF file, or none to measure the PSF from the image's stars.
4. Press **Run**. The deconvolved image, the background and the residuals open in channels.
5. View the catalogue, or save it as ``.ecsv``, ``.vot`` or ``.reg``; ``.fits`` saves everything.
"""
# Ginga shows the text above as the plugin's help.

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

from ginga.GingaPlugin import LocalPlugin

import magain
from magain.ginga import display
from magain.ginga.frames import DisplayedImage
from magain.ginga.marks import TOOLS, Marks
from magain.ginga.panel import Panel
from magain.ginga.request import Request
from magain.ginga.task import Progress, Task

if TYPE_CHECKING:
    from magain import MCSResult


class Magain(LocalPlugin):
    """Ties the panel and the marks of one channel to a fit. Ginga calls the public methods."""

    def __init__(self, fv: Any, fitsimage: Any) -> None:
        super().__init__(fv, fitsimage)
        self.marks = Marks(fitsimage)
        self.panel: Panel | None = None
        self.result: MCSResult | None = None
        self._request: Request | None = None  # that of the result
        self._task: Task | None = None

    def __str__(self) -> str:
        return "magain"

    def build_gui(self, container: Any) -> None:
        """Make the panel, each time that the plugin is opened."""
        self.panel = panel = Panel(container)
        actions = {
            "tool": lambda index: self.marks.use_tool(list(TOOLS)[index]),
            "clear_region": self.marks.clear_region,
            "clear_sources": lambda: self.marks.set_sources([]),
            "mark_fitted": self._mark_fitted,
            "run": partial(self._run, panel),
            "cancel": self._cancel,
            "view_catalogue": self._view_catalogue,
            "save": partial(self._save, panel),
            "close": self.close,
            "help": self.help,
        }
        for name, action in actions.items():
            panel.widgets[name].add_callback("activated", partial(self._act, action))
        self.marks.use_tool(next(iter(TOOLS)))
        self._enable_buttons()

    def start(self) -> None:
        """Lay the marks over the image."""
        self.fitsimage.get_canvas().add(self.marks.canvas)
        self.redo()
        self.resume()

    def pause(self) -> None:
        """Leave the mouse to another plugin."""
        self.marks.canvas.ui_set_active(False)

    def resume(self) -> None:
        """Take the mouse."""
        self.modes_off()
        self.marks.canvas.ui_set_active(True, viewer=self.fitsimage)

    def redo(self) -> None:
        """Draw the fitted sources, but only on the image that they belong to."""
        display.erase_sources(self.fitsimage)
        image = self.fitsimage.get_image()
        if self.result is None or self._request is None or image is None:
            return
        if self.panel and image.get_data() is self._request.image.pixels:
            display.draw_sources(self.fitsimage, self.result)

    def stop(self) -> None:
        """Cancel any fit, and clear the image."""
        self.panel = None
        self._cancel()
        self.pause()
        self.fitsimage.get_canvas().delete_object(self.marks.canvas)
        display.erase_sources(self.fitsimage)

    def close(self) -> None:
        """Close the plugin."""
        self.fv.stop_local_plugin(self.chname, str(self))

    def _act(self, action: Callable[..., object], widget: Any, *arguments: Any) -> None:
        try:
            action(*arguments)
        except magain.InputError as error:
            self._say(f"Error: {error}")

    def _run(self, panel: Panel) -> None:
        panel.widgets["messages"].clear()
        request = Request(
            image=DisplayedImage.of(self.channel.get_current_image()),
            region=self.marks.region(),
            sources=self.marks.sources(),
            search=panel.widgets["search"].get_state(),
            psf_path=panel.path("psf_file"),
            psf_options=panel.psf_options(),
            settings=panel.settings(),
        )
        self._begin(request.fit, partial(self._show, request))

    def _show(self, request: Request, result: "MCSResult") -> None:
        self._request, self.result = request, result
        self.redo()
        display.close_catalog(self.fv, self.chname)
        display.show_images(self.fv, self.chname, result)
        for note in result.notes:
            self._say(note)
        self._say(f"Sources: {len(result.catalog)}. Reduced χ²: {result.reduced_chi2:.3g}.")

    def _mark_fitted(self) -> None:
        assert self.result is not None
        self.marks.set_sources(list(display.fitted_sources(self.result).iterrows("x", "y")))

    def _view_catalogue(self) -> None:
        assert self.result is not None
        if len(self.result.catalog):
            display.show_catalog(self.fv, self.chname, self.result)
        else:
            self._say("The catalogue is empty.")

    def _save(self, panel: Panel) -> None:
        assert self._request is not None
        assert self.result is not None
        if (path := panel.path("output")) is None:
            raise magain.InputError("Give a name to save as, such as catalog.ecsv.")
        overwrite = panel.widgets["overwrite"].get_state()
        save = partial(self._request.save, self.result, path, overwrite=overwrite)
        self._begin(lambda _: save(), lambda _: self._say(f"Saved {path}."))

    def _begin(self, work: Callable[[Progress], Any], on_result: Callable[[Any], None]) -> None:
        self._task = Task(
            self.fv, on_progress=self._show_progress, on_message=self._say, on_end=self._end
        )
        self._enable_buttons()
        self._task.start(work, on_result)

    def _cancel(self) -> None:
        if self._task is not None:
            self._task.cancel()
            self._say("Cancelling at the end of this step.")

    def _end(self, outcome: str) -> None:
        self._task = None
        self._show_progress(float(outcome == "Done"), outcome)
        self._enable_buttons()

    # A task may outlive the panel, and Ginga destroys a closed panel's widgets.

    def _enable_buttons(self) -> None:
        if self.panel:
            self.panel.enable(busy=self._task is not None, has_result=self.result is not None)

    def _show_progress(self, fraction: float, stage: str) -> None:
        if self.panel:
            self.panel.show_progress(fraction, stage)

    def _say(self, message: str) -> None:
        if self.panel:
            self.panel.say(message)
