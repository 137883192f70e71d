"""Nested records as plain arrays in a file, so that reading one runs no code."""

import hashlib
import io
import sys
import warnings
import zlib
from collections.abc import Iterator, Mapping
from dataclasses import fields, is_dataclass
from pathlib import Path
from typing import Any
from zipfile import BadZipFile

import astropy.units as u
import numpy as np
from astropy.io import fits
from astropy.wcs import WCS, WCSHDO_P17, WCSHDO_all
from astropy.wcs.wcs import WCSHDO_SIP

from magain.machine.atomic import atomic_file
from magain.solver.problem import MODEL_NUMBER, Array

_DAMAGE = OSError, ValueError, KeyError, EOFError, TypeError, RuntimeError, BadZipFile, zlib.error


def fingerprint(inputs: Any) -> str:
    """Sum up nested records, sequences and arrays."""
    digest = hashlib.sha256()
    for key, array in _flatten(inputs, ""):
        digest.update(f"{key} {array.dtype} {array.shape}".encode())
        digest.update(np.ascontiguousarray(array).data)
    return digest.hexdigest()


def store(path: Path, **values: Any) -> None:
    """Write a file that appears whole or not at all."""
    arrays: dict[str, Any] = {
        name: array for key, value in values.items() for name, array in _flatten(value, key)
    }
    with atomic_file(str(path), overwrite=True) as file:
        np.savez(file, model=MODEL_NUMBER, **arrays)


def restore(path: Path, key: str) -> Any:
    """Return a value of the file; `None` if that is missing, damaged or from another model."""
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as arrays:
            return _unflatten(arrays, key) if arrays["model"] == MODEL_NUMBER else None
    except _DAMAGE:
        return None


def _flatten(value: Any, key: str) -> Iterator[tuple[str, Array]]:
    """Name each array by its path."""
    if names := _field_names(type(value)):
        yield f"{key}.class", np.array([type(value).__module__, type(value).__name__])
        for name in names:
            yield from _flatten(getattr(value, name), f"{key}.{name}")
    elif isinstance(value, tuple | list):
        yield f"{key}.length", np.array(len(value))
        for index, item in enumerate(value):
            yield from _flatten(item, f"{key}.{index}")
    elif value is None:
        yield f"{key}.none", np.array(True)
    elif isinstance(value, u.UnitBase):
        yield f"{key}.unit", np.array(value.to_string())
    elif isinstance(value, WCS):
        hdus = value.deepcopy().to_fits(relax=WCSHDO_all | WCSHDO_SIP | WCSHDO_P17)
        hdus.writeto(file := io.BytesIO(), output_verify="ignore")
        yield f"{key}.wcs", np.frombuffer(file.getvalue(), np.uint8)
    else:
        yield key, np.asarray(value)


def _unflatten(arrays: Mapping[str, Array], key: str) -> Any:
    if f"{key}.class" in arrays:
        module, name = arrays[f"{key}.class"]
        kind = vars(sys.modules[module])[name]
        if not (module.startswith("magain.") and (names := _field_names(kind))):
            raise TypeError(name)
        return kind(**{each: _unflatten(arrays, f"{key}.{each}") for each in names})
    if f"{key}.length" in arrays:
        return tuple(_unflatten(arrays, f"{key}.{n}") for n in range(arrays[f"{key}.length"]))
    if f"{key}.none" in arrays:
        return None
    if f"{key}.unit" in arrays:
        return u.Unit(str(arrays[f"{key}.unit"]))
    if f"{key}.wcs" in arrays:
        file = io.BytesIO(arrays[f"{key}.wcs"].tobytes())
        # Astropy would warn that the header has no image, and of dates that it completes.
        with warnings.catch_warnings(action="ignore"), fits.open(file) as hdus:
            return WCS(hdus[0].header, hdus)
    array = arrays[key]
    return array if array.ndim else array.item()


def _field_names(kind: Any) -> list[str]:
    """Return those of a dataclass or a named tuple; nothing else has any."""
    if is_dataclass(kind):
        return [each.name for each in fields(kind)]
    return list(getattr(kind, "_fields", ()))
