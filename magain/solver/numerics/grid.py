"""The periodic grid on which the background is solved, and the result's PSF ``r`` on it."""

from collections.abc import Sequence
from functools import cached_property, lru_cache

import numpy as np
from scipy import fft, ndimage, sparse

from magain.solver.numerics.compiled import kernel
from magain.solver.numerics.splines import cubic_spline
from magain.solver.problem import Array, Frame, Profile, Settings

_NEGLIGIBLE_TRANSFER = 0.05
_COARSE = 1 / 8, 1 / 6, 1 / 4, 1 / 3, 2 / 5, 1 / 2, 2 / 3
_BETWEEN = 4 / 5, 5 / 4, 3 / 2
_FEWEST_NODES = 5
_THREADED_SIZE = 100_000  # below this, starting threads costs an FFT more than they save


class Grid:
    """Nodes ``sampling`` to a pixel of the first frame, padded so that no light wraps around.

    Node ``j`` lies at ``x = (j + 0.5) / sampling - 0.5``, as a fine pixel would. The padding
    follows the frame, and its far half stands for what lies before the frame's first pixel.
    Images on the grid are kept as their half spectra, where the operators are products.
    """

    def __init__(self, frames: Sequence[Frame], settings: Settings, least_sampling: float) -> None:
        widths = [frame.psf.fwhm / frame.zoom for frame in frames]
        sharpest = frames[int(np.argmin(widths))]
        self.fwhm = float(min(widths))
        self.oversampling, self.threads = settings.oversampling, settings.threads
        self.sampling = _needed_sampling(sharpest, least_sampling, self.oversampling)
        self.frame_shape = frames[0].data.shape
        padding = max(8, int(4 * max(widths)))
        self.shape = tuple(
            2 * fft.next_fast_len(int(np.ceil(self.sampling * (n + padding) / 2)), real=True)
            for n in self.frame_shape
        )
        self.size = self.shape[0] * self.shape[1]
        self.inside_shape = tuple(int(np.ceil(self.sampling * n)) for n in self.frame_shape)
        self.inside = tuple(map(slice, self.inside_shape))
        #: Cycles per pixel of the first frame.
        self.ky = fft.fftfreq(self.shape[0], 1 / self.sampling)
        self.kx = fft.rfftfreq(self.shape[1], 1 / self.sampling)
        self.frequency = np.hypot(self.ky[:, None], self.kx)
        #: How many modes of the whole spectrum each column of the half spectrum stands for.
        self.multiplicity = np.r_[1.0, np.full(len(self.kx) - 2, 2.0), 1.0]
        along_y, along_x = (
            (2 + np.cos(2 * np.pi * k / self.sampling)) / 3 for k in (self.ky, self.kx)
        )
        #: The filter that turns values on the nodes into the coefficients of a spline.
        self.to_spline = 1 / np.outer(along_y, along_x)
        self.result_profile = settings.resolution
        self.resolution = self._transfer_of(settings.resolution)
        #: The paper's ``h - r * h``.
        self.roughness = 1 - self.resolution

    def _transfer_of(self, resolution: Profile) -> Array:
        samples = resolution.samples[:: resolution.oversampling, :: resolution.oversampling]
        offsets = np.arange(-resolution.radius, resolution.radius + 1) / self.oversampling
        along_y, along_x = (
            np.exp(-2j * np.pi * np.outer(self._without_kink(k), offsets))
            for k in (self.ky, self.kx)
        )
        transfer = along_y @ (samples / samples.sum()) @ along_x.T
        transfer = self.spectrum(self.image(transfer))  # that of a real image, also at Nyquist
        transfer[0, 0] = 1
        return transfer

    def _without_kink(self, k: Array) -> Array:
        """Bend frequencies as a sixth-order difference does, where the grid cuts ``r`` short.

        A kink at the Nyquist frequency would draw long stripes through every sharp feature.
        """
        if self.sampling == self.oversampling:
            return k
        s = np.sin(np.pi * k / self.sampling)
        return self.sampling / np.pi * s * np.sqrt(1 + s**2 / 3 + 8 * s**4 / 45)

    @cached_property
    def coordinates(self) -> tuple[Array, Array]:
        """The x of each column of nodes and the y of each row, in the frame's pixels."""
        axes = []
        for side, period in zip(self.inside_shape, self.shape, strict=True):
            index = np.arange(period)
            index[(side + period) // 2 :] -= period
            axes.append((index + 0.5) / self.sampling - 0.5)
        return axes[1], axes[0]

    def spectrum(self, image: Array) -> Array:
        """Transform one image or a stack of them, keeping the precision."""
        return fft.rfft2(image, workers=self._workers(image.size))

    def image(self, spectrum: Array) -> Array:
        """Invert `spectrum`."""
        return fft.irfft2(spectrum, workers=self._workers(2 * spectrum.size))

    def _workers(self, size: int) -> int:
        return self.threads if size > _THREADED_SIZE else 1

    def dot(self, a: Array, b: Array) -> float:
        """Sum the product of two images, given their spectra."""
        return _spectral_dot(a, b) / self.size

    def blur(self, image: Array, sigma: float) -> Array:
        """Smooth an image with a nearly Gaussian kernel; ``sigma`` is in the frame's pixels."""
        sigma *= self.sampling
        if sigma < 2.5:
            return ndimage.gaussian_filter(image, sigma, mode="wrap", truncate=3)
        # By way of a coarser grid, a wide kernel costs no more than a narrow one.
        rounded = round(sigma / np.sqrt(2), 2)
        (down_y, up_y), (down_x, up_x) = (_gaussian_rows(n, rounded) for n in self.shape)
        return up_y @ (up_x @ (down_x @ (down_y @ image).T)).T

    def extend(self, image: Array) -> Array:
        """Continue an image of the frame's nodes into the padding, by its nearest values."""
        return image[np.ix_(*map(self._nearest_inside, image.shape, self.shape))]

    @staticmethod
    def _nearest_inside(length: int, period: int) -> Array:
        index = np.arange(period)
        return np.where(index < (length + period) // 2, np.minimum(index, length - 1), 0)

    def node_of(self, xy: Array) -> tuple[Array, Array]:
        """Give the row and column of the frame's node nearest to each position."""
        last = np.array(self.inside_shape[::-1]) - 1
        x, y = np.clip(np.rint((xy + 0.5) * self.sampling - 0.5), 0, last).astype(int).T
        return y, x

    def _fine_places(self, axis: int) -> Array:
        """Give the place among the nodes of each fine pixel along an axis."""
        fine = np.arange(self.oversampling * self.frame_shape[axis])
        return (fine + 0.5) * self.sampling / self.oversampling - 0.5

    def to_fine(self, spectrum: Array) -> Array:
        """Interpolate an image to the fine grid, and cut the padding off."""
        along_y, along_x = (_spline_rows(self._fine_places(n), self.shape[n]) for n in (0, 1))
        return along_y @ (along_x @ self.image(spectrum * self.to_spline).T).T

    def map_to_fine(self, image: Array) -> Array:
        """Carry a positive map of the frame's nodes, such as lambda, to the fine grid."""
        return np.exp(_interpolate(np.log(image), self._fine_places(0), self._fine_places(1)))

    def sample_fine(self, image: Array) -> Array:
        """Interpolate an image on the fine grid at the frame's nodes."""
        step = self.oversampling / self.sampling
        y, x = ((np.arange(side) + 0.5) * step - 0.5 for side in self.inside_shape)
        return _interpolate(image, y, x)

    def from_fine(self, image: Array) -> Array:
        """Give the spectrum of an image on the fine grid, as far as the nodes can hold it."""
        periods = (round(side / self.sampling * self.oversampling) for side in self.shape)
        whole = self.spectrum(image[np.ix_(*map(self._nearest_inside, image.shape, periods))])
        rows = np.rint(self.ky * self.shape[0] / self.sampling).astype(int)
        shift = 0.5 / self.sampling - 0.5 / self.oversampling
        phase = np.exp(2j * np.pi * shift * (self.ky[:, None] + self.kx))
        return whole[rows, : len(self.kx)] * phase * (self.sampling / self.oversampling) ** 2


def _spline_rows(places: Array, period: int) -> sparse.csr_array:
    taps = np.floor(places).astype(int)[:, None] + np.arange(-1, 3)
    values, starts = cubic_spline(places[:, None] - taps), np.arange(0, taps.size + 1, 4)
    return sparse.csr_array((values.ravel(), taps.ravel() % period, starts), (len(places), period))


def _interpolate(image: Array, y: Array, x: Array) -> Array:
    for places in x, y:
        places = np.clip(places, 0, image.shape[1] - 1)
        below = np.minimum(places.astype(int), image.shape[1] - 2)
        image = (image[:, below] + (places - below) * np.diff(image)[:, below]).T
    return image


@lru_cache(maxsize=64)
def _gaussian_rows(period: int, sigma: float) -> tuple[sparse.csr_array, sparse.csr_array]:
    """Build ``A``, of Gaussians, and ``A.T``, such that ``A.T @ A`` smooths a periodic axis."""
    count = int(np.ceil(period / (1.2 * sigma)))
    distance = np.arange(period) - period / count * np.arange(count)[:, None]
    distance = ((distance + period / 2) % period - period / 2) / sigma
    rows = np.where(np.abs(distance) < 3.5, np.exp(-(distance**2) / 2), 0)
    rows /= rows.sum(axis=0)
    rows /= np.sqrt(rows.sum(axis=1, keepdims=True))
    return sparse.csr_array(rows), sparse.csr_array(rows.T)


def _needed_sampling(frame: Frame, least: float, oversampling: int) -> float:
    """Find the coarsest grid beyond whose Nyquist frequency the PSF passes next to nothing."""
    psf = frame.psf
    offsets = (np.arange(len(psf.samples)) - len(psf.samples) // 2) / psf.oversampling / frame.zoom
    marginals = np.array([psf.samples.sum(axis=0), psf.samples.sum(axis=1)]) / psf.samples.sum()
    least = max(least, _FEWEST_NODES / min(frame.data.shape))
    # A background that is asked to be sharp has its nodes on whole parts of a pixel.
    between = [each for each in _BETWEEN if least < 1 and each < oversampling]
    for sampling in sorted([*_COARSE, *between, *range(1, oversampling)]):
        waves = np.exp(-1j * np.pi * sampling * np.outer(offsets, [1, 1.1, 1.25]))
        if sampling >= least and np.abs(marginals @ waves).max() < _NEGLIGIBLE_TRANSFER:
            return sampling
    return oversampling


@kernel
def _spectral_dot(a: Array, b: Array) -> float:
    total = 0.0
    for i in range(a.shape[0]):
        for j in range(a.shape[1]):
            total += 2.0 * (a[i, j].real * b[i, j].real + a[i, j].imag * b[i, j].imag)
        for j in (0, a.shape[1] - 1):
            total -= a[i, j].real * b[i, j].real + a[i, j].imag * b[i, j].imag
    return total
