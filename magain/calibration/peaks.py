"""A first look at a frame's brightest peaks: how wide a star is, and which peaks are stars."""

import warnings
from dataclasses import dataclass, replace

import numpy as np
from astropy.nddata import block_reduce
from photutils.detection import find_peaks
from photutils.utils import NoDetectionsWarning
from scipy import ndimage

from magain.calibration.first_guess import rough_background
from magain.inputs.frame import Image
from magain.solver.problem import Array

USED, GALAXY, DOUBLE, COSMIC_RAY = "used", "galaxy", "double", "cosmic ray"
SATURATED, MASKED, EDGE, FAINT, SPARE = "saturated", "masked", "edge", "faint", "not needed"
_MOST_PEAKS = 1000
_LEAST_SIGNAL = 6.0  # of a peak, in a pixel's noise
_CLEAR_SIGNAL = 20.0  # from which its width says much
_ANGLES = np.arange(16) * np.pi / 8


@dataclass(frozen=True)
class Peaks:
    """Peaks, the highest first, or the user's stars in the user's order."""

    xy: Array
    #: Height over the noise of the sky, and the FWHM.
    signal: Array
    fwhm: Array
    status: Array
    #: The FWHM of a star.
    stellar_fwhm: float


def survey(image: Image, stars: Array | None = None) -> Peaks:
    """Find the peaks, or take those at the user's stars, and judge each by its shape.

    Wide, faint stars show their shape only in a binned image, where `signal` is then measured.
    """
    best = _survey(image, stars)
    for factor in 2, 4, 8:
        if (
            np.sum((best.status == USED) & (best.signal > 10)) >= 3
            or min(image.shape) < 40 * factor
        ):
            break
        middle = (factor - 1) / 2
        binned = _survey(
            _binned(image, factor), None if stars is None else (stars - middle) / factor
        )
        # Stars that binning leaves sharp are not what is looked for.
        if binned.stellar_fwhm > 1.8 and np.sum(binned.status == USED) > np.sum(
            best.status == USED
        ):
            xy, fwhm = factor * binned.xy + middle, factor * binned.fwhm
            best = Peaks(xy, binned.signal, fwhm, binned.status, factor * binned.stellar_fwhm)
    return best


def _binned(image: Image, factor: int) -> Image:
    masked = block_reduce(image.masked, factor, np.any)
    data, variance = (block_reduce(each, factor) for each in (image.data, image.variance))
    return replace(image, data=data, variance=variance, masked=masked)


def _survey(image: Image, stars: Array | None) -> Peaks:
    noise = np.sqrt(np.percentile(image.variance[~image.masked], 30))
    data = (image.data - np.median(image.data[~image.masked])) / noise
    background = rough_background(data, image.masked, 5.0)
    data = data - (np.percentile(data, 30) if background is None else background)
    smooth = ndimage.gaussian_filter(np.where(image.masked, 0, data), 1.0)
    x, y = _highest(smooth, image.masked) if stars is None else _climb(smooth, stars)
    xy, signal, radii = _half_maxima(data, smooth, x, y)

    diameters = radii[:, :8] + radii[:, 8:]
    fwhm = np.median(diameters, axis=1)
    padded = np.pad(data, 1, mode="reflect")
    flanks = np.minimum(
        padded[y, x + 1] + padded[y + 2, x + 1], padded[y + 1, x] + padded[y + 1, x + 2]
    )
    sharp = flanks < 0.14 * data[y, x] - 1
    if _commonest(fwhm[~sharp], signal[~sharp]) < 1.5:  # then stars, too, can fall in one pixel
        sharp[:] = False
    # A neighbour widens a star on one side only.
    stellar = _commonest(2 * np.percentile(radii, 40, axis=1)[~sharp], signal[~sharp])
    typical = _commonest(fwhm[~sharp], signal[~sharp])
    slack = 1.18 + 3 / np.maximum(signal, 1) + 0.5 / typical**2
    wide = diameters.max(axis=1) > slack * _commonest(diameters.max(axis=1)[~sharp], signal[~sharp])
    last = np.array(image.shape[::-1]) - 1
    status = np.select(
        [
            sharp | (fwhm < typical / slack**2),
            np.any((xy < stellar) | (xy > last - stellar), axis=1),
            _near(image.masked, xy, stellar),
            _flat_topped(image, xy, stellar, signal),
            signal < _LEAST_SIGNAL,
            diameters.min(axis=1)
            > slack * _commonest(diameters.min(axis=1)[~sharp], signal[~sharp]),
            wide,
        ],
        [COSMIC_RAY, EDGE, MASKED, SATURATED, FAINT, GALAXY, DOUBLE],
        USED,
    )
    return Peaks(xy, signal, fwhm, status.astype("U16"), stellar)


