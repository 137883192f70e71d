"""A first look at a frame's brightest objects: which are stars, and what shape those share."""

from dataclasses import dataclass, replace

import numpy as np
from astropy.nddata import block_reduce
from scipy import ndimage

from magain.solver.numerics.sky import rough_sky
from magain.solver.problem import Array

USED, GALAXY, DOUBLE, COSMIC_RAY = "used", "galaxy", "double", "cosmic ray"
SATURATED, MASKED, EDGE, FAINT, SPARE = "saturated", "masked", "edge", "faint", "not needed"
_MOST_PEAKS = 1000
_LEAST_SIGNAL = 6.0  # of a peak, in a pixel's noise
_LEAST_SHAPE = 12.0  # the signal times the FWHM, from which a lower peak still shows its width
_SMOOTHING = 0.8  # pixels
#: An object is what lies above this share of its peak. For a Gaussian, that part's second moment
#: and its power over its slope's are these shares of the variance.
_CUT, _MOMENT, _POWER = 0.4, 0.281, 0.633
_SQUARED_FWHM = 5.545  # over the variance
_SHARPEST = 1.05  # the FWHM of the sharpest star, in pixels
_MOST_SAY = 200.0  # a signal beyond which a shape is no surer, and may be a saturated one
_LINEAR = 0.6  # of a detector's range
_ALIKE = 0.08  # in the log of a width
#: The `neighbours_share` of the widest defect: a hot pixel that resampling has spread over four.
WIDEST_DEFECT = 0.55
_RING = np.array([each for each in np.ndindex(5, 5) if {0, 4} & set(each)]).T - 2


@dataclass(frozen=True)
class Stars:
    """Objects, the highest first, or those at the user's positions in the user's order."""

    xy: Array
    #: Height over the noise of the sky, and the FWHM.
    signal: Array
    fwhm: Array
    #: `USED` for a good star, or else what is wrong with it.
    status: Array
    #: What the stars share: a matrix of squared FWHM, and the FWHM of their finest detail.
    moments: Array
    detail: float
    #: The side of the pixels in which `signal` was measured.
    binning: int = 1

    @property
    def stellar_fwhm(self) -> float:
        """The FWHM of a star; NaN if there is none."""
        return float(np.linalg.det(self.moments) ** 0.25) if np.isfinite(self.detail) else np.nan

    @property
    def flux(self) -> Array:
        """A rough flux, in a pixel's noise."""
        return 1.13 * self.signal * self.fwhm**2 / self.binning


def find_stars(data: Array, variance: Array, at: Array | None = None) -> Stars:
    """Find the objects, or take those ``at`` some positions, and judge each by its shape.

    Wide, faint stars show their shape only in a binned image, where `signal` is then measured.
    """
    best = _find(data, variance, at)
    for factor in 2, 4, 8:
        if np.sum((best.status == USED) & (best.signal > 12)) >= 3 or min(data.shape) < 30 * factor:
            break
        middle = (factor - 1) / 2
        found = _find(
            block_reduce(data, factor),
            block_reduce(variance, factor),
            None if at is None else (at - middle) / factor,
        )
        # Stars that binning leaves sharp are not what is looked for.
        if (
            found.stellar_fwhm > 2
            and _count_shapes(found) > _count_shapes(best)
            and np.sum((best.status == USED) & (best.signal > 20)) == 0
        ):
            best = replace(
                found,
                xy=factor * found.xy + middle,
                fwhm=factor * found.fwhm,
                moments=factor**2 * found.moments,
                detail=factor * found.detail,
                binning=factor,
            )
    return best


def _count_shapes(stars: Stars) -> int:
    is_clear = (stars.status == FAINT) & (stars.signal * stars.fwhm > _LEAST_SHAPE * stars.binning)
    return int(np.sum((stars.status == USED) | (is_clear & (stars.fwhm < 2 * stars.stellar_fwhm))))


