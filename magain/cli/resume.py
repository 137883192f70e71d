"""The finished tiles that an output folder holds until its run is complete."""

import re
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

import magain
from magain.cli.messages import report

if TYPE_CHECKING:
    from magain import MCSResult

TILES = "magain-tiles"


def fit_or_resume(fit: Callable[..., "MCSResult"], tiles: Path, *, overwrite: bool) -> "MCSResult":
    """Call ``fit`` with its checkpoint. Only ``overwrite`` discards the tiles of another run."""
    try:
        return fit(checkpoint=tiles)
    except magain.InputError as error:
        if "made from other inputs" not in str(error):
            raise
        if not overwrite:
            raise magain.InputError(
                f"{tiles} holds tiles made from other inputs or settings. Repeat that run's "
                "command to resume it, pass --overwrite to discard them, or choose another -o."
            ) from error
    _discard(tiles)
    return fit(checkpoint=tiles)


def remove_tiles(tiles: Path, result: "MCSResult") -> None:
    """Clear up after a tiled run, unless it left tiles to try again."""
    if not tiles.is_dir():
        return
    # A failed tile may have no source to carry its flag, so the notes are asked.
    if any("TILE_FAILED" in note for note in result.notes):
        report("warning", f"{tiles} is kept: with --overwrite, only failed tiles are fitted again.")
    elif any(re.search(r"fitted in \d+ x \d+ tiles", note) for note in result.notes):
        _discard(tiles)
    else:
        report("warning", f"{tiles} is left from an earlier run.")


def _discard(tiles: Path) -> None:
    for path in [*tiles.glob("magain-*.npz"), *tiles.glob(".magain-*.npz")]:
        path.unlink(missing_ok=True)
    with suppress(OSError):  # it holds files of the user's
        tiles.rmdir()
