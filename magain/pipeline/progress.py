"""How the progress is shared between calibrating the frames and fitting them."""

from typing import Any

import numpy as np
from astropy.nddata import NDData

from magain.inputs.series import Series
from magain.solver.problem import Progress

# Work is counted in fitted pixels.
_READING, _FINDING_STARS, _MEASURING = 0.001, 0.02, 1.5  # for each pixel of a frame
_MOST_MEASURING = 40_000  # the stars that show a PSF are limited in number
_TILE = 120_000


class Parts:
    """Reports the calibration within its share, and the fit from wherever that has ended."""

    def __init__(self, progress: Progress | None) -> None:
        self._progress, self._share, self._reached = progress, 0.0, 0.0

    def guess(self, series: Series, area: Any, workers: int) -> None:
        """Set the share before any frame is read; too small a one can still be raised."""
        frame = series.frames[series.reference]
        pixels = getattr(frame.data if isinstance(frame, NDData) else frame, "size", _TILE)
        self.expect(series, pixels, pixels if area is None else min(pixels, _TILE // 4), workers)

    def expect(self, series: Series, read: int, fitted: int, workers: int) -> None:
        """Set the share from the pixels that are read and fitted of each frame."""
        work = _READING * read * bool(series.files)
        if series.by_stars or any(psf is None for psf in series.psfs):
            work += _FINDING_STARS * read + min(_MEASURING * read, _MOST_MEASURING)
        work /= min(workers, series.count)
        self._share = float(work / (work + max(fitted, 1) / np.clip(fitted / _TILE, 1, workers)))

    def calibrating(self, done: float, stage: str) -> None:
        """Report how much of the calibration is done."""
        if self._progress and self._share:
            self._reached = max(self._reached, done * self._share)
            self._progress(self._reached, stage)

    def rest(self) -> Progress | None:
        """Return the reporter of the fit."""
        progress, start = self._progress, self._reached
        return progress and (lambda done, stage: progress(start + done * (1 - start), stage))
