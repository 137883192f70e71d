"""A folder of finished tiles, from which an interrupted run resumes."""

import hashlib
import os
import re
import zlib
from collections.abc import Iterator, Mapping
from dataclasses import fields, is_dataclass
from pathlib import Path
from typing import Any
from zipfile import BadZipFile

import numpy as np

from magain.calibration.measure import Measurement
from magain.calibration.stars import Stars
from magain.exceptions import InputError, warn_user
from magain.machine.atomic import atomic_file
from magain.solver import problem
from magain.solver.problem import MODEL_NUMBER, Array
from magain.tiling.calibration import Calibration

_OURS = re.compile(r"magain-(calibration|tile-\d+)\.npz")
_CLASSES: dict[str, Any] = {
    each.__name__: each
    for each in (Calibration, Measurement, Stars, *vars(problem).values())
    if is_dataclass(each)
}
_DAMAGE = OSError, ValueError, KeyError, EOFError, TypeError, RuntimeError, BadZipFile, zlib.error


class Checkpoint:
    """Keeps results by name, as plain arrays. With no folder, it keeps nothing."""

    def __init__(self, folder: Path | None, inputs: Any) -> None:
        """Open the folder, and refuse it if it holds results of other ``inputs``."""
        self._folder, self._has_warned = folder, False
        if folder is None:
            return
        self._fingerprint = _fingerprint(inputs)
        try:
            folder.mkdir(parents=True, exist_ok=True)
            paths = [path for path in folder.iterdir() if _OURS.fullmatch(path.name)]
        except OSError as error:
            raise InputError(
                f"The checkpoint folder '{folder}' cannot be used ({error.strerror}). Name another."
            ) from error
        if not os.access(folder, os.W_OK):
            raise InputError(f"The checkpoint folder '{folder}' is not writable. Name another.")
        if any(_read(path, "fingerprint") not in (None, self._fingerprint) for path in paths):
            raise InputError(
                f"The checkpoint '{folder}' holds tiles made from other inputs or settings. "
                "Repeat that run's arguments to resume it, or name "
                "another folder, or delete its magain-*.npz files to start again."
            )

    def load(self, name: str) -> Any:
        """Return what was saved; `None` if it is missing, damaged or from another model."""
        if self._folder is None or _read(self._path(name), "fingerprint") != self._fingerprint:
            return None
        return _read(self._path(name), "value")

    def save(self, name: str, value: Any) -> None:
        """Write a file that appears whole or not at all. A full disk does not stop the run."""
        if self._folder is None:
            return
        arrays: dict[str, Any] = dict(_flatten(value, "value"), fingerprint=self._fingerprint)
        try:
            with atomic_file(str(self._path(name)), overwrite=True) as file:
                np.savez(file, model=MODEL_NUMBER, **arrays)
        except OSError as error:
            if not self._has_warned:
                warn_user(
                    f"Finished tiles cannot be saved in '{self._folder}' ({error.strerror}). The "
                    "run goes on, but would have to fit them again if interrupted. Make room there."
                )
            self._has_warned = True

    def _path(self, name: str) -> Path:
        assert self._folder is not None
        return self._folder / f"magain-{name}.npz"


def _read(path: Path, key: str) -> Any:
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as arrays:
            return _unflatten(arrays, key) if arrays["model"] == MODEL_NUMBER else None
    except _DAMAGE:
        return None


def _fingerprint(inputs: Any) -> str:
    digest = hashlib.sha256()
    for key, array in _flatten(inputs, ""):
        digest.update(f"{key} {array.dtype} {array.shape}".encode())
        digest.update(np.ascontiguousarray(array).data)
    return digest.hexdigest()


def _flatten(value: Any, key: str) -> Iterator[tuple[str, Array]]:
    """Name each array in nested dataclasses and sequences by its path."""
    if is_dataclass(value):
        yield f"{key}.class", np.array(type(value).__name__)
        for field in fields(value):
            yield from _flatten(getattr(value, field.name), f"{key}.{field.name}")
    elif isinstance(value, tuple | list):
        yield f"{key}.length", np.array(len(value))
        for index, item in enumerate(value):
            yield from _flatten(item, f"{key}.{index}")
    elif value is None:
        yield f"{key}.none", np.array(True)
    else:
        yield key, np.asarray(value)


def _unflatten(arrays: Mapping[str, Array], key: str) -> Any:
    if f"{key}.class" in arrays:
        kind = _CLASSES[str(arrays[f"{key}.class"])]
        return kind(
            **{each.name: _unflatten(arrays, f"{key}.{each.name}") for each in fields(kind)}
        )
    if f"{key}.length" in arrays:
        return tuple(_unflatten(arrays, f"{key}.{n}") for n in range(arrays[f"{key}.length"]))
    if f"{key}.none" in arrays:
        return None
    array = arrays[key]
    return array if array.ndim else array.item()
