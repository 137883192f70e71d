"""The forward operator ``S``: from the backgrounds' spectra to the frames' pixels."""

import numpy as np

from magain.solver.model.exposures import Exposures
from magain.solver.numerics.grid import Grid
from magain.solver.numerics.sampling import resample
from magain.solver.problem import Array

_RESOLUTION_FLOOR = 0.01  # where r passes less than this, t holds only noise
_REACH = 8.0  # of the kernel, in FWHM
_NOTICEABLE = 0.02  # a change of the transfer function from a frame's middle to its edge
_BATCH_NODES = 200_000  # so many are transformed together, which keeps them in the cache


class Blur:
    """Convolves by the narrow kernel ``s``, where ``t = r * s``, and samples at pixel centres.

    Where a PSF varies, the kernel follows it to first order in the place in the field.
    """

    def __init__(self, grid: Grid, exposures: Exposures) -> None:
        self._grid, self._exposures, count = grid, exposures, len(exposures)
        #: The transfer function of each frame's ``s``.
        self.transfer = np.zeros((count, *grid.frequency.shape), np.complex64)
        self._parts, self._phases = self.transfer[None].copy(), np.zeros((count, 2))
        places = exposures.psfs.optics.places
        own = [each[:, :h, :w] for each, (h, w) in zip(places, exposures.shapes, strict=True)]
        low, high = (np.array([end(each, axis=(1, 2)) for each in own]) for end in (np.min, np.max))
        #: The middle of the part of the field that each frame covers, and the way to its edge.
        self._middles, self._halves = (high + low) / 2.0, (high - low) / 2.0 + 1e-9
        self._places = (places - self._middles[..., None, None]) / self._halves[..., None, None]
        together = max(1, _BATCH_NODES // grid.size)
        self._batches = [slice(first, first + together) for first in range(0, count, together)]
        self.follow_psfs(np.arange(count))

    def follow_registration(self) -> None:
        """Find where the frames' pixels now lie among the nodes."""
        registration, sampling = self._exposures.psfs.optics.registration, self._grid.sampling
        back = np.linalg.inv(registration[:, :, :2])
        first = 0.5 - back @ registration[:, :, 2:]
        self._maps = np.concatenate([sampling * back, sampling * first - 0.5], axis=2)
        self._maps[:, :, 2] -= self._phases

    def follow_psfs(self, frames: Array) -> None:
        """Give the background the PSFs that the sources now have, in some frames."""
        grid, optics = self._grid, self._exposures.psfs.optics
        self.follow_registration()
        # The kernel takes up part of a node, so that pixels fall on nodes where they can.
        self._phases[frames] = (self._maps[frames, :, 2] + self._phases[frames] + 0.5) % 1 - 0.5
        self.follow_registration()
        for f in frames:
            whole = self._transfer_at(f, np.zeros(2))
            narrowing = _narrowing(whole, grid.resolution) * optics.amplitudes[f, 1]
            narrowing /= abs(np.linalg.det(optics.registration[f, :, :2]))
            self.transfer[f], parts = whole * narrowing, [whole]
            if self._exposures.frames[f].psf_grid or optics.stretch[f, 1:].any():
                slopes = [
                    self._transfer_at(f, end) - self._transfer_at(f, -end) for end in np.eye(2)
                ]
                parts += [each / 2 for each in slopes] * bool(
                    np.abs(slopes).max() > 2 * _NOTICEABLE
                )
            if len(parts) > len(self._parts):
                self._parts = np.concatenate([self._parts] * len(parts))
                self._parts[1:] = 0
            self._parts[:, f] = 0
            self._parts[: len(parts), f] = np.array(parts) * (narrowing * grid.to_spline)
        self._adjoints = self._parts.conj()

    def _transfer_at(self, f: int, place: Array) -> Array:
        """Sample ``t`` at every step between nodes, wrap that to the grid, and transform it."""
        grid, psfs = self._grid, self._exposures.psfs
        axes = psfs.optics.registration[f, :, :2] / grid.sampling
        reach = min(_REACH * psfs.fwhm[f] * np.abs(np.linalg.inv(axes)).max() + 1, max(grid.shape))
        u, v = self._middles[f] + place * self._halves[f]
        values = psfs.sample(f, axes, int(reach), (u, v), axes @ self._phases[f])
        y, x = (np.arange(-int(reach), int(reach) + 1) % side for side in grid.shape)
        index = y[:, None] * grid.shape[1] + x
        wrapped = np.bincount(index.ravel(), values.ravel(), grid.size).reshape(grid.shape)
        # Light that the kernel leaves out still comes back from an even sky.
        return grid.spectrum(wrapped / wrapped.sum())

    def __call__(self, spectra: Array) -> Array:
        """Apply ``S`` to a spectrum for each band."""
        exposures, spectra = self._exposures, spectra.astype(np.complex64, copy=False)
        pixels = np.zeros((len(self._parts), *exposures.shape), np.float32)
        for batch in self._batches:
            spectrum = spectra if len(spectra) == 1 else spectra[exposures.band[batch]]
            for part, out in zip(self._parts, pixels, strict=True):
                resample(
                    self._grid.image(part[batch] * spectrum), self._maps[batch], out[batch], False
                )
        for axis, image in enumerate(pixels[1:]):
            pixels[0] += self._places[:, axis] * image
        return pixels[0]

    def adjoint(self, images: Array) -> Array:
        """Apply the transpose of ``S``."""
        band, places = self._exposures.band, self._places
        total = np.zeros((band.max() + 1, *self.transfer.shape[1:]), np.complex64)
        for batch in self._batches:
            for n, part in enumerate(self._adjoints):
                image = images[batch] * places[batch, n - 1] if n else images[batch]
                spectra = self._grid.spectrum(self.spread(image, batch))
                spectra *= part[batch]
                for index, each in enumerate(total):
                    each += (spectra if len(total) == 1 else spectra[band[batch] == index]).sum(
                        axis=0
                    )
        return total

    def spread(self, images: Array, frames: slice | Array = slice(None)) -> Array:
        """Put each pixel's value on the nodes around it, in a grid for each of some frames."""
        nodes = np.zeros((len(images), *self._grid.shape), np.float32)
        resample(nodes, self._maps[frames], np.ascontiguousarray(images, np.float32), True)
        return nodes


def _narrowing(whole: Array, resolution: Array) -> Array:
    """Give the filter that turns ``t`` into ``s``, without amplifying a measured PSF's noise."""
    inverse = resolution.conj() / np.maximum(np.abs(resolution) ** 2, _RESOLUTION_FLOOR**2)
    return inverse / np.maximum(np.abs(whole * inverse), 1)  # s blurs; it never sharpens
