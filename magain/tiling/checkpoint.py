"""A folder of finished work, from which a later run resumes."""

import os
import re
from pathlib import Path
from typing import Any

from magain.exceptions import InputError, warn_user
from magain.machine.storage import fingerprint, restore, store

_TILES = re.compile(r"magain-(calibration|tile-\d+)\.npz")


class Shelf:
    """Keeps results by name, each with the mark of its inputs. With no folder, it keeps nothing."""

    def __init__(self, folder: Path | None, what: str) -> None:
        """Open the folder; ``what`` is kept in it, in a word for the user."""
        self.folder, self._what, self._has_warned = folder, what, False
        if folder is None:
            return
        try:
            folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(
                f"The checkpoint folder '{folder}' cannot be used ({error.strerror}). Name another."
            ) from error
        if not os.access(folder, os.R_OK | os.W_OK):
            raise InputError(f"The checkpoint folder '{folder}' is not writable. Name another.")

    def take(self, name: str, mark: str) -> Any:
        """Return what was saved; `None` if it is missing, damaged, or of other inputs or model."""
        if self.folder is None or restore(self._path(name), "fingerprint") != mark:
            return None
        return restore(self._path(name), "value")

    def put(self, name: str, mark: str, value: Any) -> None:
        """Save a result. A full disk does not stop the run."""
        if self.folder is None:
            return
        try:
            store(self._path(name), value=value, fingerprint=mark)
        except OSError as error:
            if not self._has_warned:
                warn_user(
                    f"Finished {self._what} cannot be saved in '{self.folder}' ({error.strerror}). "
                    "The run goes on, but another would have to fit them again. Make room there."
                )
            self._has_warned = True

    def _path(self, name: str) -> Path:
        assert self.folder is not None
        return self.folder / f"magain-{name}.npz"


class Checkpoint(Shelf):
    """The tiles of one run."""

    def __init__(self, folder: Path | None, inputs: Any) -> None:
        """Open the folder, and refuse it if it holds tiles of other ``inputs``."""
        super().__init__(folder, "tiles")
        self._mark = fingerprint(inputs) if folder else ""
        paths = [path for path in folder.iterdir() if _TILES.fullmatch(path.name)] if folder else []
        if any(restore(path, "fingerprint") not in (None, self._mark) for path in paths):
            raise InputError(
                f"The checkpoint '{folder}' holds tiles made from other inputs or settings. "
                "Repeat that run's arguments to resume it, or name "
                "another folder, or delete its magain-*.npz files to start again."
            )

    def load(self, name: str) -> Any:
        """Return a finished part of this run, or `None`."""
        return self.take(name, self._mark)

    def save(self, name: str, value: Any) -> None:
        """Keep a finished part of this run."""
        self.put(name, self._mark, value)
