"""What `read_frame` leaves in a frame's ``meta``."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import count, takewhile
from numbers import Real
from typing import Any

import numpy as np

from magain.exceptions import InputError

_EXPOSURE_KEYS = "EXPTIME", "XPOSURE", "EXPOSURE", "EXP_TIME", "ITIME"
_FILTER_KEYS = "FILTER", "FILTER1", "FILTER2", "FILTNAM1", "FILTNAME", "FPA.FILTER", "BAND"
_NO_FILTER = "CLEAR", "OPEN", "NONE", "N/A"
_DAY = 86400


@dataclass(frozen=True)
class FrameMeta:
    """The frame's gain, its place in its file, and sentences on how it was read."""

    #: Electrons per count.
    gain: float | None
    #: The 0-based ``(x, y)``, in the file, of the frame's first pixel.
    origin: tuple[int, int]
    notes: tuple[str, ...]
    #: In seconds.
    exposure: float | None = None
    filter: str | None = None


def parse_meta(meta: Mapping[str, Any]) -> FrameMeta:
    """Read the ``MCS*`` keys, the exposure time and the filter, all of which are optional."""
    gain = meta.get("MCSGAIN")
    if gain is not None and not (_is_finite(gain) and gain > 0):
        raise _refusal("MCSGAIN", gain, "a positive number of electrons per count")
    note_keys = takewhile(meta.__contains__, (f"MCSNOTE{number}" for number in count(1)))
    return FrameMeta(
        gain=None if gain is None else float(gain),
        origin=(_pixel(meta, "MCSX0"), _pixel(meta, "MCSY0")),
        notes=tuple(str(meta[key]) for key in note_keys),
        exposure=_exposure(meta),
        filter=_filter(meta),
    )


def mid_exposure(meta: Mapping[str, Any]) -> float:
    """Return the MJD in UTC, or NaN. `read_frame` understands many more kinds of header."""
    if _is_finite(middle := meta.get("MJD-AVG", np.nan)):
        return float(middle)
    start, exposure = meta.get("MJD-OBS", np.nan), _exposure(meta)
    if _is_finite(start) and str(meta.get("TIMESYS", "UTC")).strip().upper() == "UTC":
        return float(start) + (exposure or 0.0) / _DAY / 2
    return np.nan


def _exposure(meta: Mapping[str, Any]) -> float | None:
    values = (meta.get(key, 0) for key in _EXPOSURE_KEYS)
    return next((float(value) for value in values if _is_finite(value) and value > 0), None)


def _filter(meta: Mapping[str, Any]) -> str | None:
    names = (str(meta.get(key) or "").strip() for key in _FILTER_KEYS)
    return next((name for name in names if name and not name.upper().startswith(_NO_FILTER)), None)


def _pixel(meta: Mapping[str, Any], key: str) -> int:
    value = meta.get(key, 0)
    if not (_is_finite(value) and value == int(value)):
        raise _refusal(key, value, "a whole number of pixels")
    return int(value)


def _is_finite(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and np.isfinite(float(value))


def _refusal(key: str, value: Any, wanted: str) -> InputError:
    return InputError(f"The frame's {key} must be {wanted}, not {value!r}. Correct or remove it.")
