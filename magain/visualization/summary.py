"""What a summary says of a result, on the command line and when the result is printed."""

import math
import re
import statistics
from collections import Counter
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, cast

from magain.flags import SourceFlag
from magain.visualization.layout import Entry

if TYPE_CHECKING:
    from astropy.table import QTable

    from magain._records import PSFRecord, ResultRecord

_LISTED_SOURCES = 5
_LISTED_FRAMES = 20
_BRIEF_ITEMS = 4
_LEAST_SHOWN_ERROR = 0.0005  # what rounds to 0.1%
#: A night is bad if one of these lies outside such multiples of the median night's.
_USUAL_RANGES = {
    "reduced_chi2": ("reduced chi-squared", 0, 2),
    "fwhm": ("FWHM", 0, 1.5),
    "flux_scale": ("flux scale", 0.5, math.inf),
}
_SKIPPED = re.compile(r"Frame \d+ is skipped")  # listed with the bad nights
_FORMATS = {
    "id": "d",
    "x_fit": ".2f",
    "y_fit": ".2f",
    "flux_fit": ".4g",
    "flux_err": ".2g",
    "mag": ".3f",
    "mag_err": ".3f",
    "flags": "d",
}


def summarise(
    result: "ResultRecord", *, psf_was_given: bool | None = None, brief: bool = False
) -> list[Entry]:
    """Say what was found and how far to trust it. ``brief`` shortens the notes and bad frames."""
    ending = "converged" if result.converged else "DID NOT CONVERGE"
    notes = [note for note in result.notes if not _SKIPPED.match(note)]
    bad = [line for frames in _frame_tables(result) for line in _bad_nights(frames)]
    flags, shared = ([], []) if result.bands else (_flags(result.catalog), _normalization(result))
    for label, band in result.bands.items():
        shared += (f"Band {label}: {line}" for line in _normalization(band))
        flags += (f"Band {label}: {line}" for line in _flags(band.catalog))
        own = (note for note in band.notes if note not in result.notes and not _SKIPPED.match(note))
        notes += (f"Band {label}: {note}" for note in own)
    if brief:
        notes, bad = _first(notes, _BRIEF_ITEMS, "`notes`"), _first(bad, _BRIEF_ITEMS, "`frames`")
    return [
        Entry("Frame" if result.frames is None else "Frames", [_frame(result)]),
        Entry("Bands", [_band(label, band) for label, band in result.bands.items()]),
        Entry("Bad", _first(bad, _LISTED_FRAMES, "the table FRAMES in result.fits")),
        Entry("Sources", [_counts(result)]),
        Entry("Extended", _extended(result.extended)),
        Entry("Fit", [ending if result.bands else f"{ending}, {_chi2(result)}"]),
        Entry("PSF", [_psf(result, psf_was_given), *shared]),
        Entry("Flags", flags),
        Entry("Notes", notes),
        Entry("Brightest", _brightest(result), verbatim=True),
    ]


def summarise_psf(result: "PSFRecord") -> list[Entry]:
    """Say what the PSF is like, and which stars gave it."""
    shape = (
        f"FWHM {result.fwhm:.2f} +- {result.fwhm_error:.2g} pixels, ellipticity "
        f"{result.ellipticity:.2f} at {result.angle.value:.0f} degrees from the x axis"
    )
    counts = Counter(result.stars["status"].tolist())
    stars = f"{counts.pop('used', 0)} used"
    if counts:
        stars += "; not used: " + ", ".join(f"{n} {why}" for why, n in counts.most_common())
    return [
        Entry("PSF", [shape, *_normalization(result)]),
        Entry("Stars", [stars]),
        Entry("Notes", result.notes),
    ]


def _normalization(result: "ResultRecord | PSFRecord") -> list[str]:
    error, radius = result.normalization_err, result.normalization_radius
    if not error >= _LEAST_SHOWN_ERROR:
        return []
    return [f"normalised within {radius:.1f} pixels; all fluxes share an error of {error:.1%}"]


def _first(items: Sequence[str], count: int, where: str) -> list[str]:
    more = len(items) - count
    return [*items[:count], f"and {more} more; see {where}"] if more > 0 else list(items)


def _frame_tables(result: "ResultRecord") -> list["QTable"]:
    return [band.frames for band in result.bands.values() or [result] if band.frames is not None]


def _chi2(result: "ResultRecord") -> str:
    return f"reduced chi-squared {result.reduced_chi2:.2f}"


