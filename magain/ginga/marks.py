"""The region and the sources that the user marks on the image."""

from math import dist
from typing import Any

from ginga.canvas.CanvasObject import get_canvas_types

#: What the left mouse button can do, and the canvas mode and shape that do it.
TOOLS = {
    "Draws a rectangle": ("draw", "rectangle"),
    "Draws a circle": ("draw", "circle"),
    "Adds a source": ("add", "rectangle"),
    "Removes a source": ("remove", "rectangle"),
}
_REACH = 12  # screen pixels, within which a click removes a source
_COLOUR = "cyan"


class Marks:
    """A canvas with one region at most, and any number of sources, in 0-based pixels."""

    def __init__(self, viewer: Any) -> None:
        self._types = get_canvas_types()
        self._shape: Any = None
        self._points: list[Any] = []
        self.canvas = self._types.DrawingCanvas()
        self.canvas.enable_draw(True)
        self.canvas.set_callback("draw-event", self._on_drawn)
        self.canvas.add_draw_mode("add", down=self._on_add)
        self.canvas.add_draw_mode("remove", down=self._on_remove)
        self.canvas.register_for_cursor_drawing(viewer)
        self.canvas.set_surface(viewer)

    def use_tool(self, name: str) -> None:
        """Give the mouse one of `TOOLS`."""
        mode, shape = TOOLS[name]
        self.canvas.set_drawtype(shape, color=_COLOUR, linestyle="dash")
        self.canvas.set_draw_mode(mode)

    def region(self) -> Any:
        """Return the pixel region that is drawn, or `None`."""
        if (shape := self._shape) is None:
            return None
        from regions import CirclePixelRegion, PixCoord, RectanglePixelRegion

        centre = PixCoord(*shape.get_center_pt())
        if shape.kind == "circle":
            return CirclePixelRegion(centre, float(shape.radius))
        return RectanglePixelRegion(centre, *_size(shape))

    def clear_region(self) -> None:
        """Go back to the whole image."""
        if self._shape is not None:
            self.canvas.delete_object(self._shape)
        self._shape = None

    def sources(self) -> list[tuple[float, float]]:
        """Return the marked positions, in the order of marking."""
        return [(float(point.x), float(point.y)) for point in self._points]

    def set_sources(self, positions: list[tuple[float, float]]) -> None:
        """Replace the marked positions."""
        self.canvas.delete_objects(self._points, redraw=False)
        self._points = []
        for x, y in positions:
            self._add(x, y)
        self.canvas.update_canvas()

    def _add(self, x: float, y: float) -> None:
        self._points.append(self._types.Point(x, y, 1.5, style="cross", color=_COLOUR))
        self.canvas.add(self._points[-1], redraw=False)

    def _on_drawn(self, canvas: Any, tag: str) -> bool:
        shape = canvas.get_object_by_tag(tag)
        if min(_size(shape)) < 1:  # a stray click keeps the region that is there
            canvas.delete_object(shape)
        else:
            self.clear_region()
            self._shape = shape
        return True

    def _on_add(self, canvas: Any, event: Any, x: float, y: float, viewer: Any) -> bool:
        self._add(x, y)
        canvas.update_canvas()
        return True

    def _on_remove(self, canvas: Any, event: Any, x: float, y: float, viewer: Any) -> bool:
        distances = [dist(position, (x, y)) for position in self.sources()]
        if distances and min(distances) <= max(_REACH / viewer.get_scale(), 1.5):
            canvas.delete_object(self._points.pop(distances.index(min(distances))))
        return True


def _size(shape: Any) -> tuple[float, float]:
    left, bottom, right, top = shape.get_llur()
    return float(right - left), float(top - bottom)
