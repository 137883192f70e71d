"""A free-form correction to the PSF, from the residuals that many stars have in common.

It is a sum of B-splines, fine in the core and coarser in the wings, each with a Gaussian prior in
proportion to the PSF there. The prior's width is chosen by how well one half of the stars predicts
the other, so that one star's companion or cosmic ray does not become part of the PSF.
"""

import numpy as np
from scipy import linalg, ndimage
from scipy.spatial import KDTree

from magain.solver.inference.frame_columns import sum_of_stamps
from magain.solver.model.exposure import Exposure
from magain.solver.model.forward import cubic_spline
from magain.solver.numerics.compiled import kernel
from magain.solver.numerics.stamps import spline_weights
from magain.solver.problem import Array, Profile

_KNOTS = 6  # from the centre to the edge of each level
_FINEST_SPACING = 0.28  # in FWHM
_LEVELS = 3
_MOST_PIXELS = 12_000
_BRIGHT = 25.0  # signal to noise of a star that says anything of the PSF
_FEWEST_STARS = 6  # of like brightness: a lens's four images share more than a PSF
_CERTAINLY_ENOUGH = 30
_WIDTHS = np.geomspace(1e-3, 0.35, 15)  # of the prior, relative to the PSF
_LEAST_GAIN = 15.0  # in the predicted chi-square


