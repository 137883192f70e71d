"""The figure or axes to draw on, and text that is safe to draw."""

from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from magain.exceptions import InputError
from magain.visualization.printable import printable

#: Keeps matplotlib from reading users' text, such as a name with a ``$``, as mathematics.
LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}
_LONGEST_NAME = 20


def blank_figure(figure: Figure | None, size: tuple[float, float]) -> Figure:
    """Return the figure given, if it is empty, or a new one of pyplot's, in inches."""
    if figure is None:
        from matplotlib import pyplot  # only here, so that a given figure needs no display

        return pyplot.figure(figsize=size, layout="constrained")
    if not isinstance(figure, Figure):
        raise InputError(f"`figure` must be a matplotlib Figure, not {type(figure).__name__}.")
    if figure.axes:
        raise InputError("`figure` already has axes. Give a new one, or call its clear() first.")
    if figure.get_layout_engine() is None:
        figure.set_layout_engine("constrained")
    return figure


def given_or_new_axes(ax: Axes | None, size: tuple[float, float]) -> Axes:
    """Return the axes given, or those of a new figure."""
    if ax is None:
        return blank_figure(None, size).add_subplot()
    if not isinstance(ax, Axes):
        raise InputError(f"`ax` must be a matplotlib Axes, not {type(ax).__name__}.")
    return ax


def source_label(name: object, number: int) -> str:
    """Return a source's name, on one short line, or its id if it has none."""
    text = ("" if name is None else printable(name)) or str(number)
    return text if len(text) <= _LONGEST_NAME else f"{text[: _LONGEST_NAME - 1]}…"
