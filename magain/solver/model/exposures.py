"""The frames while they are being fitted, as stacks of one shape."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from magain.solver.model import parameters as own
from magain.solver.model.psf import PSFs
from magain.solver.problem import Array, Frame, Settings

_BAND_SHIFT = 0.1  # pixels: the usual error of the registration between two bands


class Exposures:
    """The pixels, with the present state of each frame's PSF, registration and sky.

    The data are held as ``(data - zero) / units``, so that no number in the solver depends on
    their scale or zero level. Frames that are smaller than the largest are padded as masked.

    Attributes
    ----------
    parameters, widths : ndarray
        A row for each frame: see `parameters`, and the widths of their priors. Zero holds one.
    points, galaxies, extended : ndarray
        The three parts of the model.
    """

    def __init__(self, frames: Sequence[Frame], settings: Settings) -> None:
        self.frames, count = frames, len(frames)
        self.shapes = np.array([each.data.shape for each in frames])
        self.shape = (count, *self.shapes.max(axis=0).tolist())
        self.band = np.array([each.band for each in frames])
        #: The first frame of each band, which sets its sky level and its flux scale.
        self.leads = np.unique(self.band, return_index=True)[1]
        self.zoom = np.array([each.zoom for each in frames])
        self._placed = np.array([np.c_[each.matrix, each.offset] for each in frames])
        variances = (frames[f].variance for f in self.leads)
        noise = np.sqrt([float(np.median(each[np.isfinite(each)])) for each in variances])
        #: ``(frames, 1, 1)``: the noise of the first frame of each one's band.
        self.units = noise[self.band, None, None]
        self.variance = self.stack([each.variance for each in frames], np.inf) / self.units**2
        self.valid = np.isfinite(self.variance)
        #: Pixels that are left out: too sharp for a star, judged so by a trial, or clipped.
        self.outliers, self.defects, self.saturated = np.zeros((3, *self.shape), bool)
        #: For each band, a plane kept out of ``h``: its level at the origin, and its slopes.
        self.planes = np.array([_sky_plane(frames[f], settings.is_adaptive) for f in self.leads])
        self.zero = self.stack([_plane_on(each, self.planes[each.band]) for each in frames], 0.0)
        self.data = (
            self.valid * (self.stack([each.data for each in frames], 0.0) - self.zero) / self.units
        )
        self.psfs = PSFs(frames, self.shape[1:])
        #: The pixels' x and y from their frame's middle, over half its longer side.
        self.from_middle = [
            np.expand_dims(
                (np.arange(side) - (sides[:, None] - 1) / 2)
                / (self.shapes.max(axis=1)[:, None] / 2),
                axis,
            )
            for side, sides, axis in zip(
                self.shape[:0:-1], self.shapes.T[::-1], (1, 2), strict=True
            )
        ]
        self.follows = ~np.isin(np.arange(count), self.leads)
        self.widths, parameters = np.zeros((2, count, own.COUNT))
        self.widths[1:, own.SHIFT] = self.psfs.fwhm[1:, None]
        # With fluxes of its own, a band that was free to slide would trade colours for a shift.
        self.widths[np.ix_(self.leads[self.leads > 0], own.SHIFT)] = _BAND_SHIFT
        self.widths[self.follows, own.SKY] = 1e12
        self.widths[self.follows, own.SCALE] = 3.0 * settings.fit_flux_scale
        for f in np.flatnonzero(self.follows):
            parameters[f, own.SKY] = np.median(self.data[f, self.valid[f]])
        self.set_parameters(parameters)
        self.points, self.galaxies = np.zeros((2, *self.shape))
        self.extended = self.sky()

    def stack(self, images: Sequence[Array | float], padding: float) -> Array:
        """Pile up an image of each frame."""
        stack = np.full(self.shape, padding)
        for plane, image, (height, width) in zip(stack, images, self.shapes, strict=True):
            plane[:height, :width] = image
        return stack

    def crop(self, stack: Array, f: int) -> Array:
        """Give one frame's image without its padding."""
        return stack[f, : self.shapes[f, 0], : self.shapes[f, 1]]

    def __len__(self) -> int:
        return len(self.frames)

    @property
    def used(self) -> Array:
        """The pixels that are neither masked nor left out."""
        return self.valid & ~(self.outliers | self.defects | self.saturated)

    @property
    def model(self) -> Array:
        """All that the fit has drawn."""
        return self.points + self.galaxies + self.extended

    @property
    def residual(self) -> Array:
        """Data minus model."""
        residual = self.data - self.points
        residual -= self.galaxies
        residual -= self.extended
        return residual

    def set_parameters(self, parameters: Array) -> None:
        """Change them, and with them the PSFs and the registration."""
        self.parameters = parameters
        self.psfs.update(parameters)
        turn, zoom = parameters[:, own.TURN].T / (self.shapes.max(axis=1) / 2)
        change = np.array([[zoom, -turn], [turn, zoom]]).transpose(2, 0, 1)
        centred = self._placed.copy()
        centred[:, :, 2] -= (self.shapes[:, ::-1] - 1) / 2
        registration = self.psfs.optics.registration
        registration[:] = self._placed + change @ centred
        registration[:, :, 2] += parameters[:, own.SHIFT]

    @contextmanager
    def holding_psfs(self) -> Iterator[None]:
        """Keep the PSFs as they are for a while."""
        widths, self.widths = self.widths, self.widths * (np.arange(own.COUNT) < own.STRETCH[0])
        yield
        self.widths = widths

    def to_pixels(self, xy: Array) -> Array:
        """Carry positions from the first frame to all: ``(frames, n, 2)``."""
        registration = self.psfs.optics.registration
        return xy @ registration[:, :, :2].mT + registration[:, None, :, 2]

    def at(self, stack: Array, xy: Array) -> Array:
        """Give each frame's pixel that is nearest to each position: ``(n, frames)``."""
        last = self.shapes[:, None, ::-1] - 1
        x, y = np.clip(np.rint(self.to_pixels(xy)), 0, last).astype(int).T
        return stack[np.arange(len(self)), y, x]

    def sky(self) -> Array:
        """Draw the sky by which each frame differs from the first of its band."""
        level, rise_x, rise_y = self.parameters[:, np.r_[own.SKY, own.TILT]].T[..., None, None]
        return (level + rise_x * self.from_middle[0]) + rise_y * self.from_middle[1]


