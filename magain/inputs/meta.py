"""What `read_frame` leaves in a frame's ``meta``."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import count, takewhile
from numbers import Real
from typing import Any

import numpy as np

from magain.exceptions import InputError


@dataclass(frozen=True)
class FrameMeta:
    """The frame's gain, its place in its file, and sentences on how it was read."""

    #: Electrons per count.
    gain: float | None
    #: The 0-based ``(x, y)``, in the file, of the frame's first pixel.
    origin: tuple[int, int]
    notes: tuple[str, ...]


def parse_meta(meta: Mapping[str, Any]) -> FrameMeta:
    """Read the ``MCS*`` keys, all of which are optional."""
    gain = meta.get("MCSGAIN")
    if gain is not None and not (_is_finite(gain) and gain > 0):
        raise _refusal("MCSGAIN", gain, "a positive number of electrons per count")
    note_keys = takewhile(meta.__contains__, (f"MCSNOTE{number}" for number in count(1)))
    return FrameMeta(
        gain=None if gain is None else float(gain),
        origin=(_pixel(meta, "MCSX0"), _pixel(meta, "MCSY0")),
        notes=tuple(str(meta[key]) for key in note_keys),
    )


def _pixel(meta: Mapping[str, Any], key: str) -> int:
    value = meta.get(key, 0)
    if not (_is_finite(value) and value == int(value)):
        raise _refusal(key, value, "a whole number of pixels")
    return int(value)


def _is_finite(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and np.isfinite(float(value))


def _refusal(key: str, value: Any, wanted: str) -> InputError:
    return InputError(f"The frame's {key} must be {wanted}, not {value!r}. Correct or remove it.")