def _frame_name(row: Any) -> str:
    number = f"frame {row['frame']}"
    return f"{row['file']} ({number})" if "file" in row.colnames else number


def _frame(result: "ResultRecord") -> str:
    model: Any = result.model
    text = ""
    if (frames := result.frames) is not None:
        index = result.settings["reference"]
        model = model[index]
        used = [each for table in _frame_tables(result) for each in table["used"]]
        band = f", in band {result.settings['band']}," if result.bands else ""
        text = f"{sum(used)} of {len(used)} used; the reference{band} is "
        row = frames[frames["frame"] == index][0]
        text += f"{row['file']}: " if "file" in frames.colnames else f"frame {index}: "
    ny, nx = model.data.shape
    unit = str(model.unit or "")
    text += f"{nx} x {ny} pixels" + (f" in {unit}" if unit else "")
    x, y = result.origin
    return f"{text}, cut out from x = {x}, y = {y} (0-based)" if x or y else text


def _band(label: str, band: Any) -> str:
    used = band.frames[band.frames["used"]]
    return (
        f"{label}: {len(used)} of {len(band.frames)} frames, FWHM {used['fwhm'].min():.2f} pixels "
        f"at best, {_chi2(band)}"
    )


def _bad_nights(frames: "QTable") -> list[str]:
    used = frames[frames["used"]]
    medians = {name: statistics.median(used[name]) for name in _USUAL_RANGES}
    lines = []
    for row in frames:
        faults = [
            f"{label} {row[name]:.2f} (median {medians[name]:.2f})"
            for name, (label, low, high) in _USUAL_RANGES.items()
            if not low * medians[name] <= row[name] <= high * medians[name]
        ]
        if faults:
            why = ", ".join(faults) if row["used"] else f"skipped. {row['note']}"
            lines.append(f"{_frame_name(row)}: {why}")
    return lines


def _counts(result: "ResultRecord") -> str:
    if not (count := len(result.catalog)):
        return "none"
    bits: Any = sum(band.catalog["flags"] for band in result.bands.values() or [result])
    flagged = int((bits != 0).sum())
    where = " in some band" if result.bands and flagged else ""
    return f"{count}: {count - flagged} clean, {flagged} flagged{where}"


def _extended(table: "QTable | None") -> list[str]:
    if table is None or not len(table):
        return []
    x, y = table["x"][0], table["y"][0]
    return [f"{len(table)} in the background; the brightest is at x = {x:.1f}, y = {y:.1f}"]


def _psf(result: "ResultRecord", was_given: bool | None) -> str:
    """``was_given`` is `None` where the PSF's origin is unknown; the notes tell it then."""
    if tables := _frame_tables(result):
        widths = [width for frames in tables for width in frames["fwhm"][frames["used"]]]
        origin = {True: "given; ", False: "measured from each image; ", None: ""}[was_given]
        return f"{origin}FWHM from {min(widths):.2f} to {max(widths):.2f} pixels"
    x, y, shear = cast("tuple[float, float, float]", result.psf_stretch)
    text = "not stretched"
    if was_given is False:
        text = "measured from the image"
    elif x or y or shear:
        text = f"stretched by {x:+.1%} in x and {y:+.1%} in y, sheared by {shear:+.1%}"
    return f"{text}; remaining error {result.psf_error:.1%} a pixel" if result.psf_error else text


def _flags(catalog: "QTable") -> list[str]:
    counts = {flag: int((catalog["flags"] & flag.value != 0).sum()) for flag in SourceFlag}
    return [
        f"{n} {flag.name} ({flag.value}): {flag.description}" for flag, n in counts.items() if n
    ]


def _brightest(result: "ResultRecord") -> list[str]:
    catalog, formats = result.catalog, _FORMATS
    if result.bands:  # one number for each, so that many fit on a line
        formats = {name: _FORMATS[name] for name in ("id", "x_fit", "y_fit")}
        for label, band in result.bands.items():
            name, like = ("mag", "mag") if "mag" in band.catalog.colnames else ("flux", "flux_fit")
            formats[f"{name}_{label}"] = _FORMATS[like]
    flux = catalog["flux_fit"].value
    rows = [row for row in (-flux).argsort()[:_LISTED_SOURCES] if math.isfinite(flux[row])]
    if not rows:
        return []
    table = catalog[[name for name in formats if name in catalog.colnames]][rows]
    for name in table.colnames:
        table[name].info.format = formats[name]
    return list(table.pformat(max_lines=-1, max_width=-1))
