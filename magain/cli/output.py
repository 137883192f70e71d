"""The output folder of a subcommand: its options, and the checks made before any long work."""

import argparse
import os
from collections.abc import Iterable
from pathlib import Path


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
