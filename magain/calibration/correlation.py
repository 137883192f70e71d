"""The shift and flip between two images with too few stars for a pattern, from their pixels."""

from dataclasses import dataclass

import numpy as np
from astropy.nddata import block_reduce
from astropy.stats import gaussian_fwhm_to_sigma
from scipy import ndimage

from magain.calibration.star_patterns import FLIPS
from magain.inputs.affine import Affine
from magain.inputs.frame import Image
from magain.solver.problem import Array

_MIN_FWHM = 2.0  # pixels: a narrower filter cannot be interpolated
_MOST_SIDE = 640  # pixels: larger images are binned
_SIGNIFICANCE = 5.0
#: Near a guess, the images may differ more: in depth, in filter, or by a supernova.
_MIN_LIKENESS, _MIN_LIKENESS_NEAR_GUESS = 0.8, 0.5
#: In FWHM: the error that is usual in a WCS, and the largest that is corrected.
_USUAL_ERROR, _LARGEST_ERROR = 3, 30


@dataclass(frozen=True)
class _Match:
    """The highest peak of a cross-correlation."""

    affine: Affine
    #: From the offset that was expected, in the reference's FWHM.
    distance: float
    #: In standard deviations of what noise alone would give.
    significance: float
    #: The correlation coefficient of the pixels where either image shows something.
    likeness: float
    #: The part of the sources' area that lies in the overlap, for the image where that is more.
    overlap: float

    @property
    def is_convincing(self) -> bool:
        """Whether it needs no guess to support it. One star in a corner would match any other."""
        is_alike = self.likeness > _MIN_LIKENESS and self.overlap > 0.75
        return is_alike and self.significance > _SIGNIFICANCE