def _find(data: Array, variance: Array, at: Array | None) -> Stars:
    valid = np.isfinite(variance)
    if not valid.any():
        none, status = np.empty(0), np.empty(0, "U16")
        return Stars(np.empty((0, 2)), none, none, status, np.full((2, 2), np.nan), np.nan)
    image = (data - rough_sky(data, valid, 32)).astype(np.float32)
    image /= np.sqrt(np.percentile(variance[valid][::3], 30))
    image[~valid] = 0
    smooth = ndimage.gaussian_filter(image, _SMOOTHING)
    if not valid.all():
        smooth /= ndimage.gaussian_filter(valid.astype(np.float32), _SMOOTHING).clip(0.2)
    y, x = _highest(smooth, image) if at is None else _climb(smooth, at)
    objects = _describe(smooth, y, x, valid, skips_parts=at is None)
    xy, moments, detail, is_masked, height = objects
    blur = _SQUARED_FWHM * _SMOOTHING**2
    widths, axes = np.linalg.eigh(moments)
    own = np.maximum(widths - blur, 0.3)
    signal = height * np.sqrt(widths.prod(axis=1) / own.clip(1).prod(axis=1))
    fwhm = own.prod(axis=1) ** 0.25
    top = _climb(image, xy, steps=1)
    signal, share = np.minimum(signal, 1.3 * image[top].clip(height)), neighbours_share(image, *top)
    moments, sharp = (axes * own[:, None]) @ axes.mT, np.sqrt(own[:, 0]) < _SHARPEST
    last, is_clipped = np.array(data.shape[::-1]) - 1, _is_clipped(data, valid, xy, fwhm, signal)
    at_edge = np.any((xy < 0.8 * fwhm[:, None]) | (xy > last - 0.8 * fwhm[:, None]), axis=1)
    faint = (signal < _LEAST_SIGNAL) | (height < 2)
    votes = (
        np.log(np.maximum(np.minimum(signal, _MOST_SAY) * fwhm / _LEAST_SIGNAL, 1.1)) ** 2
        * ~sharp
        * (~faint | ((signal * fwhm > _LEAST_SHAPE) & (height > 2)))
        * np.where(at_edge | is_masked | is_clipped, 0.03, 1)
    )
    if not votes.any():
        return Stars(
            xy,
            signal,
            fwhm,
            np.where(sharp, COSMIC_RAY, FAINT).astype("U16"),
            np.full((2, 2), np.nan),
            np.nan,
        )
    weights = _commonest(moments, votes / np.sqrt(fwhm), share > WIDEST_DEFECT)
    common = np.average(moments, axis=0, weights=weights)
    typical = np.average(fwhm, weights=weights)
    whitening = np.linalg.inv(np.linalg.cholesky(common))
    narrow, wide = np.sqrt(np.linalg.eigvalsh(whitening @ moments @ whitening.T)).T
    slack = 1.15 + 2 / np.maximum(signal, 1) + 0.6 / typical**2
    finest = np.sqrt(max(np.average(detail, weights=weights) - blur, 1.0))
    # An edge, or a crowd that raises the sky, narrows a star too, but leaves its top round.
    is_narrow = sharp | (narrow < slack**-2)
    is_ray = is_narrow & (share < max(least_share(min(finest, typical)), 0.25))
    is_noise = is_narrow & (signal < 2 * _LEAST_SIGNAL)
    status = np.select(
        [is_ray, is_noise, at_edge, is_clipped, is_masked, faint, narrow > slack, wide > slack],
        [COSMIC_RAY, FAINT, EDGE, SATURATED, MASKED, FAINT, GALAXY, DOUBLE],
        USED,
    )
    return Stars(xy, signal, fwhm, status.astype("U16"), common, float(finest))


def neighbours_share(image: Array, y: Array, x: Array) -> Array:
    """Give the height of some pixels' neighbours over their own, along the sharper axis."""
    base = np.percentile(_around(image, y, x, *_RING), 25, axis=0)
    sides = _around(image, y, x, np.array([0, 0, -1, 1]), np.array([-1, 1, 0, 0]))
    lower = np.minimum(sides[0] + sides[1], sides[2] + sides[3]) / 2
    return (lower - base).clip(1e-30) / (image[y, x] - base).clip(1e-30)


def least_share(fwhm: float) -> float:
    """Give a `neighbours_share` that is safely below that of any star with this FWHM."""
    return min(2 ** (-4 / (0.75 * fwhm) ** 2), WIDEST_DEFECT)


def peaks_above(image: Array, level: float) -> tuple[Array, Array]:
    """Give the rows and columns of the local maxima above a level, the highest first."""
    y, x = np.nonzero(image > level)
    for dy, dx in np.ndindex(3, 3):
        is_top = image[y, x] >= _around(image, y, x, np.array([dy - 1]), np.array([dx - 1]))[0]
        y, x = y[is_top], x[is_top]
    order = np.argsort(-image[y, x], kind="stable")
    return y[order], x[order]


def _around(image: Array, y: Array, x: Array, dy: Array, dx: Array) -> Array:
    """Give a row of values for each step from the pixels. Beyond the edge, the edge repeats."""
    height, width = image.shape
    return image[(y + dy[:, None]).clip(0, height - 1), (x + dx[:, None]).clip(0, width - 1)]


