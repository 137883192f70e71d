"""An output folder's checkpoint: tiles until the run is complete, and frames for later runs."""

import re
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

import magain
from magain.cli.messages import report

if TYPE_CHECKING:
    from magain import MCSResult

TILES, FRAMES = "magain-tiles", "magain-checkpoint"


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
    if not _tile_files(tiles):
        with suppress(OSError):
            tiles.rmdir()
        return
    # A failed tile may have no source to carry its flag, so the notes are asked.
    if any("TILE_FAILED" in note for note in result.notes):
        report("warning", f"{tiles} is kept: with --overwrite, only failed tiles are fitted again.")
    elif any(re.search(r"fitted in \d+ x \d+ tiles", note) for note in result.notes):
        _discard(tiles)
    else:
        report("warning", f"{tiles} is left from an earlier run.")


def _tile_files(tiles: Path) -> list[Path]:
    paths = [*tiles.glob("magain-*.npz"), *tiles.glob(".magain-*.npz")]
    return [path for path in paths if not path.name.startswith("magain-frame-")]


def _discard(tiles: Path) -> None:
    for path in _tile_files(tiles):
        path.unlink(missing_ok=True)
    with suppress(OSError):  # it holds frames, or files of the user's
        tiles.rmdir()