def _sky_plane(frame: Frame, tilted: bool) -> Array:
    """Find the plane that levels opposite edges, which the periodic background has to join.

    The penalty is blind to a plane, but not to the step that it would leave in the padding.
    """
    valid = np.isfinite(frame.variance)
    data, slopes = np.where(valid, frame.data, np.nan), np.zeros(2)
    for axis, image in enumerate((data.T, data) if tilted else ()):
        rows = np.flatnonzero(np.isfinite(image).mean(axis=1) > 0.2)
        width = min(3, len(rows) // 4)
        rises = image[rows[len(rows) - width :]] - image[rows[:width]]
        rises = rises[np.isfinite(rises)]
        if len(rises) > 20 and np.median(rises) ** 2 > np.median(frame.variance[valid]):
            slopes[axis] = np.median(rises) / (rows[-1] - rows[width - 1])
    y, x = np.ogrid[: data.shape[0], : data.shape[1]]
    level = np.nanmedian(data - slopes[0] * x - slopes[1] * y)
    return np.r_[level + slopes @ frame.offset, slopes @ frame.matrix] * frame.zoom**2


def _plane_on(frame: Frame, plane: Array) -> Array:
    y, x = np.ogrid[: frame.data.shape[0], : frame.data.shape[1]]
    slopes = plane[1:] @ np.linalg.inv(frame.matrix)
    level = plane[0] - slopes @ frame.offset
    return (level + slopes[0] * x + slopes[1] * y) / frame.zoom**2