def _highest(smooth: Array, masked: Array) -> tuple[Array, Array]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", NoDetectionsWarning)
        table = find_peaks(
            smooth, 0.5 * _LEAST_SIGNAL, box_size=5, mask=masked, n_peaks=_MOST_PEAKS
        )
    if table is None:
        return np.empty(0, int), np.empty(0, int)
    table.sort("peak_value", reverse=True)
    return np.array(table["x_peak"]), np.array(table["y_peak"])


def _climb(smooth: Array, stars: Array) -> tuple[Array, Array]:
    """Move each position up to the nearest peak, by three pixels at most."""
    y, x = pixel_of(stars, smooth.shape)
    padded, (dy, dx) = (
        np.pad(smooth, 1, constant_values=-np.inf),
        np.indices((3, 3)).reshape(2, -1, 1),
    )
    for _ in range(3):
        best = padded[y + dy, x + dx].argmax(axis=0)
        x, y = x + best % 3 - 1, y + best // 3 - 1
    return x, y


def _half_maxima(data: Array, smooth: Array, x: Array, y: Array) -> tuple[Array, Array, Array]:
    """Give each peak's centre, its height, and how far it falls to half in each direction."""
    padded = np.pad(smooth, 1, mode="reflect")
    xy = np.column_stack([x, y]).astype(float)
    for axis, (dy, dx) in enumerate([(0, 1), (1, 0)]):
        before, here, after = (padded[y + 1 + n * dy, x + 1 + n * dx] for n in (-1, 0, 1))
        xy[:, axis] += np.clip(
            (after - before) / (2 * np.maximum(2 * here - before - after, 1e-9)), -1, 1
        )
    steps = np.r_[0, np.geomspace(0.3, 40, 70)]
    where = [
        xy[:, axis, None, None] + np.outer(part(_ANGLES), steps)
        for axis, part in [(1, np.sin), (0, np.cos)]
    ]
    rays = ndimage.map_coordinates(data, where, mode="nearest")
    height = rays[:, 0, 0]
    below = rays <= height[:, None, None] / 2
    below[..., 0], below[..., -1] = False, True
    outer = below.argmax(axis=2)[..., None]
    inside, outside = (np.take_along_axis(rays, outer - n, axis=2)[..., 0] for n in (1, 0))
    share = np.clip((inside - height[:, None] / 2) / np.maximum(inside - outside, 1e-9), 0, 1)
    return xy, height, steps[outer[..., 0] - 1] + share * np.diff(steps)[outer[..., 0] - 1]


def _commonest(widths: Array, signal: Array) -> float:
    """Find the width that most clear peaks share, leaning to narrow ones, as stars are."""
    if not len(widths):
        return np.nan
    clear = signal >= min(_CLEAR_SIGNAL, 0.3 * signal.max())
    logs, votes = np.log(widths[clear]), np.log(np.maximum(signal[clear], 2))
    alike = np.exp(-(np.subtract.outer(logs, logs) ** 2) / (2 * 0.07**2))
    best = np.argmax(alike @ votes / widths[clear])
    return float(np.exp(np.average(logs, weights=alike[best] * votes)))


def _near(pixels: Array, xy: Array, radius: float) -> Array:
    return ndimage.maximum_filter(pixels, 2 * int(np.nan_to_num(radius) * 0.7 + 0.5) + 1)[
        pixel_of(xy, pixels.shape)
    ]


def pixel_of(xy: Array, shape: tuple[int, ...]) -> tuple[Array, Array]:
    """Give the row and column nearest to each position."""
    x, y = np.clip(np.rint(xy), 0, np.array(shape[::-1]) - 1).astype(int).T
    return y, x


def _flat_topped(image: Image, xy: Array, fwhm: float, signal: Array) -> Array:
    """Find peaks with more pixels at the frame's highest level than a star's top can have."""
    ceiling = image.data[~image.masked].max()
    at_ceiling = image.data > ceiling - 0.01 * (ceiling - np.median(image.data))
    count = ndimage.uniform_filter(at_ceiling * 49.0, 7, mode="constant")[pixel_of(xy, image.shape)]
    return (count > 4.5 + 0.05 * fwhm**2) & (signal > 50)
