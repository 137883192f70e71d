"""Each frame's calibration, kept so that a new night costs only itself and the joint fit."""

import dis
import inspect
import os
from collections.abc import Mapping
from contextlib import suppress
from functools import partial
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
from astropy.coordinates import SkyCoord
from astropy.modeling import Model
from astropy.nddata import NDData, NDUncertainty
from astropy.table import Table
from astropy.wcs import WCS

from magain.inputs.series import is_path
from magain.io.frame import read_frame
from magain.machine.storage import fingerprint
from magain.tiling.checkpoint import Shelf


class FrameCache(Shelf):
    """A file for each frame, which is replaced if the frame or a setting has changed."""

    def entry(self, frame: Any, *settings: Any) -> tuple[str, str]:
        """Return the name and the mark of what is made of a frame with these settings."""
        if self.folder is None:
            return "", ""
        own = fingerprint(_traits(frame))
        name = fingerprint(os.path.realpath(frame)) if is_path(frame) else own
        return f"frame-{name[:24]}", fingerprint([own, _traits(settings)])

    def keep(self, entry: tuple[str, str], value: Any, wcs: Any) -> None:
        """Save a calibration, unless FITS cannot hold the frame's WCS."""
        if wcs is None or (isinstance(wcs, WCS) and not wcs.wcs.tab):
            self.put(*entry, value)


def _traits(value: Any, within: tuple[Any, ...] = ()) -> Any:
    """Reduce an argument to the text and numbers that tell it from another."""
    if any(value is each for each in within):
        return None
    traits = partial(_traits, within=(*within, value))
    if is_path(value):
        for name in os.fspath(value), os.fspath(value).rpartition("[")[0]:  # as in a.fits[ERR]
            with suppress(OSError, ValueError):
                if (path := Path(name).expanduser()).is_file():
                    stat = path.stat()
                    return os.path.realpath(value), stat.st_size, stat.st_mtime_ns
        return os.fspath(value)
    if isinstance(value, list | tuple | Mapping):
        return [traits(each) for each in (value.items() if isinstance(value, Mapping) else value)]
    if isinstance(value, np.ndarray) and value.dtype != object:
        return np.asarray(value), np.ma.getmask(value), str(getattr(value, "unit", ""))
    if isinstance(value, NDData):
        sky, side = None, max(value.data.shape, default=0)
        if value.wcs is not None and (wcs := value.wcs.low_level_wcs).pixel_n_dim == 2:
            sky = wcs.pixel_to_world_values(*side * np.array([[0, 0, 1, 0.3], [0, 1, 0, 0.4]]))
        maps = value.data, value.mask, value.uncertainty, getattr(value, "gain_map", None)
        return traits([*maps, value.unit, sky]), repr(list(value.meta.items()))
    if isinstance(value, NDUncertainty):
        return traits([value.uncertainty_type, value.array, value.unit])
    if isinstance(value, Model):
        parts = "parameters", "data", "origin", "oversampling", "grid_xypos"
        return str(value), [traits(getattr(value, name, None)) for name in parts]
    if isinstance(value, partial):
        return traits([value.func, value.args, value.keywords])
    if inspect.isfunction(value):
        return traits(_code_and_inputs(value, next(filter(inspect.isfunction, within), value)))
    if inspect.ismethod(value):
        return traits([value.__func__, getattr(value.__self__, "__dict__", value.__self__)])
    if callable(value) and not inspect.isclass(value) and hasattr(value, "__dict__"):
        return traits([type(value).__call__, vars(value)])
    if isinstance(value, Table):
        return traits(dict(value.columns))
    if isinstance(value, SkyCoord):
        return traits(value.icrs.cartesian.xyz)
    if hasattr(value, "regions"):
        return traits(value.regions)
    if hasattr(value, "__array__") and np.asarray(value).dtype != object:
        return traits(np.asarray(value))
    return repr(value), repr(getattr(value, "meta", None))  # a region's says if it is excluded


def _code_and_inputs(function: Any, reader: Any) -> list[Any]:
    """Return what decides a function's result. Globals count only in the reader's own module."""
    codes = [function.__code__]
    for code in codes:
        codes += filter(inspect.iscode, code.co_consts)
    parts = [function.__defaults__, function.__kwdefaults__]
    parts += (cell.cell_contents for cell in function.__closure__ or ())
    is_own = function.__globals__ is reader.__globals__ and function is not read_frame
    for code in codes:
        # The text of other constants holds an address or an order that changes with each process.
        constants = [each for each in code.co_consts if isinstance(each, str | Real | tuple)]
        parts.append(repr((code.co_code, constants, code.co_names)))
        names = (each.argval for each in dis.get_instructions(code) if "GLOBAL" in each.opname)
        parts += map(function.__globals__.get, names if is_own else ())
    return parts
