"""``--bands``: the labels, the planes of a cube, and each band's light curves."""

import argparse
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any
from urllib.parse import quote

import magain
from magain.cli.binning import BINNED, write_binned

if TYPE_CHECKING:
    from magain import MCSResult


def settle_bands(args: argparse.Namespace) -> None:
    """Turn the option's words into labels."""
    words = args.bands or []
    # In `--bands header a.fits b.fits`, the option has taken the images too.
    first = next((n for n, word in enumerate(words) if n and Path(word).is_file()), len(words))
    args.images = [*args.images, *words[first:]]
    labels = [label for word in words[:first] for label in word.split(",")]
    args.bands = "header" if labels == ["header"] else labels or None


def frame_count(args: argparse.Namespace) -> int:
    """Count the images or, if one file has several labels, the planes of that cube."""
    is_cube = isinstance(args.bands, list) and len(args.images) == 1
    return len(args.bands if is_cube else args.images)


def repeats_a_band(args: argparse.Namespace) -> bool:
    """Tell whether a band has several frames, whose transparencies may then differ."""
    if args.bands != "header":
        return len(set(args.bands)) < len(args.bands)
    from magain.io.frame import read_filter

    seen = set()
    for path in args.images:
        with suppress(magain.InputError):  # the fit reports what is wrong with a file
            if (label := read_filter(path, getattr(args, "hdu", None))) in seen:
                return True
            seen.add(label)
    return False


def read_planes(read: Callable[..., Any], path: str, count: int) -> list[Any]:
    """Read a cube that has a plane for each band."""
    planes: list[Any] = []
    with suppress(magain.InputError):
        while len(planes) <= count:
            planes.append(read(path, plane=len(planes)))
    if len(planes) != count:
        read(path, plane=0)  # if the file is at fault, this says how
        raise magain.InputError(
            f"--bands has {count} labels, but {path} is no cube of {count} planes. Give a label "
            "for each image, or for each plane of one cube."
        )
    return planes


def band_curves_in(folder: Path) -> list[Path]:
    """Find the files that `write_band_curves` may have written."""
    stems = "light_curves", Path(BINNED).stem
    return [path for stem in stems for path in sorted(folder.glob(f"{stem}_*.ecsv"))]


def write_band_curves(
    result: "MCSResult", folder: Path, days: float | None, *, overwrite: bool
) -> list[Path]:
    """Write each band's light curves apart, since each has its own unit."""
    paths = []
    for label, band in result.bands.items():
        ending = f"_{quote(label, safe='+')}.ecsv"
        paths.append(folder / f"light_curves{ending}")
        band.write(paths[-1], format="ecsv.light_curves", overwrite=overwrite)
        if days:
            binned = folder / BINNED.replace(".ecsv", ending)
            paths += write_binned(band, days, binned, overwrite=overwrite)
    return paths
