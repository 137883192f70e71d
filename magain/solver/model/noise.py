"""The noise: ``factor * (variance + photon * light)``, plus each star's private PSF error.

What all stars share of a PSF's error is fitted. A star's own part has a stretch, which is fitted
too, and a rest that differs from pixel to pixel, which is marginalised here.
"""

from dataclasses import astuple

import numpy as np

from magain.solver.model.drawing import Optics, to_pixels
from magain.solver.model.exposures import Exposures
from magain.solver.model.psf import OUTLINE, PER_FWHM
from magain.solver.model.sources import Sources
from magain.solver.numerics.compiled import kernel
from magain.solver.problem import Array, NoiseLevels, Settings

_CORE_END, _WINGS_START = 1.0, 2.0  # in FWHM
_MOST_MADE_UP = 0.9  # the envelope is a little wider than the PSF
_NEGLIGIBLE = 0.02  # of the sky's variance


class Noise:
    """Each frame's `NoiseLevels`, as arrays, and the variances that follow from them."""

    def __init__(self, exposures: Exposures, settings: Settings) -> None:
        self._exposures, frames = exposures, exposures.frames
        error = settings.psf_error or 0.0
        levels = [astuple(each.noise or NoiseLevels(core=error, wings=error)) for each in frames]
        self.factor, self.photon, self.core, self.wings, widths = np.array(levels).T.copy()
        self.photon /= exposures.units.ravel()
        self.width = float(widths[0])
        self.is_known = np.array([each.noise is not None for each in frames])
        self.has_gain = np.array([each.gain is not None for each in frames])
        self.is_guess = np.array([each.variance_is_guess for each in frames])
        #: The variance that a unit of light adds, where the gain tells.
        self.known_photon: Array | float = 0.0
        if self.has_gain.any():
            gains = [np.inf if each.gain is None else each.gain for each in frames]
            self.known_photon = 1 / (exposures.stack(gains, np.inf) * exposures.units)
        #: Each frame's typical variance.
        self.sky = np.array([np.median(each[np.isfinite(each)]) for each in exposures.variance])
        self.first_sky = self.sky.copy()
        #: The variance that stands in for stars that are left unfitted.
        self.confusion = 0.0
        #: The light of diffraction spikes that the PSFs lack.
        self.spikes: Array | float = 0.0
        self.light, self.in_cores, self.in_wings, self.misfit = np.zeros((4, *exposures.shape))

    def follow(self, sources: Sources) -> None:
        """Map the light above the sky, and the stars' squared light, as they now are."""
        exposures, psfs = self._exposures, self._exposures.psfs
        smooth = exposures.extended + exposures.zero / exposures.units
        middle = (exposures.shapes.min(axis=0) + 15) // 16
        samples = smooth[
            :,
            : exposures.shapes[:, 0].min() : middle[0],
            : exposures.shapes[:, 1].min() : middle[1],
        ]
        floor = np.sort(samples.reshape(len(samples), -1))[:, int(0.3 * samples[0].size)]
        self.light = np.maximum(
            smooth + exposures.points + exposures.galaxies - floor[:, None, None], 0
        )
        stars = sources[~sources.is_galaxy]
        maps = np.zeros((3, *exposures.shape))
        _add_squares(
            psfs.optics, psfs.squared, psfs.fwhm, stars.xy, stars.fluxes, stars.misfit,
            _NEGLIGIBLE * self.sky / np.maximum(self.wings * psfs.fwhm, 0.05) ** 2, maps,
        )  # fmt: skip
        self.in_cores, self.in_wings, self.misfit = maps

    @property
    def of_counts(self) -> Array:
        """Each pixel's variance, but for the stars' private errors."""
        photon = self.known_photon + self.photon[:, None, None]
        return self._exposures.variance + photon * self.light

    def private(self, smooth: bool) -> Array:
        """Give the variance from the stars' private errors.

        They are smooth, so they do not average out over the many pixels of a well-sampled star.
        A fit has to allow for that; a single pixel's residual does not.
        """
        core = self.core**2 * (self.pixels_per_speckle if smooth else 1)
        in_wings = self.wings[:, None, None] ** 2 * self.in_wings + self.spikes**2
        in_wings *= 2 * self.pixels_per_speckle[:, None, None] if smooth else 1
        return core[:, None, None] * self.in_cores + in_wings

    @property
    def pixels_per_speckle(self) -> Array:
        """The number of pixels that share one error in a star's core."""
        return np.maximum(self._exposures.psfs.fwhm / 2, 1) ** 2

    def weights(self) -> tuple[Array, Array]:
        """Give the fit's weights, and those with no allowance for sources that fit badly."""
        used = self._exposures.used
        fair = self.factor[:, None, None] * self.of_counts + self.private(smooth=True)
        fair += self.confusion
        return used / (fair + self.pixels_per_speckle[:, None, None] * self.misfit), used / fair

    def own_light(self, sources: Sources, weight: Array) -> tuple[Array, Array, Array]:
        """Give the light that each star's private error likely adds to its core, in each frame.

        Such errors mostly move light from pixel to pixel, which a weighted fit takes for flux. With
        that light a bright star is measured as in an aperture. Also given are the share of an error
        in the fitted flux that it makes up for, and its own variance.
        """
        psfs, sums = self._exposures.psfs, np.zeros((3, *sources.fluxes.shape))
        amplitudes = psfs.optics.amplitudes[:, 1]
        if self.core.any():
            sizes = sources.fluxes * ~sources.is_galaxy[:, None] * amplitudes
            sizes *= self.core * np.sqrt(self.pixels_per_speckle)
            _gather_cores(
                psfs.optics, psfs.squared, psfs.fwhm, sources.xy, sizes, weight,
                self._exposures.residual, sums,
            )  # fmt: skip
        return sums[0] / amplitudes, np.minimum(sums[1], _MOST_MADE_UP), sums[2] / amplitudes**2

    def levels(self, f: int) -> NoiseLevels:
        """Give one frame's levels, in the data's unit."""
        photon = self.photon[f] * self._exposures.units.item(f)
        return NoiseLevels(
            *map(float, (self.factor[f], photon, self.core[f], self.wings[f], self.width))
        )


