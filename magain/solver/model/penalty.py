"""What counts as roughness: the paper's ``h - r * h``, or a prior that follows ridges."""

from functools import cached_property

import numpy as np

from magain.solver.numerics.grid import Grid
from magain.solver.problem import Array


class Penalty:
    """The operator ``(1 - R)**power``, and if given, the same along one direction at each node.

    That second part is ``stiffness`` times as costly, so a ridge is carried on beneath a source.
    """

    def __init__(
        self, grid: Grid, power: float = 1.0, angles: Array | None = None, stiffness: float = 0.0
    ) -> None:
        self._grid, self.power, self.stiffness = grid, power, stiffness
        rough = grid.roughness if power == 1 else np.abs(grid.roughness) ** power
        self._filters, self._along = rough[None], None
        #: Its square at each wave, with the direction taken as x, and its typical value over all.
        self.symbol = self.even_symbol = np.abs(rough) ** 2
        if angles is not None:
            x, y = np.broadcast_arrays(grid.kx, grid.ky[:, None]) / (grid.frequency + 1e-30)
            self.even_symbol = self.symbol * np.sqrt(1 + stiffness)
            self.symbol = self.symbol * (1 + stiffness * x**2)
            x[:, -1] = y[len(y) // 2] = 0  # a real image has no slope at the Nyquist frequency
            self._filters = rough * np.array([np.ones_like(x), 1j * x, 1j * y])
            self._along = (np.sqrt(stiffness) * np.array([np.cos(angles), np.sin(angles)])).astype(
                "f4"
            )

    @cached_property
    def _by_precision(self) -> dict[np.dtype, tuple[Array, Array]]:
        pairs = {"f8": self._filters, "f4": self._filters.astype("c8")}
        return {np.dtype(name): (each, each.conj()) for name, each in pairs.items()}

    @property
    def parts(self) -> int:
        """The number of images that it makes of one."""
        return 1 if self._along is None else 2

    def __call__(self, spectrum: Array) -> Array:
        """Give the images whose squares, times lambda, add up to the penalty."""
        images = self._grid.image(self._by_precision[spectrum.real.dtype][0] * spectrum)
        if self._along is None:
            return images
        images[1] = np.sum(self._along * images[1:], axis=0)
        return images[:2]

    def adjoint(self, images: Array) -> Array:
        """Apply the transpose."""
        if self._along is not None:
            images = np.concatenate([images[:1], self._along * images[1]])
        spectra = self._grid.spectrum(images)
        spectra *= self._by_precision[images.dtype][1]
        return spectra[0] if len(spectra) == 1 else spectra.sum(axis=0)


def isophote_angles(grid: Grid, spectrum: Array, scale: float) -> Array:
    """Give the direction in which an image changes least, averaged over ``scale`` pixels."""
    x, y = grid.image(
        2j * np.pi * spectrum * np.array(np.broadcast_arrays(grid.kx, grid.ky[:, None]))
    )
    return 0.5 * np.arctan2(-grid.blur(2 * x * y, scale), grid.blur(y * y - x * x, scale))
