"""Which frames share a filter, and what each filter has of its own."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from numbers import Integral
from typing import Any

from magain.exceptions import InputError
from magain.inputs.settings import parse_zero_point

_LONGEST_LABEL = 50  # so that a column's name fits on a FITS card


class UnknownBandError(InputError):
    """A bad argument, though it shows only once a frame has been read."""


@dataclass(frozen=True)
class Bands:
    """The user's bands."""

    #: One for each frame; `None` where its header is to tell.
    labels: tuple[str | None, ...]
    zero_points: Mapping[str, float | None]

    def label(self, index: int, in_header: str | None) -> str:
        """Return the band of a frame that has been read."""
        if (label := self.labels[index] or in_header) is None:
            raise UnknownBandError(
                f"The header of frame {index} names no filter. Give `bands` a label for each frame."
            )
        return label

    def check(self, labels: set[str], is_complete: bool) -> None:
        """Refuse labels that cannot name columns and, if these are all, other zero points."""
        for label in sorted(labels):
            is_short = 0 < len(label.encode("unicode_escape")) <= _LONGEST_LABEL
            is_taken = label in {"fit", "err", *(f"err_{each}" for each in labels)}
            if is_taken or not (is_short and label.isprintable()):
                raise InputError(
                    f"The band {label!r} cannot name a column of its own, as in flux_g. Give "
                    f"`bands` another label, of 1 to {_LONGEST_LABEL} plain characters."
                )
        if is_complete and (unknown := sorted(self.zero_points.keys() - labels)):
            raise InputError(
                f"`zero_point` names the band {unknown[0]!r}, which no frame has. "
                f"The bands are {', '.join(sorted(labels))}."
            )


def parse_zero_points(zero_points: Mapping[Any, Any]) -> dict[str, float | None]:
    """Check a zero point for each band."""
    return {str(label).strip(): parse_zero_point(each) for label, each in zero_points.items()}


def parse_bands(bands: Any, count: int, zero_points: Mapping[str, float | None]) -> Bands | None:
    """Check the labels of so many frames."""
    if bands is None:
        if zero_points:
            raise InputError("A `zero_point` for each band needs `bands`. Give it, or one number.")
        return None
    if isinstance(bands, str) and bands == "header":
        return Bands((None,) * count, zero_points)
    is_list = isinstance(bands, Iterable) and not isinstance(bands, str | bytes | Mapping | set)
    given = list(bands) if is_list else []
    if len(given) != count or not all(isinstance(each, str | Integral) for each in given):
        raise InputError(
            f"`bands` must be 'header' or {count} labels, one for each frame, not {bands!r}."
        )
    labels = tuple(str(each).strip() for each in given)
    parsed = Bands(labels, zero_points)
    parsed.check(set(labels), is_complete=True)
    return parsed