@kernel
def _add_squares(
    optics: Optics, squared: Array, fwhm: Array, xy: Array, fluxes: Array, misfit: Array,
    floor: Array, maps: Array,
) -> None:  # fmt: skip
    """Add up the stars' squared envelopes: in their cores, in their wings, and times `misfit`."""
    for f in range(len(fwhm)):
        table, step = squared[f], PER_FWHM / fwhm[f]
        outer = np.zeros(OUTLINE + 2)
        for i in range(len(table)):
            for j in range(len(table)):
                ring = max(abs(i - OUTLINE), abs(j - OUTLINE))
                outer[ring] = max(outer[ring], table[i, j])
        for k in range(len(xy)):
            x, y = to_pixels(optics, f, xy[k])
            power, ring = (fluxes[k, f] * optics.amplitudes[f, 1]) ** 2, OUTLINE
            while ring > PER_FWHM and power * outer[ring] < floor[f]:
                ring -= 1
            # Beyond the outline, the wings fall as the cube of the radius.
            reach = (
                ring
                / step
                * max(power * outer[ring] / floor[f], 1.0) ** (1 / 6 if ring == OUTLINE else 0)
            )
            for i in range(max(int(y - reach), 0), min(int(y + reach) + 2, optics.sides[f, 1])):
                for j in range(max(int(x - reach), 0), min(int(x + reach) + 2, optics.sides[f, 0])):
                    value, share = _squared_at(table, (j - x) * step, (i - y) * step)
                    maps[0, f, i, j] += power * value * (1 - share)
                    maps[1, f, i, j] += power * value * share
                    maps[2, f, i, j] += power * value * misfit[k]


@kernel
def _gather_cores(
    optics: Optics, squared: Array, fwhm: Array, xy: Array, sizes: Array, weight: Array,
    residual: Array, sums: Array,
) -> None:  # fmt: skip
    """Sum the residual, the PSF and the noise, by the private error's share of each variance."""
    for f in range(len(fwhm)):
        step, reach = PER_FWHM / fwhm[f], _WINGS_START * fwhm[f]
        for k in range(len(xy)):
            x, y = to_pixels(optics, f, xy[k])
            for i in range(max(int(y - reach), 0), min(int(y + reach) + 2, optics.sides[f, 1])):
                for j in range(max(int(x - reach), 0), min(int(x + reach) + 2, optics.sides[f, 0])):
                    value, in_wings = _squared_at(squared[f], (j - x) * step, (i - y) * step)
                    private = sizes[k, f] ** 2 * value * (1 - in_wings)
                    share = min(private * weight[f, i, j], 1.0)
                    sums[0, k, f] += share * residual[f, i, j]
                    sums[1, k, f] += share * np.sqrt(value)
                    sums[2, k, f] += private * (1 - share)


@kernel
def _squared_at(table: Array, u: float, v: float) -> tuple[float, float]:
    """Give the squared envelope at a place of the outline, and how far that lies in the wings."""
    share = (np.sqrt(u * u + v * v) / PER_FWHM - _CORE_END) / (_WINGS_START - _CORE_END)
    shrink = (OUTLINE - 0.001) / max(abs(u), abs(v), OUTLINE - 0.001)
    u, v = u * shrink + OUTLINE, v * shrink + OUTLINE
    a, b = int(v), int(u)
    low = table[a, b] + (u - b) * (table[a, b + 1] - table[a, b])
    high = table[a + 1, b] + (u - b) * (table[a + 1, b + 1] - table[a + 1, b])
    return (low + (v - a) * (high - low)) * shrink**6, min(max(share, 0.0), 1.0)
