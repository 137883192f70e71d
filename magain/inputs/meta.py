"""What `read_frame` leaves in a frame's ``meta``."""

import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from itertools import count, takewhile
from typing import Any

import astropy.units as u
import numpy as np
from astropy.coordinates import Angle, EarthLocation
from astropy.nddata import NDData
from astropy.utils import iers

from magain.exceptions import InputError
from magain.inputs.archives import FILTER_CARDS, FILTER_SUFFIX, find_archive
from magain.inputs.arrays import is_number
from magain.solver.problem import Array

#: In the ``meta`` of a PSF or a source list, sentences on how its file was read.
NOTES_KEY = "magain_notes"
_EXPOSURE_KEYS = "EXPTIME", "XPOSURE", "EXPOSURE", "EXP_TIME", "ITIME"
_NO_FILTER = "CLEAR", "OPEN", "NONE", "N/A"
_DAY = 86400
#: Longitude to the east, and latitude. LONGITUD is not among them, since it often counts west.
_SITE_KEYS = (
    ("OBSGEO-L", "OBSGEO-B"),
    ("SITELONG", "SITELAT"),
    ("LONG-OBS", "LAT-OBS"),
    ("ESO TEL GEOLON", "ESO TEL GEOLAT"),
)
_GROUND = 6.3e6, 6.4e6  # metres from the geocentre; a spacecraft's OBSGEO has other axes


@dataclass(frozen=True)
class Subarray:
    """A file that holds a part of its detector."""

    #: The 0-based ``(x, y)`` of its first pixel on the detector, and its width and height.
    first: tuple[int, int]
    size: tuple[int, int]


@dataclass(frozen=True)
class FrameMeta:
    """The frame's gain, its place in its file, and sentences on how it was read."""

    #: Electrons per count or, for a drizzled frame, typically per unit of the data.
    gain: float | None
    #: The 0-based ``(x, y)``, in the file, of the frame's first pixel.
    origin: tuple[int, int]
    notes: tuple[str, ...]
    #: In seconds.
    exposure: float | None = None
    filter: str | None = None
    subarray: Subarray | None = None


def parse_meta(meta: Mapping[str, Any]) -> FrameMeta:
    """Read the ``MCS*`` keys, the exposure time and the filter, all of which are optional."""
    gain = meta.get("MCSGAIN")
    if gain is not None and not (_is_finite(gain) and gain > 0):
        raise _refusal("MCSGAIN", gain, "a positive number of electrons per count")
    note_keys = takewhile(meta.__contains__, (f"MCSNOTE{number}" for number in count(1)))
    x, y, width, height = (_pixel(meta, f"MCSSUB{key}") for key in ("X", "Y", "NX", "NY"))
    return FrameMeta(
        gain=None if gain is None else float(gain),
        origin=(_pixel(meta, "MCSX0"), _pixel(meta, "MCSY0")),
        notes=tuple(str(meta[key]) for key in note_keys),
        exposure=_exposure(meta),
        filter=filter_name(meta),
        subarray=Subarray((x, y), (width, height)) if x or y else None,
    )


def time_and_site(frame: Any) -> Array:
    """Return the MJD of a frame's middle, and then the observatory's x, y and z."""
    meta = frame.meta if isinstance(frame, NDData) else {}
    return np.r_[mid_exposure(meta), observatory(meta)]


def mid_exposure(meta: Mapping[str, Any]) -> float:
    """Return the MJD in UTC, or NaN. `read_frame` understands many more kinds of header."""
    if _is_finite(middle := meta.get("MJD-AVG", np.nan)):
        return float(middle)
    start, exposure = meta.get("MJD-OBS", np.nan), _exposure(meta)
    system = meta.get("TIMESYS", find_archive(meta).time_scale)
    if _is_finite(start) and str(system).strip().upper() == "UTC":
        return float(start) + (exposure or 0.0) / _DAY / 2
    return np.nan


def observatory(meta: Mapping[str, Any]) -> Array:
    """Return the geocentric x, y and z of a site on the ground, in metres, or else zeros."""
    xyz = [meta.get(f"OBSGEO-{axis}", np.nan) for axis in "XYZ"]
    if all(map(_is_finite, xyz)) and _GROUND[0] < np.linalg.norm(xyz) < _GROUND[1]:
        return np.array(xyz, float)
    for keys in _SITE_KEYS:
        with suppress(KeyError, TypeError, ValueError), warnings.catch_warnings(action="ignore"):
            site = EarthLocation.from_geodetic(*(Angle(meta[key], u.deg) for key in keys))
            return np.nan_to_num(u.Quantity(site.geocentric).to_value(u.m))
    return np.zeros(3)


@contextmanager
def bundled_time_tables() -> Iterator[None]:
    """Convert times with no download, and take a date past Astropy's tables for a sound one."""
    with iers.conf.set_temp("auto_download", False), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "ERFA function")
        warnings.simplefilter("ignore", iers.IERSStaleWarning)
        yield


def _exposure(meta: Mapping[str, Any]) -> float | None:
    values = (meta.get(key, 0) for key in _EXPOSURE_KEYS)
    return next((float(value) for value in values if _is_finite(value) and value > 0), None)


def filter_name(meta: Mapping[str, Any]) -> str | None:
    """Return the filters that the light has passed, if the header names any."""
    for wheels in FILTER_CARDS:
        names = (str(meta.get(key) or "").strip() for key in wheels)
        if used := [name for name in names if name and not name.upper().startswith(_NO_FILTER)]:
            return "+".join(dict.fromkeys(used)).removesuffix(FILTER_SUFFIX)
    return None


def _pixel(meta: Mapping[str, Any], key: str) -> int:
    value = meta.get(key, 0)
    if not (_is_finite(value) and value == int(value)):
        raise _refusal(key, value, "a whole number of pixels")
    return int(value)


def _is_finite(value: Any) -> bool:
    return is_number(value) and np.isfinite(float(value))


def _refusal(key: str, value: Any, wanted: str) -> InputError:
    return InputError(f"The frame's {key} must be {wanted}, not {value!r}. Correct or remove it.")
