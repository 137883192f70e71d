"""The closing summaries of the subcommands."""

import math
import re
import shutil
import statistics
import textwrap
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

import magain
from magain.cli.messages import printable

if TYPE_CHECKING:
    from astropy.table import QTable

    from magain import MCSPSFResult, MCSResult

_LABEL_WIDTH = 10
_LISTED_SOURCES = 5
_LISTED_FRAMES = 20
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


def summarise(result: "MCSResult", paths: Sequence[Path], *, psf_was_given: bool) -> str:
    """Say what was found, how far to trust it, and where it is."""
    catalog, frames = result.catalog, result.frames
    ending = "converged" if result.converged else "DID NOT CONVERGE"
    lines = [
        *_entry("Frame" if frames is None else "Frames", [_frame(result)]),
        *_entry("Bad", [] if frames is None else _bad_nights(frames)),
        *_entry("Sources", [_counts(catalog)]),
        *_entry("Fit", [f"{ending}, reduced chi-squared {result.reduced_chi2:.2f}"]),
        *_entry("PSF", [_psf(result, psf_was_given)]),
        *_entry("Flags", _flags(catalog)),
        *_entry("Notes", [note for note in result.notes if not _SKIPPED.match(note)]),
        *_entry("Brightest", _brightest(catalog), wrap=False),
        *_entry("Files", [str(path) for path in paths], wrap=False),
    ]
    return "\n".join(lines)


def summarise_psf(result: "MCSPSFResult", paths: Sequence[Path]) -> str:
    """Say what the PSF is like, which stars gave it, and where it is."""
    shape = (
        f"FWHM {result.fwhm:.2f} +- {result.fwhm_error:.2g} pixels, ellipticity "
        f"{result.ellipticity:.2f} at {result.angle.value:.0f} degrees from the x axis"
    )
    counts = Counter(result.stars["status"].tolist())
    stars = f"{counts.pop('used', 0)} used"
    if counts:
        stars += "; not used: " + ", ".join(f"{n} {why}" for why, n in counts.most_common())
    lines = [
        *_entry("PSF", [shape]),
        *_entry("Stars", [stars]),
        *_entry("Notes", result.notes),
        *_entry("Files", [str(path) for path in paths], wrap=False),
    ]
    return "\n".join(lines)


def _entry(label: str, items: Sequence[str], *, wrap: bool = True) -> list[str]:
    if wrap:
        width = max(40, min(shutil.get_terminal_size().columns, 100) - _LABEL_WIDTH - 1)
        wrapper = textwrap.TextWrapper(width, subsequent_indent="  ", break_on_hyphens=False)
        items = [line for item in items for line in wrapper.wrap(printable(item))]
    return [f"{'' if n else label:<{_LABEL_WIDTH}}{line}" for n, line in enumerate(items)]


def _frame(result: "MCSResult") -> str:
    model: Any = result.model
    text = ""
    if (frames := result.frames) is not None:
        index = result.settings["reference"]
        model = model[index]
        text = f"{frames['used'].sum()} of {len(frames)} used; the reference is "
        text += f"{frames['file'][index]}: "
    ny, nx = model.data.shape
    unit = str(model.unit or "")
    text += f"{nx} x {ny} pixels" + (f" in {unit}" if unit else "")
    x, y = result.origin
    return f"{text}, cut out from x = {x}, y = {y} (0-based)" if x or y else text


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
            lines.append(f"{row['file']} (frame {row['frame']}): {why}")
    if (more := len(lines) - _LISTED_FRAMES) > 0:
        lines[_LISTED_FRAMES:] = [f"and {more} more; see the table FRAMES in result.fits"]
    return lines


def _counts(catalog: "QTable") -> str:
    if not len(catalog):
        return "none"
    flagged = int((catalog["flags"] != 0).sum())
    return f"{len(catalog)}: {len(catalog) - flagged} clean, {flagged} flagged"


def _psf(result: "MCSResult", was_given: bool) -> str:
    if result.frames is not None:
        widths = result.frames["fwhm"][result.frames["used"]]
        origin = "given" if was_given else "measured from each image"
        return f"{origin}; FWHM from {widths.min():.2f} to {widths.max():.2f} pixels"
    x, y, shear = cast("tuple[float, float, float]", result.psf_stretch)
    text = "not stretched"
    if not was_given:
        text = "measured from the image"
    elif x or y or shear:
        text = f"stretched by {x:+.1%} in x and {y:+.1%} in y, sheared by {shear:+.1%}"
    return f"{text}; remaining error {result.psf_error:.1%} a pixel" if result.psf_error else text


def _flags(catalog: "QTable") -> list[str]:
    counts = {flag: int((catalog["flags"] & flag.value != 0).sum()) for flag in magain.SourceFlag}
    return [
        f"{n} {flag.name} ({flag.value}): {flag.description}" for flag, n in counts.items() if n
    ]


def _brightest(catalog: "QTable") -> list[str]:
    flux = catalog["flux_fit"].value
    rows = [row for row in (-flux).argsort()[:_LISTED_SOURCES] if math.isfinite(flux[row])]
    if not rows:
        return []
    table = catalog[[name for name in _FORMATS if name in catalog.colnames]][rows]
    for name in table.colnames:
        table[name].info.format = _FORMATS[name]
    return list(table.pformat(max_lines=-1, max_width=-1))
