"""One frame after the fit: its residuals, and what they say of each source."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from magain.calibration.measure import is_uncertain
from magain.flags import SourceFlag
from magain.inputs.affine import Affine
from magain.inputs.footprints import values_around
from magain.inputs.job import Observation
from magain.inputs.sources import screen
from magain.solver.problem import Array, FrameSolution

_MIN_CORE_RADIUS = 1.5  # pixels
_NEAR_TOP = 0.9
_UNSEEN = int(SourceFlag.NO_OVERLAP | SourceFlag.FULLY_MASKED)
#: A fit is poor when its local chi-square is above this, and too high for chance by so many sigma.
_POOR_CHI2, _POOR_CHI2_SIGMA = 2.0, 5.0


class Cores(NamedTuple):
    """For each source, the pixels within one FWHM."""

    #: The number that were fitted, and the sum of their squared residuals.
    pixels: Array
    squares: Array
    incomplete: Array
    has_outlier: Array
    is_saturated: Array


@dataclass(frozen=True)
class FittedFrame:
    """An observation with its part of the solution."""

    observation: Observation
    fit: FrameSolution
    #: Of the sources, in the reference frame's pixels, and their fluxes' signal to noise.
    positions: Array
    signal: Array

    @property
    def psf_is_uncertain(self) -> bool:
        """Whether the PSF was measured, and the stars leave it in doubt."""
        psf = self.observation.psf
        return psf.is_uncertain if psf.detail is None else is_uncertain(self.fit, self.signal)

    @property
    def psf_stretch(self) -> tuple[float, ...]:
        """That of the fit; none if the PSF started as a rough guess, which no one has seen."""
        is_guess = self.observation.psf.detail is not None
        return (0.0,) * 3 if is_guess else tuple(map(float, self.fit.psf_stretch))

    @property
    def affine(self) -> Affine:
        """From the reference frame's pixels to this one's, as refined."""
        return Affine(self.fit.matrix, self.fit.offset)

    @property
    def noise(self) -> Array:
        """The standard deviation of each pixel, in the frame's own unit."""
        return np.sqrt(self.fit.variance) / self.observation.factor

    @cached_property
    def unused(self) -> Array:
        """The pixels that are masked, were left out, or lie in a tile that failed."""
        return (
            self.observation.image.masked
            | self.fit.outliers
            | self.fit.saturated
            | np.isnan(self.fit.model)
        )

    @cached_property
    def residual(self) -> Array:
        """In standard deviations, and NaN where unused."""
        difference = self.observation.frame.data - self.fit.model
        return np.where(self.unused, np.nan, difference / np.sqrt(self.fit.variance))

    @property
    def reduced_chi2(self) -> float:
        """The mean squared residual."""
        return np.nan if self.unused.all() else float(np.nanmean(self.residual**2))

    @cached_property
    def cores(self) -> Cores:
        """What lies under each source."""
        around = self.affine(self.positions), max(self.fit.psf.fwhm, _MIN_CORE_RADIUS)
        values, within = values_around(self.residual, *around)
        left_out = self.fit.outliers & ~self.observation.image.masked
        outliers = np.nansum(values_around(left_out, *around)[0], axis=1)
        pixels = np.isfinite(values).sum(axis=1)
        clipped = np.nansum(values_around(self.fit.saturated, *around)[0], axis=1)
        incomplete = pixels + outliers + clipped < within.sum(axis=1)
        return Cores(
            pixels, np.nansum(values**2, axis=1), incomplete, outliers > 0, self._is_saturated()
        )

    def unseen(self, positions: Array) -> Array:
        """Flag the positions on the reference frame near which this one has no usable pixel."""
        return screen(self.affine(positions), self.observation.image, self.fit.psf.fwhm) & _UNSEEN

    def _is_saturated(self) -> Array:
        """Find the sources whose peak is hidden, and is as high as any pixel that is not."""
        hidden = self.observation.image.masked | self.fit.saturated
        data = self.observation.frame.data
        if hidden.all() or not hidden.any():
            return np.zeros(len(self.positions), bool)
        top = self.fit.sky + _NEAR_TOP * (data[~self.unused].max(initial=-np.inf) - self.fit.sky)
        at = self.affine(self.positions), max(0.5 * self.fit.psf.fwhm, 1.0)
        return np.any(
            values_around(self.fit.saturated | (hidden & (self.fit.model > top)), *at)[0] == 1,
            axis=1,
        )


def is_poor_fit(chi2: Array, pixels: Array) -> Array:
    """Tell where a mean squared residual over so many pixels is too high.

    Where most sources have a high one, as when the errors are too small, that is the measure.
    """
    known = chi2[np.isfinite(chi2)]
    usual = max(np.median(np.r_[known, 1, 1]), 1)
    return chi2 / usual > np.maximum(_POOR_CHI2, 1 + _POOR_CHI2_SIGMA * np.sqrt(2 / pixels))


def as_bits(conditions: dict[SourceFlag, Any]) -> Array:
    """Add up the flags whose conditions hold."""
    return np.sum([int(flag) * holds for flag, holds in conditions.items()], axis=0)