def _highest(smooth: Array, image: Array) -> tuple[Array, Array]:
    """Take the highest peaks, without letting hot pixels crowd out the stars."""
    y, x = peaks_above(smooth, 2)
    is_spike = image[y, x] > 3.3 * smooth[y, x]  # 4.0 for one pixel, 2.9 for the sharpest star
    kept = np.where(is_spike, np.cumsum(is_spike), np.cumsum(~is_spike)) <= _MOST_PEAKS
    return y[kept], x[kept]


def _climb(image: Array, stars: Array, steps: int = 3) -> tuple[Array, Array]:
    """Move each position up towards the nearest peak."""
    (y, x), (dy, dx) = pixel_of(stars, image.shape), np.indices((3, 3)).reshape(2, -1) - 1
    for _ in range(steps):
        best = _around(image, y, x, dy, dx).argmax(axis=0)
        y, x = pixel_of(np.column_stack([x + dx[best], y + dy[best]]), image.shape)
    return y, x


def _describe(
    smooth: Array, y: Array, x: Array, valid: Array, skips_parts: bool
) -> tuple[Array, ...]:
    """Give each object's centre, moments, squared detail, whether it is masked, and its height.

    The peaks of a trail or of a ring are parts of the highest one's object.
    """
    from magain.solver.numerics.blobs import blob_sums  # numba is slow to import

    sums = blob_sums(smooth, valid, y, x, _CUT, skips_parts)
    kept = (sums[:, 0] > 0) | (not skips_parts)
    (total, *first, xx, yy, xy, power, along_x, along_y, across, masked), y, x = (
        sums[kept].T,
        y[kept],
        x[kept],
    )
    total = total + 1e-30
    mean = np.column_stack(first) / total[:, None]
    moments = (
        np.array([[xx, xy], [xy, yy]]).transpose(2, 0, 1) / total[:, None, None]
        - mean[:, :, None] * mean[:, None]
    )
    slopes = (
        np.linalg.eigvalsh(np.array([[along_x, across], [across, along_y]]).transpose(2, 0, 1))[
            :, 1
        ]
        + 1e-30
    )
    moments = _SQUARED_FWHM / _MOMENT * moments + 1e-6 * np.eye(2)
    return (
        np.column_stack([x, y]) + mean,
        moments,
        _SQUARED_FWHM / _POWER * power / slopes,
        masked > 0,
        smooth[y, x].clip(0),
    )


def _commonest(moments: Array, votes: Array, is_round: Array) -> Array:
    """Weigh the objects by how close they are to the shape that most of the votes are for.

    Nothing on the sky is narrower than a star, so an object whose top ``is_round``, unlike a
    defect's, votes against shapes that are far wider.
    """
    size = np.sqrt(np.linalg.det(moments))
    shapes = np.array(
        [
            np.log(size) / 2,
            (moments[:, 0, 0] - moments[:, 1, 1]) / size / 6,
            moments[:, 0, 1] / size / 3,
        ]
    ).T
    voters = np.argsort(-votes)[:300]
    slack = _ALIKE**2 + 0.1 * np.sum(shapes[voters, 1:] ** 2, axis=1, keepdims=True)
    alike = np.exp(-np.sum((shapes[voters, None] - shapes) ** 2, axis=2) / (2 * slack))
    against = is_round & (shapes[voters, :1] - shapes[:, 0] > np.log(2))
    return alike[np.argmax(np.where(votes[voters] > 0, (alike - against) @ votes, -np.inf))] * votes


def _is_clipped(data: Array, valid: Array, xy: Array, fwhm: Array, signal: Array) -> Array:
    """Find objects with more pixels at the frame's highest level than a star's top can have.

    Where there are any, those that come near that level count too, since a detector bends first.
    """
    ceiling, sky = data[valid].max(), np.median(data[valid][::7])
    y, x = np.nonzero(valid & (data > ceiling - 0.01 * (ceiling - sky)))
    counts = np.sum(np.hypot(x[:2000] - xy[:, :1], y[:2000] - xy[:, 1:]) < fwhm[:, None], axis=1)
    is_clipped = (counts > 4 + 0.03 * fwhm**2) & (signal > 50)
    peaks = data[pixel_of(xy, data.shape)] - sky
    return is_clipped | is_clipped.any() & (peaks > _LINEAR * (ceiling - sky))


def pixel_of(xy: Array, shape: tuple[int, ...]) -> tuple[Array, Array]:
    """Give the row and column nearest to each position."""
    x, y = np.clip(np.rint(xy), 0, np.array(shape[::-1]) - 1).astype(int).T
    return y, x
