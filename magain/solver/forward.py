"""The forward operator ``S``: from the background's spectrum to one frame's pixels."""

import numpy as np

from .grid import Grid
from .problem import Array
from .stamps import Stamps

_RESOLUTION_FLOOR = 0.01  # where r passes less than this, t holds only noise


class Blur:
    """Convolves by the narrow kernel ``s``, where ``t = r * s``, and samples at pixel centres."""

    def __init__(
        self, grid: Grid, psf: Stamps, matrix: Array, offset: Array, shape: tuple[int, ...]
    ) -> None:
        self._grid = grid
        self._pixels = tuple(slice(0, grid.sampling * n, grid.sampling) for n in shape)
        first_node = np.full(2, 0.5 / grid.sampling - 0.5)
        whole = grid.spectrum(_kernel(grid, psf, matrix, -(matrix @ first_node + offset)))
        # Light that the stamp leaves out still comes back from an even sky.
        self.transfer = _narrow(whole / whole[0, 0].real, grid.resolution)
        self._single = self.transfer.astype(np.complex64)
        self._adjoint = self._single.conj()

    def __call__(self, spectrum: Array) -> Array:
        """Apply ``S``, in the precision of its argument."""
        transfer = self._single if spectrum.dtype == np.complex64 else self.transfer
        return self._grid.image(transfer * spectrum)[self._pixels]

    def adjoint(self, image: Array) -> Array:
        """Apply the transpose of ``S``, in the precision of its argument."""
        spectrum = self._grid.spectrum(self.spread(image))
        spectrum *= self._adjoint if image.dtype == np.float32 else self.transfer.conj()
        return spectrum

    def spread(self, image: Array) -> Array:
        """Put each pixel's value on the grid, where that pixel lies."""
        nodes = np.zeros(self._grid.shape, image.dtype)
        nodes[self._pixels] = image
        return nodes


def _kernel(grid: Grid, psf: Stamps, matrix: Array, centre: Array) -> Array:
    """Sample ``t(centre + matrix @ d)`` at every step ``d`` between nodes, wrapped to the grid."""
    step = matrix / grid.sampling
    inverse = np.linalg.inv(step)
    reach = int(np.ceil(psf.radius * np.abs(inverse).sum(axis=1).max()))
    first = np.rint(-inverse @ centre).astype(int) - reach
    values = psf.on_lattice(step, centre + step @ first, 2 * reach + 1)
    x, y = (first[:, None] + np.arange(2 * reach + 1)) % np.array(grid.shape)[::-1, None]
    index = y[:, None] * grid.shape[1] + x
    return np.bincount(index.ravel(), values.ravel(), grid.size).reshape(grid.shape)


def _narrow(whole: Array, resolution: Array) -> Array:
    """Divide ``t`` by ``r``, without amplifying the PSF's noise where ``r`` is nearly zero."""
    power = np.abs(resolution) ** 2
    narrow = whole * resolution.conj() / np.maximum(power, _RESOLUTION_FLOOR**2)
    return narrow / np.maximum(np.abs(narrow), 1)  # s blurs; it never sharpens
