"""Starting positions, and which of them can be fitted."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord
from astropy.table import Table
from scipy.spatial import KDTree

from magain.exceptions import InputError, warn_user
from magain.flags import SourceFlag
from magain.inputs.arrays import as_floats
from magain.inputs.columns import number_column
from magain.inputs.footprints import distance_outside, values_around
from magain.inputs.frame import Image
from magain.inputs.limits import check_source_count
from magain.inputs.meta import NOTES_KEY
from magain.solver.problem import Array

#: What follows ``x`` and ``y`` in the names of position columns, in photutils' order of preference.
_SUFFIXES = (
    "_init", "init", "", "_0", "0", "centroid", "_centroid", "_peak",
    "cen", "_cen", "pos", "_pos", "_fit", "fit",
)  # fmt: skip
_NAME_COLUMNS = "name", "id", "source_id", "objid", "label", "number"
#: A list's pixels and sky positions disagree if they are typically this many pixels apart.
_DISAGREEMENT = 0.9
_SAME_POSITION = 0.01  # pixels
_FAR_AWAY = -1e9  # stands for a sky position that the WCS cannot reach


@dataclass(frozen=True)
class Sources:
    """The user's sources, in the user's order."""

    #: ``(n, 2)`` positions in the pixels of the cut-out that is fitted.
    positions: Array
    #: ``(n,)``: why a source cannot be fitted, as `SourceFlag` bits; 0 if it can.
    flags: Array
    #: The user's own names or ids.
    names: np.ma.MaskedArray | None
    notes: tuple[str, ...] = ()

    @property
    def usable(self) -> Array:
        """Which sources go to the solver."""
        return self.flags == 0


def parse_sources(sources: Any, image: Image, fwhm: float) -> Sources:
    """Read a table, a `~astropy.coordinates.SkyCoord` or point regions; `None` is no source."""
    if isinstance(sources, SkyCoord):
        check_source_count(sources.size)
    elif isinstance(sources, Table | list | tuple):
        check_source_count(len(sources))
    names = None
    if sources is None:
        positions = np.empty((0, 2))
    elif isinstance(sources, Table):
        positions, names = _from_table(sources, image), _names(sources)
    elif isinstance(sources, SkyCoord):
        positions = _from_sky(sources, image)
    else:
        positions, names = _from_regions(sources, image)
    notes = tuple(sources.meta.get(NOTES_KEY, ())) if isinstance(sources, Table) else ()
    return Sources(positions, screen(positions, image, fwhm), names, notes)


def has_pixels(sources: Any) -> bool:
    """Tell whether a list gives positions in pixels rather than on the sky."""
    if isinstance(sources, Table):
        return any(name.lower() in (f"x{end}" for end in _SUFFIXES) for name in sources.colnames)
    points = getattr(
        sources, "regions", sources if isinstance(sources, list | tuple) else [sources]
    )
    return any(hasattr(each, "to_sky") for each in points)


def is_direction(x: Array, y: Array, z: Array | None) -> bool:
    """Tell whether columns are unit vectors, as in WISE's catalogues, and so no pixels."""
    squares = x**2 + y**2 + (0 if z is None else z**2)
    squares = squares[np.isfinite(squares)]
    least = 0 if z is None else 0.999
    return bool(squares.any() and least <= squares.min() and squares.max() < 1.001)


def _from_table(table: Table, image: Image) -> Array:
    if len(table) == 0:
        return np.empty((0, 2))
    columns = {name.lower(): table[name] for name in reversed(table.colnames)}
    for suffix in _SUFFIXES:
        names = f"x{suffix}", f"y{suffix}"
        if all(name in columns for name in names):
            x, y = (_numbers(table, name, u.pix) for name in names)
            has_sky = "ra" in columns and "dec" in columns
            if not suffix and has_sky and is_direction(x, y, None):
                continue
            pixels = np.column_stack([x, y]) - image.origin
            # In a fit's catalogue, the sky positions are the fitted ones.
            is_start = "x_fit" in columns and suffix != "_fit"
            if not is_start and has_sky and image.sky is not None:
                _compare_with_sky(pixels, columns["ra"], columns["dec"], names, image)
            return pixels
    for column in table.itercols():
        if isinstance(column, SkyCoord):
            return _from_sky(column, image)
    if "ra" in columns and "dec" in columns:
        ra, dec = (_numbers(table, name, u.deg) for name in ("ra", "dec"))
        known = np.isfinite(ra) & np.isfinite(dec)
        if np.any(np.abs(dec[known]) > 90):
            raise InputError("The sources' dec goes beyond 90 degrees. Are ra and dec swapped?")
        ra, dec = np.where(known, [ra, dec], np.nan)
        return _from_sky(SkyCoord(ra, dec, unit="deg"), image)
    raise InputError(
        f"The table of sources has no positions among its columns {table.colnames}. "
        "Name them 'x' and 'y' (0-based pixels), or 'ra' and 'dec' (ICRS)."
    )


