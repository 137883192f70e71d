"""Where the residuals, or the background, ask for another source."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree
from scipy.special import chdtri, ndtr

from magain.solver.inference.fit import Fit
from magain.solver.problem import Array
from magain.solver.search.window import left_by_neighbours

_LEAST_COVERAGE = 0.05  # of a star's power that unmasked pixels must see
_BUMP_SCALES = 0.7, 1.8  # in FWHM


class Peaks(NamedTuple):
    """A row for each peak, the best first."""

    xy: Array
    #: In each band.
    flux: Array
    #: By how much a point there would lower the objective, and the share of that which is not
    #: lost to the background.
    gain: Array
    visible: Array


def residual_peaks(fit: Fit, weighted: Array) -> Peaks:
    """Correlate a stack of weighted residuals with the PSFs, and find the peaks."""
    scene, grid, inside = fit.scene, fit.scene.grid, fit.scene.grid.inside
    sums = (
        grid.image(scene.blur.adjoint(weighted) * grid.resolution.conj())[:, *inside]
        * grid.sampling**2
    )
    held = np.array([each.precision_with_wings[inside] for each in fit.responses])
    visible = np.array(
        [
            (each.star_precision(each.band.smoothing) / each.star_precision())[inside]
            for each in fit.responses
        ]
    )
    precision = held * np.maximum(visible, 0.02)
    score = np.sqrt(np.sum(np.maximum(sums, 0) ** 2 / precision, axis=0))
    peaks = (score == ndimage.maximum_filter(score, 3)) & (score > 0.5 * scene.settings.threshold)
    # Deep inside a mask, a source would be seen by its far wings alone, and have any flux.
    coverage = grid.blur(
        scene.on_nodes(scene.exposures.used, np.arange(len(scene.exposures))), 0.3 * grid.fwhm
    )
    peaks &= coverage[inside] > _LEAST_COVERAGE * coverage.max()
    # A strong peak's side lobes wait until it has been fitted.
    size = np.sqrt(np.sum(sums**2 / precision, axis=0))
    peaks &= score > 0.4 * ndimage.maximum_filter(
        size, 2 * int(1.5 * grid.fwhm * grid.sampling) + 1
    )
    y, x = np.nonzero(peaks)
    xy, top = _refined(score, y, x)
    xy = (xy + 0.5) / grid.sampling - 0.5
    gain = top**2
    if len(stars := scene.sources.xy[~scene.sources.is_galaxy]):
        gain /= left_by_neighbours(KDTree(stars).query(xy, [1, 2, 3])[0], grid.fwhm)
    flux = (np.maximum(sums[:, y, x], 0) / np.maximum(precision, 0.5 * held)[:, y, x]).T
    order = np.argsort(-gain, kind="stable")
    return Peaks(xy[order], flux[order], gain[order], visible[:, y, x].max(axis=0)[order])


def _refined(image: Array, y: Array, x: Array) -> tuple[Array, Array]:
    """Give the place and the height of the tops of parabolas through some peaks."""
    padded = np.pad(image, 1, mode="edge")
    xy = np.column_stack([x, y]) * 1.0
    top = image[y, x] * 1.0
    for axis, (i, j) in enumerate([(0, 1), (1, 0)]):
        before, after = padded[y + 1 - i, x + 1 - j], padded[y + 1 + i, x + 1 + j]
        shift = (after - before) / (2 * np.maximum(2 * image[y, x] - before - after, 1e-9))
        xy[:, axis] += shift
        top += shift * (after - before) / 4
    return xy, top


def background_bumps(fit: Fit) -> tuple[Array, Array]:
    """Find the compact peaks of ``h``, and their significance as if they were points."""
    scene, grid = fit.scene, fit.scene.grid
    score = np.zeros(grid.inside_shape)
    for response, image in zip(fit.responses, grid.image(scene.background), strict=True):
        narrow, wide = (grid.blur(image, scale * grid.fwhm)[grid.inside] for scale in _BUMP_SCALES)
        light = 2 * np.pi * (_BUMP_SCALES[0] * grid.fwhm) ** 2 * np.maximum(narrow - wide, 0)
        score += light**2 * response.star_precision()[grid.inside]
    score = np.sqrt(score)
    tops = score == ndimage.maximum_filter(score, 2 * int(grid.fwhm * grid.sampling + 0.5) + 1)
    y, x = np.nonzero(tops & (score > 0.75 * scene.settings.threshold))
    return (_refined(score, y, x)[0] + 0.5) / grid.sampling - 0.5, score[y, x]


def transients(fit: Fit, weighted: Array) -> tuple[Array, Array]:
    """Find where a band's frames disagree, even if their mean shows nothing; give fluxes too."""
    scene, grid = fit.scene, fit.scene.grid
    transfer = scene.blur.transfer * (grid.resolution * grid.sampling**2).astype(np.complex64)
    sums = grid.image(grid.spectrum(scene.blur.spread(weighted)) * transfer.conj())[:, *grid.inside]
    squares = grid.spectrum(grid.image(np.abs(transfer)) ** 2)
    precision = grid.image(grid.spectrum(scene.blur.spread(scene.weight)) * squares)[
        :, *grid.inside
    ]
    precision = np.maximum(precision, 0.05 * precision.max(axis=(1, 2), keepdims=True)) + 1e-30
    chi2 = np.sum(sums**2 / precision, axis=0)
    for band in scene.bands:
        chi2 -= sums[band.frames].sum(axis=0) ** 2 / precision[band.frames].sum(axis=0)
    peaks = chi2 > chdtri(len(sums) - len(scene.bands), 0.1 * ndtr(-scene.settings.threshold))
    y, x = np.nonzero(
        peaks & (chi2 == ndimage.maximum_filter(chi2, 2 * int(1.5 * grid.fwhm * grid.sampling) + 1))
    )
    xy = (_refined(chi2, y, x)[0] + 0.5) / grid.sampling - 0.5
    fluxes = (sums[:, y, x] / precision[:, y, x]).T
    is_new = KDTree(scene.sources.xy[scene.sources.variable]).query(xy)[0] > 1.2 * grid.fwhm
    return xy[is_new], np.maximum(fluxes[is_new], 0)
