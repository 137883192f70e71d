"""One frame while it is being fitted."""

import numpy as np

from .forward import Blur
from .grid import Grid
from .problem import Array, Frame, Profile
from .stamps import Stamps


class Exposure:
    """A frame's pixels, with the current state of its PSF and of its noise model.

    The data are held as ``(data - zero) / unit``, so that no number in the solver depends on
    their scale or zero level, and single precision is safe.
    """

    def __init__(self, frame: Frame, grid: Grid, plane: Array, unit: float) -> None:
        self.frame, self.grid = frame, grid
        self.shape = frame.data.shape
        self.valid = np.isfinite(frame.variance)
        y, x = np.ogrid[: self.shape[0], : self.shape[1]]
        slopes = plane[1:] @ np.linalg.inv(frame.matrix)
        self.zero = plane[0] + slopes[0] * (x - frame.offset[0]) + slopes[1] * (y - frame.offset[1])
        self.outliers = np.zeros(self.shape, bool)
        self.data = np.where(self.valid, (frame.data - self.zero) / unit, 0.0)
        self.variance = frame.variance / unit**2
        self.first_variance = float(self.variance.min())
        self.unit = unit
        self.gain = frame.gain and frame.gain * unit
        self.noise_factor = 1.0
        #: Epsilon as it is used, and as the residuals last put it.
        self.psf_error = self.likeliest_psf_error = 0.0
        self.weight = 1 / self.variance
        self.fwhm = frame.psf.fwhm
        self.offset = frame.offset.astype(float)
        self._given_psf = self.psf = Stamps(frame.psf)
        self.core_radius = self.psf.core_radius
        #: Relative stretch of the PSF in x and in y, and its shear.
        self.stretch = np.zeros(3)
        #: What is added to its samples, as coefficients of `psf_pixels.PixelBasis` and drawn.
        self.correction, self._added = np.zeros(0), np.zeros(())
        self.update_blur()
        #: The two parts of the model, on this frame's pixels.
        self.points = np.zeros(self.shape)
        self.extended = np.zeros(self.shape)

    @property
    def used(self) -> Array:
        """The pixels that are neither masked nor outliers."""
        return self.valid & ~self.outliers

    @property
    def residual(self) -> Array:
        """Data minus model."""
        return self.data - self.points - self.extended

    def to_pixels(self, xy: Array) -> Array:
        """Carry positions from the first frame to this one."""
        return xy @ self.frame.matrix.T + self.offset

    def set_stretch(self, stretch: Array) -> None:
        """Stretch the given PSF, keeping its flux. The background follows at `update_blur`."""
        self.stretch = stretch
        if not stretch.any() and not self.correction.any():
            self.psf = self._given_psf
            return
        given = self._given_psf.profile
        shrink = np.linalg.inv([[1 + stretch[0], stretch[2]], [stretch[2], 1 + stretch[1]]])
        origin = shrink @ np.full(2, -given.radius)
        side = len(given.samples)
        samples = self._given_psf.on_lattice(shrink / given.oversampling, origin, side)
        samples *= np.linalg.det(shrink)
        samples = (samples + self._added) / (1 + self._added.sum() / samples.sum())
        self.psf = Stamps(Profile(samples, given.oversampling))

    def set_correction(self, coefficients: Array, drawn: Array) -> None:
        """Add a free-form correction to the stretched PSF, keeping its flux."""
        self.correction, self._added = coefficients, drawn
        self.set_stretch(self.stretch)
        self.update_blur()

    @property
    def blur_is_stale(self) -> bool:
        """Whether the sources' PSF has changed by enough to matter to the background."""
        return bool(np.abs(self.stretch - self._blur_stretch).max() > 0.003)

    def update_blur(self) -> None:
        """Give the background the PSF and the registration that the sources now have."""
        self._blur_stretch = self.stretch
        self.blur = Blur(self.grid, self.psf, self.frame.matrix, self.offset, self.shape)
