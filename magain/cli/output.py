"""A subcommand's output folder: its options, the checks before any long work, and the writing."""

import argparse
import os
from collections.abc import Iterable, Sequence
from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING

from magain.visualization.layout import Entry, as_text

if TYPE_CHECKING:
    from magain import MCSPSFResult, MCSResult

#: These files' names do not tell their formats.
EXTENDED = {"extended.ecsv": "ecsv.extended", "extended.reg": "ds9.extended"}
LIGHT_CURVES = {
    "light_curves.ecsv": "ecsv.light_curves",
    "light_curves.vot": "votable.light_curves",
}


def add_output_arguments(parser: argparse.ArgumentParser) -> None:
    """Add ``--output`` and ``--overwrite``."""
    parser.add_argument(
        "-o",
        "--output",
        type=Path,
        required=True,
        metavar="FOLDER",
        help="the folder to write into; it is created if need be",
    )
    parser.add_argument(
        "--overwrite", action="store_true", help="replace the files of an earlier run"
    )


def prepare_output(folder: Path, names: Iterable[str], *, overwrite: bool) -> list[Path]:
    """Create the folder and return the files' paths, or raise `OSError` if they are not free."""
    if folder.exists() and not folder.is_dir():
        raise NotADirectoryError(f"{folder} is not a folder; choose another with -o.")
    paths = [folder / name for name in names]
    for path in paths:
        if path.is_dir():
            raise IsADirectoryError(f"{path} is a folder; move it, or write elsewhere with -o.")
        if path.exists() and not overwrite:
            raise FileExistsError(f"{path} exists; pass --overwrite to replace it.")
    folder.mkdir(parents=True, exist_ok=True)
    if not os.access(folder, os.W_OK | os.X_OK):
        raise PermissionError(f"{folder} is not writable; choose another folder with -o.")
    return paths


def protect_inputs(inputs: Iterable[object], paths: Sequence[Path]) -> None:
    """Refuse to replace a file that the run reads, such as an edited list from an earlier run."""
    names = [name for each in inputs for name in (each if isinstance(each, list) else [each])]
    given = [Path(name) for name in names if isinstance(name, str) and os.path.isfile(name)]  # noqa: PTH113
    for path in paths:
        if path.exists() and any(path.samefile(each) for each in given):
            raise FileExistsError(f"{path} is an input of this run; write elsewhere with -o.")


def write_products(
    result: "MCSResult | MCSPSFResult", paths: Sequence[Path], *, overwrite: bool
) -> None:
    """Write all the files of one folder or none, so that it never mixes two runs."""
    folder = paths[0].parent
    with ExitStack() as cleanup:
        try:
            staging = Path(cleanup.enter_context(TemporaryDirectory(prefix=".magain-", dir=folder)))
            for path in paths:
                result.write(staging / path.name, format=(EXTENDED | LIGHT_CURVES).get(path.name))
        except OSError as error:
            raise OSError(
                f"Cannot write to {folder} ({error.strerror or error}). If the disk is full, "
                "free some space or choose another folder with -o."
            ) from error
        # Another run may have written here during the fit.
        prepare_output(folder, [path.name for path in paths], overwrite=overwrite)
        try:
            _move_all(staging, folder)
        except KeyboardInterrupt:
            _move_all(staging, folder)
            raise


def with_files(entries: Sequence[Entry], paths: Sequence[Path]) -> str:
    """Return a result's summary, followed by where it was written."""
    return as_text([*entries, Entry("Files", [str(path) for path in paths], verbatim=True)])


def _move_all(source: Path, target: Path) -> None:
    for path in list(source.iterdir()):
        path.replace(target / path.name)
