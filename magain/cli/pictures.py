"""The pictures of an output folder. They come last, so that their failure costs nothing else."""

from collections.abc import Sequence
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Any

from magain.cli.messages import command_line_messages, report

if TYPE_CHECKING:
    from magain import MCSPSFResult, MCSResult

OVERVIEW, LIGHT_CURVES_PICTURE, PSF_PICTURE = "overview.png", "light_curves.png", "psf.png"
SERIES_PICTURE, COLOURS_PICTURE = "series.png", "colours.png"
COMPLETENESS_PICTURE = "completeness.png"
_DOTS_PER_INCH = 120


def write_pictures(
    result: "MCSResult | MCSPSFResult", paths: Sequence[Path], *, overwrite: bool
) -> list[Path]:
    """Draw the pictures that can be drawn, and return their paths."""
    if overwrite:
        for path in paths:
            path.unlink(missing_ok=True)  # it must not pass for this run's, if none replaces it
    if find_spec("matplotlib") is None:
        names = " and ".join(path.name for path in paths)
        report("note", f"Skipped {names}. For pictures, pip install matplotlib.")
        return []
    written = []
    for path in paths:
        try:
            with command_line_messages({}):
                _write(result, path, overwrite)
        except Exception as error:
            cause = str(error) or type(error).__name__
            report("warning", f"{path} was not drawn ({cause}). The other files are complete.")
        else:
            written.append(path)
    return written


def _write(result: Any, path: Path, overwrite: bool) -> None:
    from matplotlib import style
    from matplotlib.figure import Figure

    from magain.machine.atomic import atomic_path
    from magain.visualization.plots.colours import COLOURS_SIZE
    from magain.visualization.plots.completeness import plot_completeness
    from magain.visualization.plots.light_curves import plot_each_band
    from magain.visualization.plots.overview import overview_size
    from magain.visualization.plots.psf import PSF_SIZE
    from magain.visualization.plots.series import SERIES_SIZE

    with style.context("default"):  # a user's settings may call for LaTeX or absent fonts
        if path.name == LIGHT_CURVES_PICTURE:
            figure = plot_each_band(result)
        elif path.name == COMPLETENESS_PICTURE:
            figure = plot_completeness(result)
        elif path.name == SERIES_PICTURE:
            figure = result.plot_series(Figure(SERIES_SIZE))
        elif path.name == COLOURS_PICTURE:
            figure = result.plot_colours(Figure(COLOURS_SIZE))
        else:
            figure = Figure(PSF_SIZE if path.name == PSF_PICTURE else overview_size(result))
            result.plot(figure=figure)
        with atomic_path(str(path), overwrite=overwrite) as temporary:
            figure.savefig(temporary, format="png", dpi=_DOTS_PER_INCH)