def match_images(
    reference: Image, image: Image, fwhm: float, guess: Affine | None
) -> Affine | None:
    """Return the map from the reference's array to the image's, or `None` if nothing convinces.

    Of a ``guess``, only the offset and a meridian flip are corrected.
    """
    centre, other_centre = ((np.array(each.shape[::-1]) - 1) / 2 for each in (reference, image))
    start = guess or Affine.shift(np.rint(other_centre - centre))
    extent = max(*reference.shape, *(() if guess else image.shape))
    side = max(min(int(fwhm / 2.5), min(reference.shape) // 32), -(-extent // _MOST_SIDE))
    sides = side, max(round(side * start.zoom), 1)
    first, second = (Affine(n * np.eye(2), np.full(2, (n - 1) / 2)) for n in sides)
    zoom = start.zoom * sides[0] / sides[1]
    fwhm = max(fwhm / side, _MIN_FWHM, _MIN_FWHM / zoom)
    reach = int(min(extent / side / 2, _LARGEST_ERROR * fwhm if guess else np.inf))
    details = _detail(reference, sides[0], fwhm), _detail(image, sides[1], fwhm * zoom)

    def correlate(flip: tuple[float, float]) -> _Match:
        flipped = first.then(Affine(np.diag(flip), centre - centre * flip)).then(start)
        return _correlate(*details, fwhm, *flipped.then(second.inverse()), reach)

    best, *rivals = map(correlate, FLIPS[:2] if guess else FLIPS)
    is_expected = best.distance < _USUAL_ERROR and best.likeness > _MIN_LIKENESS_NEAR_GUESS
    is_found = guess is not None and is_expected and best.significance > _SIGNIFICANCE
    for rival in rivals:
        # A lone star or a symmetric lens fits every flip, so a less likely one must be far better.
        margin = 0.3 * (1 - best.likeness) + 0.005 + 4 / max(rival.significance, 1) ** 2
        if rival.is_convincing and (
            rival.likeness > best.likeness + margin or best.overlap < rival.overlap - 0.25
        ):
            best = rival
    is_found = is_found or best.is_convincing
    return first.inverse().then(best.affine).then(second) if is_found else None


def _detail(image: Image, binning: int, fwhm: float) -> Array:
    """Return the binned structure of about this width, in its noise; NaN where unknown."""
    sigma = fwhm * gaussian_fwhm_to_sigma
    data = np.where(image.masked, 0, image.data - np.median(image.data[~image.masked]))
    data = _median_of_three(_median_of_three(data).T).T  # removes hot pixels and thin tracks
    layers = np.stack([block_reduce(each * ~image.masked, binning, np.mean) for each in (data, 1)])
    near = ndimage.gaussian_filter(layers, (0, sigma, sigma), mode="constant", truncate=3)
    side = 2 * int(1.5 * fwhm) + 1
    wide = ndimage.uniform_filter(near, (1, side, side), mode="constant")
    known = near[1] > 0.3
    # The noise grows where fewer pixels contribute.
    cover = near[1][known]
    values = (near[0][known] / cover - wide[0][known] / wide[1][known]) * np.sqrt(cover)
    detail = np.zeros(known.shape)
    detail[known] = values
    for axis in 0, 1:
        if known.shape[axis] > 30 * fwhm:  # a detector's bands would match at any shift along them
            detail -= np.median(detail, axis=axis, keepdims=True)
    # The scatter knows of correlated noise, but in a small cut-out it is the sources' own.
    white = np.sqrt(np.median(image.variance[~image.masked]) / (4 * np.pi)) / (sigma * binning)
    scatter = 1.48 * np.median(np.abs(detail[known])) if known.any() else white
    detail /= np.clip(scatter, 0.8 * white, 2 * white)
    # Neither one bright source nor the trough around it should outvote the rest.
    detail = np.maximum(detail, -3) / np.sqrt(1 + np.maximum(detail, 0) / 20)
    return np.where(known, detail, np.nan)


def _median_of_three(data: Array) -> Array:
    padded = np.pad(data, ((1, 1), (0, 0)), mode="reflect")
    before, after = padded[:-2], padded[2:]
    return np.clip(data, np.minimum(before, after), np.maximum(before, after))


def _summit(values: Array, x: Array, y: Array) -> Array:
    """Refine peaks that are off the edge, by a parabola along each axis."""
    before = np.array([values[y, x - 1], values[y - 1, x]])
    after = np.array([values[y, x + 1], values[y + 1, x]])
    curvature = np.maximum(2 * values[y, x] - before - after, 1e-12)
    return np.array([x, y]) + np.clip((after - before) / (2 * curvature), -1, 1)


def _correlate(
    detail: Array, other: Array, fwhm: float, matrix: Array, offset: Array, reach: int
) -> _Match:
    """Find the best offset within ``reach`` of the reference's pixels from the one given."""
    from scipy.signal import fftconvolve  # slow to import

    height, width = detail.shape
    canvas = ndimage.affine_transform(
        other,
        matrix[::-1, ::-1],
        (offset - matrix @ [reach, reach])[::-1],
        (height + 2 * reach, width + 2 * reach),
        order=1,
        cval=np.nan,
    )
    # Leave out the noise: part of it is the detector's own pattern and favours a zero shift.
    moving, fixed = (np.nan_to_num(each - np.clip(each, -2, 2)) for each in (canvas, detail))
    surface = fftconvolve(moving, fixed[::-1, ::-1], mode="valid")
    lags = np.arange(-reach, reach + 1) / fwhm
    distance = np.hypot(lags, lags[:, None])
    # Between peaks of a similar height, the expected offset decides.
    score = surface * (3 + 1 / (1 + (distance / _USUAL_ERROR) ** 2))
    is_peak = surface == ndimage.maximum_filter(surface, 3)
    inner = np.where(is_peak, score, -np.inf)[1:-1, 1:-1]
    y, x = np.array(np.unravel_index(inner.argmax(), inner.shape)) + 1

    summit = _summit(surface, x, y)
    aligned = ndimage.affine_transform(
        canvas, np.eye(2), summit[::-1], detail.shape, order=1, cval=np.nan
    )
    pair = np.stack([detail, aligned])
    pair = pair[:, np.isfinite(pair).all(axis=0)]
    noise_area = 3 * np.pi * (fwhm * gaussian_fwhm_to_sigma) ** 2
    power = max(*np.sum(pair**2, axis=1), 1.0)
    first, second = pair[:, pair.max(axis=0) > 3]
    areas = np.array([np.sum(detail > 4), np.sum(other > 4) / abs(np.linalg.det(matrix))])
    return _Match(
        affine=Affine(matrix, offset + matrix @ (summit - reach)),
        distance=distance[y, x],
        significance=pair[0] @ pair[1] / np.sqrt(noise_area * power),
        likeness=first @ second / max(np.linalg.norm(first) * np.linalg.norm(second), 1.0),
        overlap=np.max(np.sum(pair > 4, axis=1) / np.maximum(areas, 1)),
    )
