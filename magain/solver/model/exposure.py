"""One frame while it is being fitted."""

from functools import cached_property

import numpy as np

from magain.solver.model.forward import Blur
from magain.solver.model.glare import glare_variance
from magain.solver.model.psf import PSF, SHAPE_SIZE, STRETCH, WINGS
from magain.solver.numerics.grid import Grid
from magain.solver.problem import Array, Frame, Settings

# After those of the PSF's shape come the parameters that set a frame apart from the first: its
# shift; its turn and zoom, in pixels at its edge; its sky; and the sky's rise to its edges.
SHIFT, TURN, SKY, TILT = (SHAPE_SIZE + np.array(each) for each in ([0, 1], [2, 3], [4], [5, 6]))
PARAMETERS = SHAPE_SIZE + 7
_WIDE_FRAME = 100  # pixels, from which the sky's slope may differ between frames


class Exposure:
    """A frame's pixels, with the current state of its PSF, its registration and its noise model.

    The data are held as ``(data - zero) / unit``, so that no number in the solver depends on
    their scale or zero level, and single precision is safe.
    """

    def __init__(
        self, frame: Frame, settings: Settings, grid: Grid, plane: Array, unit: float, index: int
    ) -> None:
        self.frame, self.grid, self.unit, self.index = frame, grid, unit, index
        self.shape = frame.data.shape
        self.valid = np.isfinite(frame.variance)
        #: The factor by which the data have been divided since, to match the first frame.
        self.scale, self.scale_error = 1.0, 0.0
        self.subtract(plane)

        self.variance = frame.variance / unit**2
        self.first_variance = float(self.variance.min())
        self.glare: Array | float = 0.0
        if not settings.is_plain:
            self.glare = glare_variance(self.data, self.variance, frame.psf.fwhm)
        self.gain = frame.gain and frame.gain * unit
        self.noise_factor = frame.noise_factor or 1.0
        self.fits_psf_error = frame.psf_error is None and settings.psf_error is None
        self.known_psf_error = frame.psf_error or settings.psf_error or 0.0
        #: Epsilon as it is used, and as the residuals last put it.
        self.psf_error = self.likeliest_psf_error = 0.0
        self.outliers = np.zeros(self.shape, bool)
        self.weight = 1 / self.variance

        self.fwhm = frame.psf.fwhm
        self.fwhm_on_grid = self.fwhm / np.sqrt(abs(np.linalg.det(frame.matrix)))
        self.parameters = np.zeros(PARAMETERS)
        self.parameters[SKY] = self._first_sky()
        #: Which of the shape's parameters are fitted when the PSF is refined.
        self.shape_modes = np.r_[STRETCH, WINGS] if frame.psf_is_guess else STRETCH
        if frame.psf_is_fixed:
            self.shape_modes = STRETCH[:0]
        #: The PSF's free-form correction, as coefficients of `psf_pixels.PixelBasis`.
        self.correction = np.zeros(0)
        #: While that is being fitted it does the stretch's work too; taking turns, they drift.
        self.holds_stretch = False
        self.shape_has_settled = False
        self.psf = PSF(frame, self.parameters[:SHAPE_SIZE])
        self.core_radius = self.psf.centre.core_radius
        self.blur: Blur
        self.update_blur()
        #: The two parts of the model, on this frame's pixels.
        self.points = np.zeros(self.shape)
        self.extended = np.zeros(self.shape) + self.parameters[SKY]

    def subtract(self, plane: Array) -> None:
        """Set `zero` and `data`, given the plane that is kept out of ``h``."""
        frame, (y, x) = self.frame, np.ogrid[: self.shape[0], : self.shape[1]]
        self._plane, slopes = plane, plane[1:] @ np.linalg.inv(frame.matrix)
        zero = plane[0] + slopes[0] * (x - frame.offset[0]) + slopes[1] * (y - frame.offset[1])
        if self.index:
            zero = zero / abs(np.linalg.det(frame.matrix))
        # The plane's slope is the scene's, so it dims with the rest.
        self.zero = zero + (self.scale - 1) * (zero - zero.mean())
        self.data = np.where(self.valid, (frame.data - self.zero) / (self.unit * self.scale), 0.0)

    def _first_sky(self) -> float:
        return float(np.median(self.data[self.valid])) if self.index else 0.0

    @property
    def used(self) -> Array:
        """The pixels that are neither masked nor outliers."""
        return self.valid & ~self.outliers

    @property
    def noise(self) -> Array:
        """Each pixel's variance, but for what a wrong PSF adds; infinite where it is masked."""
        return self.noise_factor * self.variance + self.glare

    @property
    def residual(self) -> Array:
        """Data minus model."""
        return self.data - self.points - self.extended

    @property
    def stretch(self) -> Array:
        """Relative stretch of the PSF in x and in y, and its shear."""
        return self.parameters[STRETCH]

    @cached_property
    def prior_widths(self) -> Array:
        """How far each parameter may be from zero, before the data are seen."""
        widths = np.full(PARAMETERS, 0.1)
        widths[STRETCH] = 0.3 if self.frame.psf_is_guess else 0.1
        widths[SHIFT], widths[TURN], widths[SKY[0] :] = self.fwhm, 0.3 * self.fwhm, 1e12
        return widths

    def free_parameters(self, refine_psf: bool, source_count: int) -> Array:
        """List the parameters that a step fits."""
        modes = self.shape_modes
        if self.holds_stretch:
            modes = modes[modes >= WINGS[0]]
        free = [modes if refine_psf and source_count else np.empty(0, int)]
        if self.index:
            free += [SHIFT, SKY] + [TURN] * (source_count >= 8)
            free += [TILT] * (min(self.shape) >= _WIDE_FRAME)
        return np.concatenate(free)

    @cached_property
    def from_middle(self) -> tuple[Array, Array]:
        """The pixels' x and y from the frame's middle, over half its longer side."""
        y, x = ((np.arange(n) - (n - 1) / 2) / (max(self.shape) / 2) for n in self.shape)
        return x, y[:, None]

    def registration(self) -> tuple[Array, Array]:
        """Give the matrix and the offset that carry positions from the first frame to this one."""
        if not self.parameters[TURN].any():
            return self.frame.matrix, self.frame.offset + self.parameters[SHIFT]
        turn, zoom = self.parameters[TURN] / (max(self.shape) / 2)
        change, middle = (
            np.array([[zoom, -turn], [turn, zoom]]),
            (np.array(self.shape[::-1]) - 1) / 2,
        )
        matrix, offset = self.frame.matrix, self.frame.offset
        return matrix + change @ matrix, offset + self.parameters[SHIFT] + change @ (
            offset - middle
        )

    def to_pixels(self, xy: Array) -> Array:
        """Carry positions from the first frame to this one."""
        matrix, offset = self.registration()
        return xy @ matrix.T + offset

    def set_parameters(self, parameters: Array) -> None:
        """Change them. The background follows a new PSF only at `update_blur`."""
        changed, self.parameters = parameters != self.parameters, parameters
        if changed[:SHAPE_SIZE].any():
            self.psf = self.psf.changed(parameters[:SHAPE_SIZE], self.psf.added)
        if changed[SHIFT].any() or changed[TURN].any():
            placed = self.registration()
            self.blur = self.blur.moved(*placed) or Blur(self.grid, self._blurring_psf, *placed)

    def set_correction(self, coefficients: Array, drawn: Array | None) -> None:
        """Add a free-form correction to the PSF, keeping its flux."""
        self.correction, self.psf = coefficients, self.psf.changed(self.psf.shape, drawn)
        self.holds_stretch = bool(coefficients.any())
        self.update_blur()

    def reset_psf(self) -> None:
        """Go back to the PSF as given."""
        if self.psf.shape.any() or self.correction.any():
            self.set_parameters(np.r_[np.zeros(SHAPE_SIZE), self.parameters[SHAPE_SIZE:]])
            self.set_correction(np.zeros(0), None)

    def hold_psf(self) -> None:
        """Go back to the PSF as given, for good."""
        self.shape_modes = self.shape_modes[:0]
        self.reset_psf()

    @property
    def blur_is_stale(self) -> bool:
        """Whether the sources' PSF has changed by enough to matter to the background."""
        return bool(np.abs(self.psf.shape - self._blurring_psf.shape).max() > 0.003)

    def update_blur(self) -> None:
        """Give the background the PSF that the sources now have."""
        self._blurring_psf = self.psf
        self.blur = Blur(self.grid, self.psf, *self.registration())

    def draw_background(self, spectrum: Array) -> None:
        """Draw ``s * h``, and the sky by which this frame differs from the first."""
        self.extended = self.blur(spectrum)
        if self.index:
            (x, y), (level, rise_x, rise_y) = self.from_middle, self.parameters[SKY[0] :]
            self.extended += level + rise_x * x + rise_y * y

    def rescale(self, factor: float) -> None:
        """Divide the data by a factor."""
        self.scale *= factor
        self.subtract(self._plane)
        self.variance, self.glare = self.variance / factor**2, self.glare / factor**2
        self.gain = self.gain and self.gain * factor
        # The sky follows at once, so that the next step starts close.
        level = np.median(self.data[self.valid]) * (1 - factor)
        self.parameters = self.parameters + level * (np.arange(PARAMETERS) == SKY)
        self.extended = self.extended + level
