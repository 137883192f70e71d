"""An approximate inverse of the background's normal matrix, for uneven weights and lambda.

With even ``w`` and lambda the inverse is the filter ``F = 1 / (w |s|**2 + lambda |1 - r|**2)``.
Otherwise each place takes its share ``m`` of a few such filters, by its ``lambda / w``:
``sum F^1/2 m F^1/2``. With the maps between the filters, this is nearly exact at the frequencies
that the penalty rules. With them outside it takes five times the steps.
"""

import numpy as np
from scipy import ndimage

from magain.solver.model.response import Response
from magain.solver.problem import Array

_LEVEL_SPACING = 5.0  # in log(lambda / w)
# Between levels the blend falls up to five times short, and the solves stop by its measure.
_MIDWAY = 4.0
_STIFFEST = 0.65  # the power of a ridge's stiffness by which the filters are stiffer than typical
_LEAK = 1.5  # nodes: a filter reaches so far, and must not move a stiff place as if it were loose
_WEIGHT_FLOOR = 0.08  # masked pixels and the padding still feel the data, through the PSF's wings
_SPRING = (
    0.3  # the share of a floor's weight that counts as lambda, where the background touches it
)


class Preconditioner:
    """Maps the spectrum of a residual to that of a correction."""

    def __init__(self, response: Response, free_modes: Array, floor: Array | float = 0.0) -> None:
        self._grid, self._response, self._free_modes = response.grid, response, free_modes
        weight = np.maximum(response.weight, _WEIGHT_FLOOR * response.typical_weight)
        smoothing = response.band.smoothing + _SPRING * floor
        smoothing = ndimage.gaussian_filter(smoothing, _LEAK, mode="wrap")
        ratio = np.log(smoothing / weight).astype(np.float32)
        count = 2 + int(np.ptp(ratio) / _LEVEL_SPACING)
        levels = np.linspace(ratio.min(), ratio.max() + 1e-3, count, dtype=np.float32)
        # One filter serves all directions. It does best if nearly as stiff as along a ridge.
        stiffer = (1 + response.penalty.stiffness) ** _STIFFEST
        self._shares = _shares(ratio, levels) * (_MIDWAY * stiffer**0.8 / weight).astype("f4")
        penalty = stiffer * response.penalty.even_symbol
        symbols = response.power + np.exp(levels, dtype=float)[:, None, None] * penalty
        self._roots = (free_modes / np.sqrt(symbols)).astype(np.float32)

    def with_floor(self, weight: Array) -> "Preconditioner":
        """Give one for a background that is also held up by this weight at each node."""
        return Preconditioner(self._response, self._free_modes, weight)

    def __call__(self, spectrum: Array) -> Array:
        """Apply the approximate inverse."""
        images = self._grid.image(self._roots * spectrum)
        images *= self._shares
        spectra = self._grid.spectrum(images)
        spectra *= self._roots
        return spectra.sum(axis=0)


def _shares(ratio: Array, levels: Array) -> Array:
    """Share each place between its two levels, linearly in ``w / lambda``.

    That is exact both for the waves that the data rule and for those that the penalty rules.
    """
    gaps = np.exp(-np.diff(levels))[:, None, None]
    freer = np.clip((np.exp(levels[:-1, None, None] - ratio) - gaps) / (1 - gaps), 0, 1)
    return np.diff(freer, axis=0, prepend=np.float32(0), append=np.float32(1))