class PixelBasis:
    """The B-splines for one PSF, each scaled by the PSF's size at its knot."""

    def __init__(self, psf: Profile) -> None:
        fwhm, side = psf.fwhm, 2 * _KNOTS + 1
        self.spacings = max(_FINEST_SPACING * fwhm, 0.5) * 2.0 ** np.arange(_LEVELS)
        self._offsets = (np.arange(len(psf.samples)) - len(psf.samples) // 2) / psf.oversampling
        knots = np.indices((side, side)) - _KNOTS
        self.scales = np.zeros((_LEVELS, side, side))
        for level, spacing in enumerate(self.spacings):
            radius = spacing * np.hypot(*knots)
            smooth = ndimage.gaussian_filter(np.abs(psf.samples), spacing * psf.oversampling / 2)
            where = knots * spacing * psf.oversampling + len(psf.samples) // 2
            size = ndimage.map_coordinates(smooth, where, order=1)
            # A PSF given without wings must be able to grow them.
            size = np.maximum(size, smooth.max() * (1 + (1.5 * radius / fwhm) ** 2) ** -2.5)
            inside = radius <= min((_KNOTS + 0.3) * spacing, psf.radius - spacing)
            self.scales[level] = size * inside / 2**level
        self.used = self.scales > 0
        self.index = np.where(self.used, np.cumsum(self.used).reshape(self.used.shape) - 1, -1)
        self.size = int(self.used.sum())
        #: Each spline's distance from the centre, and its sum over the pixels.
        self.radii = (self.spacings[:, None, None] * np.hypot(*knots))[self.used]
        self.light = (self.spacings[:, None, None] ** 2 * self.scales)[self.used]

    def draw(self, coefficients: Array) -> Array:
        """Sample a correction like the PSF."""
        weights = np.zeros(self.scales.shape)
        weights[self.used] = coefficients * self.scales[self.used]
        total = np.zeros((len(self._offsets),) * 2)
        for spacing, level in zip(self.spacings, weights, strict=True):
            along = cubic_spline(self._offsets[:, None] / spacing - np.arange(-_KNOTS, _KNOTS + 1))
            total += along @ level @ along.T
        return total


def bright_stars(exposure: Exposure, flux: Array) -> Array:
    """List the sources that show the PSF well, the brightest first; none if they are too few."""
    bright = np.argsort(-flux)[: np.sum(_peak_signal(exposure, flux) * exposure.fwhm > _BRIGHT)]
    enough = (
        len(bright) >= _FEWEST_STARS and flux[bright[_FEWEST_STARS - 1]] > 0.15 * flux[bright[2]]
    )
    return bright if enough or len(bright) > _CERTAINLY_ENOUGH else bright[:0]


def _peak_signal(exposure: Exposure, flux: Array) -> Array:
    variance = exposure.noise_factor * np.median(exposure.variance[exposure.valid])
    return flux * exposure.psf.profile.samples.max() / np.sqrt(variance)


def fit_correction(
    exposure: Exposure,
    basis: PixelBasis,
    xy: Array,
    flux: Array,
    bright: Array,
    now: Array,
    priming: bool,
) -> Array:
    """Fit the coefficients, with the sources and the background held; zeros if none are needed."""
    sigma = np.sqrt(exposure.noise)
    signal, peak = np.where(exposure.used, exposure.points / sigma, 0), _peak_signal(exposure, flux)
    # Pixels far out in a bright star's wings say more than those on a faint star.
    merit = exposure.used * ndimage.maximum_filter(signal, int(4 * exposure.fwhm) | 1)
    count = min(_MOST_PIXELS, np.sum(merit > 3))
    y, x = np.unravel_index(np.argpartition(-merit.ravel(), count - 1)[:count], exposure.shape)
    rows = np.full(exposure.shape, -1)
    rows[y, x] = np.arange(count)
    design = np.zeros((count, basis.size), np.float32)
    _design(xy[peak > 1], flux[peak > 1], rows, basis.spacings, basis.index, basis.scales, design)
    root_weight = np.sqrt(exposure.weight[y, x])  # a step's own, or the two would pull apart
    design *= root_weight[:, None].astype(np.float32)
    target = root_weight * exposure.residual[y, x] + design @ now.astype(np.float32)

    first = KDTree(xy[bright]).query(np.column_stack([x, y]))[1] % 4 % 3 == 0
    fitted = root_weight[:, None] * _fitted_modes(exposure, xy, flux)[:, y, x].T
    normals, rights = [], []
    for half in first, ~first:
        # What the sky, fluxes and positions can do is theirs to do.
        modes = np.linalg.qr(fitted[half])[0].astype(np.float32)
        own = design[half] - modes @ (modes.T @ design[half])
        normals.append((own.T @ own).astype(float))
        rights.append((target[half].astype(np.float32) @ own).astype(float))
    gain = np.zeros(len(_WIDTHS))
    for taught, tested in (0, 1), (1, 0):
        values, vectors = linalg.eigh(normals[taught])
        spectrum = np.maximum(values, 0)[:, None] + _WIDTHS**-2
        fits = vectors @ ((rights[taught] @ vectors)[:, None] / spectrum)
        gain += 2 * rights[tested] @ fits - np.sum(fits * (normals[tested] @ fits), axis=0)
    if gain.max() < _LEAST_GAIN:
        return np.zeros(basis.size)
    prior = np.eye(basis.size) / _WIDTHS[gain.argmax()] ** 2
    # Nor may the correction move the PSF's centre, which the sources' positions would follow.
    moves = np.linalg.qr(fitted[:, -2:])[0].T @ design
    prior += 100 * moves.T @ moves
    # The far wings and the background can trade light without end, so the wings' sum is held.
    normal = normals[0] + normals[1]
    held = basis.light * (basis.radii > (5 if priming else 3) * exposure.fwhm)
    held *= 1e3 * np.sqrt(normal.diagonal().max() / (held @ held + 1e-30))
    prior += np.outer(held, held)
    right = rights[0] + rights[1] + held * (held @ now)
    return np.linalg.solve(normal + prior, right)


def _fitted_modes(exposure: Exposure, xy: Array, flux: Array) -> Array:
    """Draw a level sky, and how the sources change when all brighten or move together."""
    corners, stamps = exposure.psf.columns(xy, exposure.psf.radius)
    sums = sum_of_stamps(stamps, corners, flux, exposure.shape)
    return np.concatenate([np.ones((1, *exposure.shape)), sums])


@kernel
def _design(
    xy: Array, flux: Array, rows: Array, spacings: Array, index: Array, scales: Array, design: Array
) -> None:
    """Add each source's B-splines to the rows of the pixels that they reach."""
    side = index.shape[1]
    for level, spacing in enumerate(spacings):
        reach = (side // 2 + 2) * spacing
        for k in range(len(xy)):
            x, y = xy[k]
            for i in range(max(int(y - reach) + 1, 0), min(int(y + reach) + 1, rows.shape[0])):
                v = (i - y) / spacing + side // 2
                top, wy = int(np.floor(v)) - 1, spline_weights(v % 1)
                for j in range(max(int(x - reach) + 1, 0), min(int(x + reach) + 1, rows.shape[1])):
                    if rows[i, j] < 0:
                        continue
                    u = (j - x) / spacing + side // 2
                    left, wx = int(np.floor(u)) - 1, spline_weights(u % 1)
                    for a in range(max(top, 0), min(top + 4, side)):
                        for b in range(max(left, 0), min(left + 4, side)):
                            if index[level, a, b] >= 0:
                                value = wy[a - top] * wx[b - left] * scales[level, a, b]
                                design[rows[i, j], index[level, a, b]] += flux[k] * value
