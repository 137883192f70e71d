"""Cut-outs around chosen stars, laid side by side as one small frame for the solver."""

import numpy as np

from magain.solver.problem import Array

_FEWEST_PATCHES = 25


def most_pixels(fwhm: float) -> float:
    """Give the area worth fitting: more would cost time and add little."""
    return min(90 * fwhm, 300) ** 2


def patch_side(fwhm: float) -> int:
    """Give the side of a cut-out, its masked border included."""
    return 2 * int(np.ceil(4.5 * fwhm + 4)) + 1


def spread_out(xy: Array, signal: Array, shape: tuple[int, int], fwhm: float) -> Array:
    """Choose as many stars as fit: the brightest of each part of the field first."""
    side = patch_side(fwhm)
    order = np.argsort(-signal, kind="stable")
    cells = (4 * xy[order] // shape[::-1]).astype(int) @ [1, 4]
    rank = np.array([np.sum(cells[:n] == cell) for n, cell in enumerate(cells)])
    chosen: list[int] = []
    for star in order[np.argsort(rank + (signal[order] < 0.05 * signal.max()), kind="stable")]:
        # A close neighbour is in the other's cut-out already.
        if not chosen or np.abs(xy[chosen] - xy[star]).max(axis=1).min() > 2 * fwhm:
            chosen.append(star)
    return np.array(chosen[: max(_FEWEST_PATCHES, int(most_pixels(fwhm)) // side**2)])


class Patchwork:
    """Maps between a frame and its patchwork."""

    def __init__(self, xy: Array, shape: tuple[int, int], fwhm: float) -> None:
        side, across = patch_side(fwhm), int(np.ceil(np.sqrt(len(xy))))
        slots = np.column_stack(divmod(np.arange(len(xy)), across))[:, ::-1]
        y, x = np.indices((side * (slots[-1, 1] + 1), side * across))
        patch = y // side * across + x // side
        self._patch = np.minimum(patch, len(xy) - 1)
        #: What to add to a position near each star to have it in the patchwork.
        self.shifts = slots * side + side // 2 - np.rint(xy).astype(int)
        x, y, inner = (
            x - self.shifts[self._patch, 0],
            y - self.shifts[self._patch, 1],
            np.minimum(x % side, y % side),
        )
        self._index = np.clip(y, 0, shape[0] - 1), np.clip(x, 0, shape[1] - 1)
        self.blank = (
            (patch >= len(xy)) | (inner < 2) | (self._index[0] != y) | (self._index[1] != x)
        )
        #: See `Frame.places`.
        self.places = (2 * xy / (np.array(shape[::-1]) - 1) - 1).T[:, self._patch]

    def cut(self, data: Array, variance: Array) -> tuple[Array, Array]:
        """Give the patchwork's data, each cut-out less its own sky, and its variance."""
        data, variance = data[self._index], np.where(self.blank, np.inf, variance[self._index])
        for n in range(len(self.shifts)):
            here = self._patch == n
            data[here] -= np.median(data[here & np.isfinite(variance)])
        return data, variance
