"""Where artificial stars go, and the light and the noise that they add to a frame."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.random import Generator

from magain.inputs.job import Observation
from magain.inputs.psf_models import as_photutils_model
from magain.solver.problem import Array, Frame, FrameSolution

#: In FWHM. The stars lie far apart, or closer where they add no more than a share to the real ones.
_CLOSEST, _FARTHEST, _SHARE = 5.0, 10.0, 0.15
_STEEP, _LEAST_STEPS = 10.0, 20  # in standard deviations; how many steps tell the photon noise
_MOST_PHOTONS = 1e15  # NumPy draws not many more


def spread(
    fluxes: Array, masked: Array, fwhm: float, real: int, random: Generator
) -> Iterator[Array]:
    """Yield each pass's rows of x, y and flux, on a lattice that is shifted at random."""
    spacing = np.sqrt(np.count_nonzero(~masked) / (_SHARE * real + 1e-9))
    spacing = np.clip(spacing, _CLOSEST * fwhm, _FARTHEST * fwhm)
    sides = np.array(masked.shape[::-1])
    while len(fluxes):
        lines = (np.arange(-random.uniform(1, spacing + 1), side + 1, spacing) for side in sides)
        xy = np.reshape(np.meshgrid(*lines), (2, -1)).T
        xy += random.uniform(-0.5, 0.5, xy.shape)  # so that they share no place within a pixel
        xy = xy[np.all((xy > -0.5) & (xy < sides - 0.5), axis=1)]
        columns, rows = np.rint(xy).astype(int).T
        if len(xy := random.permutation(xy[~masked[rows, columns]])[: len(fluxes)]):
            yield np.c_[xy, fluxes[: len(xy)]]
            fluxes = fluxes[len(xy) :]


class Injector:
    """Adds stars to a frame, with the PSF and the photon noise that its fit has found."""

    def __init__(self, seen: Observation, fit: FrameSolution) -> None:
        self._seen, self._radius = seen, fit.psf.radius
        self._psf: Any = as_photutils_model(fit.psf, fit.psf_grid, seen.image.shape, (0, 0))
        self._responds = ~(seen.image.masked | fit.saturated)
        #: The variance that a unit of light adds to the frame's own, and in all.
        self._stated = _stated_photon_noise(seen.frame)
        known = 0 if seen.frame.gain is None else 1 / seen.frame.gain
        self._photon = self._stated + known + fit.noise.photon

    def add(self, stars: Array, random: Generator) -> Observation:
        """Return a copy with these rows of x, y and flux, which is in the catalogue's unit."""
        image, frame = self._seen.image, self._seen.frame
        light, sums = np.zeros(image.shape), stars[:, 2] / image.flux_per_value(stars[:, :2])
        for (x, y, _), total in zip(stars, sums, strict=True):
            stamp = tuple(
                slice(
                    max(round(middle) - self._radius, 0), min(round(middle) + self._radius + 1, n)
                )
                for middle, n in zip((y, x), image.shape, strict=True)
            )
            rows, columns = np.mgrid[stamp].astype(float)
            light[stamp] += self._psf.evaluate(columns, rows, total, x, y)
        light *= self._responds
        positive = np.maximum(light, 0)
        photons = np.minimum(positive / np.maximum(self._photon, 1e-100), _MOST_PHOTONS)
        data = frame.data + light + self._photon * (random.poisson(photons) - photons)
        frame = replace(frame, data=data, variance=frame.variance + self._stated * positive)
        return replace(self._seen, frame=frame)


def _stated_photon_noise(frame: Frame) -> float:
    """Measure how the variance rises with the data, between neighbours: the exposure may vary."""
    if frame.variance_is_guess:
        return 0.0
    variance = np.where(np.isfinite(frame.variance), frame.variance, np.nan)
    steps, rises = np.diff(frame.data), np.diff(variance)
    steepness = np.nan_to_num(np.abs(steps) / np.sqrt(variance[:, 1:] + variance[:, :-1]))
    least = np.partition(steepness, -_LEAST_STEPS, axis=None)[-_LEAST_STEPS]
    steep = steepness > min(least, _STEEP)
    return max(float(np.median(rises[steep] / steps[steep])), 0.0) if steep.any() else 0.0
