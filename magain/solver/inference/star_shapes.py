"""What the residuals say of each star's own shape, and of how much stars differ."""

from typing import NamedTuple

import numpy as np

from magain.solver.model import priors
from magain.solver.model.drawing import PLANES, Optics, draw_source, windows_of
from magain.solver.model.parameters import WHOLE
from magain.solver.model.scene import Scene
from magain.solver.numerics.compiled import FALSE, kernel
from magain.solver.problem import Array

_RADIUS = 1.5  # in FWHM
_WIDTHS = np.geomspace(0.002, 0.04, 10)
_USUAL_WIDTH = 0.005  # between real stars, from their colours and their places in the field
_BAD_FIT, _WORST_MISFIT = 3.0, 0.15
_TAILS = 3.0  # of Student's t: many sources are blends or galaxies


class Shapes(NamedTuple):
    """A row for each source."""

    #: The stretch that would fit it best, and that one's precision from the noise alone.
    stretch: Array
    precision: Array
    #: Its core's mean squared residual, and the square of the relative error that adds 1 to it.
    chi2: Array
    unit_misfit: Array

    def significance(self, width: float) -> tuple[Array, Array]:
        """Give chi-square against no stretch, and the signed significance of the mean width."""
        covariance = np.linalg.inv(self.precision) + width**2 * np.eye(3)
        weighted = np.linalg.solve(covariance, self.stretch[..., None])[..., 0]
        wider = self.stretch[:, :2].sum(axis=1) / np.sqrt(covariance[:, :2, :2].sum(axis=(1, 2)))
        return np.sum(weighted * self.stretch, axis=1), wider


def measure_shapes(scene: Scene) -> Shapes:
    """Fit a stretch to each source's residuals, with its flux, its position and the sky free."""
    sources, psfs = scene.sources, scene.exposures.psfs
    radii = np.tile(_RADIUS * psfs.fwhm + 0.5, (len(sources), 1))
    points = np.zeros(len(sources), bool)
    windows = windows_of(psfs.optics, sources.xy, sources.shape, points, radii, radii)
    own = sources.shape * ~sources.is_galaxy[:, None]
    normal, sums = np.zeros((len(sources), 8, 8)), np.full((len(sources), 3), 1e-30)
    weight, residual = scene.fair_weight, scene.exposures.residual
    _add_products(
        psfs.optics, sources.xy, own, sources.fluxes, windows, weight, residual, normal, sums
    )
    others, rest = [0, 1, 2, 6], [3, 4, 5, 7]
    held = normal[:, others][..., others] * (1 + 1e-9 * np.eye(4)) + 1e-20 * np.eye(4)
    shared = normal[:, others][..., rest]
    left = normal[:, rest][..., rest] - shared.mT @ np.linalg.solve(held, shared)
    precision = left[:, :3, :3] * (1 + 1e-6 * np.eye(3)) + 1e-3 * np.eye(3)
    stretch = own[:, :3] + np.linalg.solve(precision, left[:, :3, 3:])[..., 0]
    return Shapes(stretch, precision, sums[:, 1] / sums[:, 0], sums[:, 0] / sums[:, 2])


def fit_own_shapes(scene: Scene, shapes: Shapes, is_refined: bool) -> None:
    """Set how much stars differ in width, and mark the sources that fit far worse than the rest.

    Where the PSF needs a correction it is a real one, and its stars should differ a little.
    """
    sources, noise, stars = scene.sources, scene.noise, ~scene.sources.is_galaxy
    if scene.settings.psf_error is not None or not stars.any():
        return
    bright = stars & (shapes.unit_misfit < max(0.01, shapes.unit_misfit[stars].min()) * 1.01)
    excess = shapes.chi2 - _BAD_FIT * max(float(np.median(shapes.chi2[bright])), 1)
    sources.misfit = stars * np.clip(excess * shapes.unit_misfit, 0, _WORST_MISFIT**2)
    if noise.is_known[0]:
        return
    values, axes = np.linalg.eigh(shapes.precision[stars])
    stretch = shapes.stretch[stars]
    if is_refined:  # what the stars have in common is the shared PSF's to explain
        weights = 1 / (1 / values[:, 1] + _WIDTHS[0] ** 2)
        stretch = stretch - np.quantile(
            stretch, 0.5, axis=0, weights=weights, method="inverted_cdf"
        )
    squares = (stretch[:, None] @ axes)[:, 0] ** 2
    variances = 1 / values + np.r_[0, _WIDTHS][:, None, None] ** 2
    costs = np.log(variances).sum(axis=2) + (_TAILS + 3) * np.log1p(
        np.sum(squares / variances, axis=2) / _TAILS
    )
    prices = np.r_[0, np.full(len(_WIDTHS), priors.FREEDOM)]
    if scene.exposures.widths[:, WHOLE:].any():
        prices = np.r_[np.inf, (np.log(_WIDTHS / _USUAL_WIDTH) / 0.6) ** 2]
    noise.width = float(np.r_[0, _WIDTHS][np.argmin(costs.sum(axis=1) + prices)])


@kernel
def _add_products(
    optics: Optics, xy: Array, own: Array, fluxes: Array, windows: Array, weight: Array,
    residual: Array, normal: Array, sums: Array,
) -> None:  # fmt: skip
    """Sum the products of each source's planes, a level in place of the last, and the residual."""
    for f in range(len(windows)):
        for k in range(len(xy)):
            left, bottom, width, height = windows[f, k]
            if not width * height * fluxes[k, f]:
                continue
            out, rows = np.empty((PLANES, height, width), np.float32), np.empty((8, height * width))
            flux = fluxes[k, f] * draw_source(
                optics, f, xy[k], own[k], FALSE, 1.0, out, left, bottom
            )
            for i in range(height):
                for j in range(width):
                    n, root = i * width + j, np.sqrt(weight[f, bottom + i, left + j])
                    for plane in range(6):
                        rows[plane, n] = flux * root * out[plane, i, j]
                    rows[6, n], rows[7, n] = root, root * residual[f, bottom + i, left + j]
                    share = rows[0, n] ** 2
                    sums[k, 0] += share
                    sums[k, 1] += share * rows[7, n] ** 2
                    sums[k, 2] += share**2
            normal[k] += np.dot(rows, rows.T)
