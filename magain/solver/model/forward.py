"""The forward operator ``S``: from the background's spectrum to one frame's pixels."""

import copy
from typing import Self

import numpy as np
from scipy import sparse

from magain.solver.model.psf import PSF
from magain.solver.numerics.grid import Grid
from magain.solver.numerics.stamps import Stamps
from magain.solver.problem import Array, Profile

_RESOLUTION_FLOOR = 0.01  # where r passes less than this, t holds only noise
_SMALL_SHIFT = 0.05  # pixels
_MOST_COMPONENTS = 3


class Blur:
    """Convolves by the narrow kernel ``s``, where ``t = r * s``, and samples at pixel centres.

    A PSF that varies is the central one plus a few components, each with a map of its strength.
    """

    def __init__(self, grid: Grid, psf: PSF, matrix: Array, offset: Array) -> None:
        self._grid, self._matrix, self._offset = grid, matrix, offset
        shape = psf.frame.data.shape
        fits = all(n * grid.sampling <= side for n, side in zip(shape, grid.shape, strict=True))
        aligned = fits and np.abs(matrix - np.eye(2)).max() * max(shape) < 0.04
        self._pixels = (_Aligned if aligned else _Oblique)(grid, matrix, offset, shape)

        def transfer_of(stamps: Stamps) -> Array:
            return grid.spectrum(_kernel(grid, stamps, matrix, self._pixels.kernel_centre))

        whole = transfer_of(psf.centre)
        # Light that the stamp leaves out still comes back from an even sky.
        narrowing = _narrowing(whole / whole[0, 0].real, grid.resolution) / whole[0, 0].real
        narrowing /= abs(np.linalg.det(matrix))
        self.transfer = whole * narrowing
        self._strengths, components = _components(psf) if psf.varies else ([], [])
        transfers = [transfer_of(each) for each in components]
        # A component carries no light of its own.
        transfers = [each - each[0, 0] / whole[0, 0] * whole for each in transfers]
        double = np.array([whole, *transfers]) * (narrowing * self._pixels.sharpening)
        self.parts, self._unmoved = len(double), double
        self._set_transfers(double)

    def moved(self, matrix: Array, offset: Array) -> Self | None:
        """Follow a small shift by turning the phases; give `None` if the change is more."""
        shift = offset - self._offset
        is_shift = isinstance(self._pixels, _Aligned) and np.array_equal(matrix, self._matrix)
        if not is_shift or np.abs(shift).max() > _SMALL_SHIFT:
            return None
        other, grid = copy.copy(self), self._grid
        along_x, along_y = (
            np.exp(-2j * np.pi * shift[0] * grid.kx),
            np.exp(-2j * np.pi * shift[1] * grid.ky),
        )
        along_x[-1], along_y[len(along_y) // 2] = 1, 1  # Nyquist's waves have no phase
        other._set_transfers(self._unmoved * np.outer(along_y, along_x))
        return other

    def _set_transfers(self, double: Array) -> None:
        #: By precision: the transfer function of the central kernel, then those of the components.
        self.transfers = {np.dtype(np.float64): double, np.dtype(np.float32): double.astype("c8")}

    def __call__(self, spectrum: Array) -> Array:
        """Apply ``S``, in the precision of its argument."""
        return self.sample(self._grid.image(self.transfers[spectrum.real.dtype] * spectrum))

    def adjoint(self, image: Array) -> Array:
        """Apply the transpose of ``S``, in the precision of its argument."""
        spectra = self._grid.spectrum(np.array(self.spread_parts(image)))
        return np.sum(self.transfers[image.dtype].conj() * spectra, axis=0)

    def sample(self, convolved: Array) -> Array:
        """Make the frame's pixels from the convolutions by each of `transfers`."""
        image = self._pixels.sample(convolved[0])
        for n, strength in enumerate(self._strengths, 1):
            image += strength * self._pixels.sample(convolved[n])
        return image

    def spread_parts(self, image: Array) -> list[Array]:
        """Apply the transpose of `sample`."""
        return [self.spread(image), *(self.spread(each * image) for each in self._strengths)]

    def spread(self, image: Array) -> Array:
        """Put each pixel's value on the grid, where the convolution is sampled for it."""
        return self._pixels.spread(image)

    def locate(self, image: Array) -> Array:
        """Put each pixel's value on the grid, where that pixel lies on the sky."""
        return np.roll(self.spread(image), self._pixels.displacement, (0, 1))


class _Aligned:
    """Pixels that fall on nodes, once the kernel has taken up the frame's offset."""

    sharpening = 1.0

    def __init__(self, grid: Grid, matrix: Array, offset: Array, shape: tuple[int, ...]) -> None:
        self._shape = grid.shape
        self._nodes = tuple(slice(0, grid.sampling * n, grid.sampling) for n in shape)
        middle = (np.array(shape[::-1]) - 1) / 2
        offset = middle - np.linalg.solve(matrix, middle - offset)
        self.kernel_centre = 0.5 - 0.5 / grid.sampling - offset
        self.displacement = tuple(np.trunc(grid.sampling * self.kernel_centre[::-1]).astype(int))

    def sample(self, nodes: Array) -> Array:
        return nodes[self._nodes]

    def spread(self, image: Array) -> Array:
        nodes = np.zeros(self._shape, image.dtype)
        nodes[self._nodes] = image
        return nodes


class _Oblique:
    """Pixels anywhere among the nodes, interpolated by cubic B-splines."""

    kernel_centre, displacement = np.zeros(2), (0, 0)

    def __init__(self, grid: Grid, matrix: Array, offset: Array, shape: tuple[int, ...]) -> None:
        self._shapes = shape, grid.shape
        pixels = np.indices(shape)[::-1].reshape(2, -1)
        where = (np.linalg.inv(matrix) @ (pixels - offset[:, None]) + 0.5) * grid.sampling - 0.5
        taps = np.floor(where).astype(int)[:, :, None] + np.arange(-1, 3)
        wx, wy = cubic_spline(where[:, :, None] - taps).astype(np.float32)
        index = (
            taps[1, :, :, None] % grid.shape[0] * grid.shape[1] + taps[0, :, None] % grid.shape[1]
        )
        values = (wy[:, :, None] * wx[:, None]).ravel()
        starts = np.arange(0, len(values) + 1, 16)
        self._matrix = sparse.csr_array(
            (values, index.ravel(), starts), (pixels.shape[1], grid.size)
        )
        self._transposed = self._matrix.T
        # B-splines blur a little, which the kernel undoes.
        along_y, along_x = (
            (2 + np.cos(2 * np.pi * k / grid.sampling)) / 3 for k in (grid.ky, grid.kx)
        )
        self.sharpening = 1 / np.outer(along_y, along_x)

    def sample(self, nodes: Array) -> Array:
        return (self._matrix @ nodes.ravel()).reshape(self._shapes[0])

    def spread(self, image: Array) -> Array:
        return (self._transposed @ image.ravel()).reshape(self._shapes[1])


def cubic_spline(distance: Array) -> Array:
    """Evaluate the cubic B-spline."""
    distance = np.abs(distance)
    return (np.maximum(2 - distance, 0) ** 3 - 4 * np.maximum(1 - distance, 0) ** 3) / 6


def _components(psf: PSF) -> tuple[list[Array], list[Stamps]]:
    """Find the main ways in which a PSF departs from the central one, and map their strengths."""
    assert psf.grid is not None
    centre, shape = psf.profile, psf.frame.data.shape
    rows, columns = psf.grid.samples.shape[:2]
    departures = (psf.grid.samples - centre.samples).reshape(rows * columns, -1)
    powers, vectors = np.linalg.eigh(departures @ departures.T)
    needed = powers > 1e-4 * rows * columns * np.sum(centre.samples**2)
    vectors = vectors[:, needed][:, -_MOST_COMPONENTS:].T
    across, up = psf.node_weights(
        psf.frame.place_in_field(np.indices(shape)[::-1].reshape(2, -1).T)
    )
    maps = [np.sum(up * (each.reshape(rows, columns) @ across), axis=0) for each in vectors]
    images = (vectors @ departures).reshape(-1, *centre.samples.shape)
    return (
        [each.reshape(shape).astype(np.float32) for each in maps],
        [Stamps(Profile(each, centre.oversampling)) for each in images],
    )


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


def _narrowing(whole: Array, resolution: Array) -> Array:
    """Give the filter that turns ``t`` into ``s``, without amplifying a measured PSF's noise."""
    inverse = resolution.conj() / np.maximum(np.abs(resolution) ** 2, _RESOLUTION_FLOOR**2)
    return inverse / np.maximum(np.abs(whole * inverse), 1)  # s blurs; it never sharpens