def _compare_with_sky(
    pixels: Array, ra: Any, dec: Any, names: tuple[str, str], image: Image
) -> None:
    """Warn of pixels that count from 1 or belong to another image, as archives' often do."""
    some = slice(None, None, len(pixels) // 100 + 1)
    try:
        sky = _from_table(Table({"ra": ra[some], "dec": dec[some]}), image)
    except InputError:  # they are not used, so they may be anything
        return
    offsets = pixels[some] - sky
    offsets = offsets[np.isfinite(offsets).all(axis=1) & (sky[:, 0] != _FAR_AWAY)]
    if len(offsets) and np.median(np.hypot(*offsets.T)) > _DISAGREEMENT:
        x, y = np.median(offsets, axis=0)
        warn_user(
            f"The sources' {' and '.join(names)} are used, but lie ({x:+.1f}, {y:+.1f}) pixels "
            "from their ra and dec. If they count from 1, read the list with that origin; if they "
            "are another image's, remove them."
        )


def _numbers(table: Table, name: str, unit: u.UnitBase) -> Array:
    values, given = number_column(table, name)
    if given is None:
        return values
    if not given.is_equivalent(unit):
        raise InputError(f"The sources' column '{name}' is in '{given}'. Give it in '{unit}'.")
    return values * given.to(unit)


def _names(table: Table) -> np.ma.MaskedArray | None:
    columns = {name.lower(): table[name] for name in reversed(table.colnames)}
    column = next((columns[name] for name in _NAME_COLUMNS if name in columns), None)
    if column is None:
        return None
    names, missing = np.array(column), np.array(getattr(column, "mask", False))
    if names.ndim != 1:
        raise InputError(f"The sources' names have shape {names.shape}. Give one in each row.")
    if names.dtype.kind in "iufU":
        return np.ma.array(names, mask=missing)
    return _as_text(np.ma.array(names, mask=missing).tolist())


def _as_text(names: Iterable[Any]) -> np.ma.MaskedArray:
    """Return strings, masked where a name is `None`."""
    names = [name.decode(errors="replace") if isinstance(name, bytes) else name for name in names]
    text = np.array(["" if name is None else str(name) for name in names], dtype=str)
    return np.ma.array(text, mask=[name is None for name in names])


def _from_sky(coordinates: SkyCoord, image: Image) -> Array:
    if image.sky is None:
        raise InputError(
            "The sources are sky positions, but the frame has no celestial WCS. "
            "Give the frame one, or give the sources as 'x' and 'y' in pixels."
        )
    coordinates = coordinates.reshape(-1)
    positions = np.full((len(coordinates), 2), np.nan)
    angles = coordinates.spherical
    known = np.isfinite(as_floats(angles.lon + angles.lat, "The sky positions"))
    if known.any():
        positions[known] = np.nan_to_num(image.sky.to_pixels(coordinates[known]), nan=_FAR_AWAY)
    return positions


def _from_regions(regions: Any, image: Image) -> tuple[Array, np.ma.MaskedArray | None]:
    # Importing regions is slow, and most calls pass a table.
    from regions import PointPixelRegion, PointSkyRegion, Region, Regions

    if isinstance(regions, Region):
        regions = [regions]
    points = regions.regions if isinstance(regions, Regions) else regions
    for point in points if isinstance(points, list | tuple) else [points]:
        if not isinstance(point, PointPixelRegion | PointSkyRegion):
            raise InputError(
                f"`sources` must be a table, a SkyCoord or point regions, not "
                f"{type(point).__name__}. For pixel positions, pass Table({{'x': x, 'y': y}})."
            )
    positions = [
        np.subtract(point.center.xy, image.origin)
        if isinstance(point, PointPixelRegion)
        else _from_sky(point.center, image)[0]
        for point in points
    ]
    names = _as_text(point.meta.get("text") or point.meta.get("label") or None for point in points)
    return np.array(positions, dtype=float).reshape(-1, 2), names if names.count() else None


def screen(positions: Array, image: Image, fwhm: float) -> Array:
    """Flag the sources of which the data can say nothing."""
    flags = np.zeros(len(positions), dtype=np.int32)
    flags[~np.isfinite(positions).all(axis=1)] = SourceFlag.NON_FINITE_POSITION

    rows = np.flatnonzero(flags == 0)
    off_image = distance_outside(positions[rows], image.shape) > fwhm
    flags[rows[off_image]] = SourceFlag.NO_OVERLAP | SourceFlag.OUTSIDE_IMAGE

    if image.masked.any():
        rows = np.flatnonzero(flags == 0)
        masked, _ = values_around(image.masked, positions[rows], max(1.5 * fwhm, fwhm + 1))
        flags[rows[~(masked == 0).any(axis=1)]] = SourceFlag.FULLY_MASKED

    rows = np.flatnonzero(flags == 0)
    pairs = KDTree(positions[rows]).query_pairs(_SAME_POSITION, output_type="ndarray")
    flags[rows[pairs.max(axis=1)]] = SourceFlag.DUPLICATE
    return flags
