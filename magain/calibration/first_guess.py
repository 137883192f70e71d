"""Where a search begins: photutils' background and its brightest detections."""

import threading
import warnings

import numpy as np
from astropy.stats import SigmaClip
from photutils.background import Background2D, MedianBackground
from photutils.detection import DAOStarFinder
from photutils.utils import NoDetectionsWarning
from scipy.spatial import KDTree

from magain.inputs.frame import Image
from magain.solver.problem import Array, Frame, Start

#: Only sure detections help: the solver's own search finds the faint and the blended ones.
_THRESHOLD = 8.0
_ONE_AT_A_TIME = threading.Lock()  # photutils silences warnings in a way that threads would undo
_BOX_SIDE = 6  # in FWHM
_NARROWEST = 1.5  # pixels: a narrower star is as sharp to the finder as a hot pixel


def first_guess(
    image: Image | Frame, fwhm: float, given: Array, known: Array | None = None
) -> Start:
    """Return the start of a search that keeps the given positions.

    ``known`` are the sources of an earlier fit, which replace the detections near them.
    """
    masked = np.isinf(image.variance)
    # In units of the noise, the guess does not depend on the data's scale or zero level.
    level = np.median(image.data[~masked])
    noise = np.sqrt(np.median(image.variance[~masked]))
    data = (image.data - level) / noise

    background = rough_background(data, masked, fwhm)
    if background is not None:
        data = data - background
    candidates = _detections(data * noise / np.sqrt(image.variance), masked, fwhm)
    if known is not None:
        pixels = np.rint(known).astype(int)
        inside = np.all((pixels >= 0) & (pixels < masked.shape[::-1]), axis=1)
        known = known[inside][~masked[pixels[inside, 1], pixels[inside, 0]]]
        candidates = np.concatenate([known, _apart(candidates, known, fwhm)])
    return Start(
        given=given,
        search=True,
        candidates=_apart(candidates, given, fwhm),
        background=None if background is None else level + noise * background,
    )


def _apart(positions: Array, others: Array, distance: float) -> Array:
    if not (len(positions) and len(others)):
        return positions
    return positions[KDTree(others).query(positions)[0] > distance]


def rough_background(data: Array, masked: Array, fwhm: float) -> Array | None:
    """Estimate the sky under the stars; `None` where the frame is too small for that."""
    side = max(16, int(_BOX_SIDE * fwhm))
    boxes = np.array(data.shape) // side
    if boxes.min() < 2 or masked.mean() > 0.75:
        return None
    box = -(-np.array(data.shape) // boxes)  # nearly equal boxes leave no sliver at the edge
    with _ONE_AT_A_TIME:
        return Background2D(
            data,
            tuple(box),
            mask=_with_no_empty_box(masked, box),
            exclude_percentile=95,
            filter_size=1,
            sigma_clip=SigmaClip(sigma=3, maxiters=3),
            bkg_estimator=MedianBackground(),
        ).background


def _with_no_empty_box(masked: Array, box: Array) -> Array:
    """Unmask one pixel of each empty box. It is still left out, but raises no warning."""
    rows, columns = (np.arange(0, side, step) for side, step in zip(masked.shape, box, strict=True))
    empty = np.logical_and.reduceat(np.logical_and.reduceat(masked, rows), columns, axis=1)
    masked = masked.copy()
    masked[np.ix_(rows, columns)] &= ~empty
    return masked


def _detections(significance: Array, masked: Array, fwhm: float) -> Array:
    if min(significance.shape) < 2 * fwhm + 3:
        return np.empty((0, 2))
    # The default separation and the cut on roundness would both drop close pairs.
    finder = DAOStarFinder(
        _THRESHOLD,
        max(fwhm, _NARROWEST),
        min_separation=max(1, int(fwhm / 2)),
        roundness_range=None,
        sharpness_range=(0.2, 1.0 if fwhm > _NARROWEST else np.inf),
    )
    with _ONE_AT_A_TIME, warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore", NoDetectionsWarning)
        table = finder(significance, mask=masked)
    if table is None:
        return np.empty((0, 2))
    positions = np.column_stack([table["x_centroid"], table["y_centroid"]])
    positions = np.clip(positions, 0, np.array(significance.shape[::-1]) - 1)
    return positions[np.argsort(-np.asarray(table["flux"]), kind="stable")]
