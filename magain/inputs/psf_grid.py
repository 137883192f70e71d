"""The part of a varying PSF that lies over the fitted area."""

import numpy as np

from magain.solver.problem import Array, Profile, ProfileGrid

_NEGLIGIBLE_CHANGE = 1e-5  # of the peak


def grid_lines(
    grid: ProfileGrid, shape: tuple[int, ...], origin: tuple[int, int]
) -> tuple[Array, Array]:
    """Return the columns and rows, in the whole frame, of a grid over the image at ``origin``."""
    columns, rows = (
        np.round(first + (places + 1) / 2 * (side - 1), 9)  # whole pixels stay whole
        for places, first, side in zip((grid.u, grid.v), origin, shape[::-1], strict=True)
    )
    return columns, rows


def crop_grid(
    planes: Array, lines: tuple[Array, Array], shape: tuple[int, int], origin: tuple[int, int]
) -> ProfileGrid:
    """Keep a grid's lines inside the image at ``origin``, and add lines at the image's edges.

    ``planes`` has an image for each row and column of ``lines``. Linear interpolation gives the
    same PSF as before; beyond the old grid, that is the PSF at its edge, as in photutils.
    """
    kept, places = [], []
    for old, first, side in zip(lines, origin, shape[::-1], strict=True):
        last = first + side - 1
        kept.append(np.r_[first, old[(first < old) & (old < last)], last])
        places.append(2 * (kept[-1] - first) / (side - 1) - 1)
    return ProfileGrid(_interpolate(planes, lines, (kept[0], kept[1])), *places)


def middle_and_variation(
    grid: ProfileGrid, oversampling: int
) -> tuple[Profile, ProfileGrid | None]:
    """Return the PSF in the middle of the field, and the grid unless it is the same all over."""
    middle = _interpolate(grid.samples, (grid.u, grid.v), (np.zeros(1), np.zeros(1)))[0, 0]
    varies = np.abs(grid.samples - middle).max() > _NEGLIGIBLE_CHANGE * middle.max()
    return Profile(middle, oversampling), grid if varies else None


def node_profiles(grid: ProfileGrid, oversampling: int) -> list[Profile]:
    """Return the PSF at each of the grid's nodes."""
    return [Profile(samples, oversampling) for row in grid.samples for samples in row]


def _interpolate(planes: Array, old: tuple[Array, Array], new: tuple[Array, Array]) -> Array:
    across, up = (
        np.array([np.interp(wanted, known, unit) for unit in np.eye(len(known))])
        for known, wanted in zip(old, new, strict=True)
    )
    return np.einsum("ia,jb,ijyx->abyx", up, across, planes, optimize=True).copy()
