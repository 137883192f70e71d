"""A quick look at whether two frames show the same things in the same places."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import fft, ndimage

from magain.inputs.affine import Affine, pixel_centres
from magain.inputs.frame import Image
from magain.solver.problem import Array

_CLEAR = 6.0  # standard deviations
_LEAST_MATCH = 0.6  # of the best correlation at any shift


@dataclass(frozen=True)
class Features:
    """What stands out from a frame's sky on the scale of a star or a small galaxy."""

    significance: Array
    #: The noise of the flux in such a feature, in the frame's unit.
    noise: float

    @classmethod
    def of(cls, image: Image, fwhm: float) -> Self:
        """Filter an image whose stars are this wide."""
        sigma = max(fwhm / 2.355, 0.8)
        # The median removes cosmic rays, but would also remove undersampled stars.
        data = ndimage.median_filter(image.data, 3) if fwhm > 2 else image.data
        smooth = ndimage.gaussian_filter(data, sigma)
        smooth -= ndimage.uniform_filter(smooth, 2 * int(3 * fwhm) + 1)
        root_area = 2 * np.sqrt(np.pi) * sigma
        noise = float(np.sqrt(np.median(image.variance[~image.masked])))
        significance = np.where(image.masked, 0, smooth * root_area / noise)
        return cls(significance.astype(np.float32), noise * root_area)

    @property
    def any(self) -> bool:
        """Whether there is more than noise."""
        return bool(self.significance.max() > _CLEAR)

    @property
    def brightest(self) -> float:
        """The rough flux of the clearest feature."""
        return float(self.significance.max()) * self.noise

    def flux_over(self, other: Self) -> float:
        """Return the typical ratio of the fluxes that both maps show clearly, or NaN."""
        both = np.minimum(self.significance, other.significance) > _CLEAR
        ratios = self.significance[both] / other.significance[both]
        return float(np.median(ratios)) * self.noise / other.noise if both.any() else np.nan

    def seen_from(self, shape: tuple[int, ...], affine: Affine) -> Self:
        """Return these features on the pixels of a frame from which ``affine`` leads here."""
        return type(self)(affine.look_up(self.significance, pixel_centres(shape), 0), self.noise)


def line_up(first: Features, second: Features, tolerance: float) -> bool:
    """Tell whether no shift beyond ``tolerance`` pixels makes two maps agree much better."""
    # With the peaks cut off, it does not matter which source is the brightest on each night.
    maps = [np.clip(each.significance - _CLEAR / 2, 0, _CLEAR) for each in (first, second)]
    shape = [fft.next_fast_len(side * 3 // 2, real=True) for side in maps[0].shape]
    one, other = (fft.rfft2(each, shape) for each in maps)
    correlation = fft.irfft2(one * other.conj(), shape)
    y, x = (fft.fftfreq(side, 1 / side) for side in shape)
    distance = np.hypot(x, y[:, None])
    if distance.flat[correlation.argmax()] <= tolerance:
        return True
    return bool(correlation[0, 0] > _LEAST_MATCH * correlation.max())
