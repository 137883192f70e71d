"""The error of the background, pixel by pixel, without a solve of its own.

What the sums that `Errors` has solved for explain is exact. The rest is that of a background whose
weights and lambda are locally even, with what many sources add to it, and is then corrected by the
draws that were made for those.
"""

import numpy as np
from scipy import sparse
from scipy.special import expit

from magain.solver.inference.errors import Errors
from magain.solver.inference.fine_grid import BackgroundChanges, finest_waves
from magain.solver.inference.posterior import Deviation, Draw, Posterior, substitute
from magain.solver.numerics.grid import rescale_map
from magain.solver.problem import Array

_STEP = 0.5
_LEVELS = np.arange(-30, 60 + _STEP, _STEP)  # of log(lambda / w)
_BAND_RATIO = 2.5  # of the frequencies of two bands
_REACH = 0.14  # how far a wave feels the data, in its wavelengths; matched to exact draws
_STAR_LEVEL_SPACING = 1.5  # in log(lambda / w)
_DOUBT = 0.1  # the variance of the log of the ratio to the draws, on each of its scales


class BackgroundError:
    """Collects the draws, and then maps the standard error."""

    def __init__(self, posterior: Posterior, errors: Errors) -> None:
        self._posterior, self._errors = posterior, errors
        self._scene, self._response = posterior.scene, posterior.response
        self._grid, self._changes = posterior.scene.grid, BackgroundChanges(posterior)
        self._squares, self._draws = np.zeros(self._grid.shape, np.float32), 0

    def observe(self, draw: Draw) -> None:
        """Count what the solved sums leave unexplained of a draw."""
        solved = self._errors.solved
        background, unknowns = draw.background, draw.followed + draw.own
        amplitudes = substitute(solved.root, solved.weights @ unknowns)
        for amplitude, mode in zip(amplitudes, solved.modes, strict=True):
            background = background - np.float32(amplitude) * mode.background
            unknowns -= amplitude * mode.unknowns
        self._squares += self._square(Deviation(background, unknowns))
        self._draws += 1

    def on_fine_grid(self, smoothing: Array) -> Array:
        """Give the standard error in the data's unit; ``smoothing`` is `Solution.smoothing`."""
        scene, solved = self._scene, self._errors.solved
        # The given components come first, so only the first modes change them.
        sharp = sum(len(each) for each in self._errors.components)
        nodes = self._of_added_components()
        if scene.background_is_free:
            # Only the first frame sets the level: the others have a sky of their own.
            nodes += self._of_even_background() + 1 / scene.exposures[0].weight.sum()
            if self._draws:
                nodes = self._matched_to_draws(nodes + self._under_sources())
            nodes += sum(map(self._square, solved.modes[sharp:]))
        elif scene.held_background is None:
            level = np.array([mode.background[0, 0].real for mode in solved.modes[:sharp]])
            explained = np.sum((level / self._grid.size) ** 2)
            nodes += max(self._posterior.level_variance() - explained, 0)
        variance = rescale_map(nodes[self._grid.inside] + 1e-30, smoothing.shape) * scene.unit**2
        for mode in solved.modes[:sharp]:
            variance += self._changes.on_fine_grid(mode) ** 2
        if scene.background_is_free:
            variance += np.mean(finest_waves(scene, (63, 63)) ** 2) / smoothing
        return np.sqrt(variance)

    def _square(self, change: Deviation) -> Array:
        return self._grid.image(self._changes.on_nodes(change)) ** 2

    def _of_even_background(self) -> Array:
        """Sum ``1 / (w |s|**2 + lambda |1 - r|**2)``, with the ``w`` that each band feels."""
        grid, response = self._grid, self._response
        longest = max(grid.frame_shape)
        count = 2 + max(int(np.log(longest / 2 / grid.fwhm) / np.log(_BAND_RATIO)), 0)
        wavelength = 1 / np.maximum(grid.frequency, 1e-9)
        bands = np.log(wavelength / 2 / grid.fwhm) / np.log(_BAND_RATIO)
        bands = np.clip(np.rint(bands), 0, count - 1).astype(int)
        bins = bands * len(_LEVELS) + np.rint(_place_of(response.level)).astype(int)
        sizes = grid.multiplicity / (response.power + response.penalty.symbol) / grid.size
        sizes[0, 0] = 0  # the level is no local matter
        modes = np.bincount(bins.ravel(), sizes.ravel(), count * len(_LEVELS)).reshape(count, -1)
        tables = modes @ (
            1 / (expit(_LEVELS[:, None]) + np.exp(_LEVELS) * expit(-_LEVELS[:, None]))
        )
        weight, coverage = response.weight, self._scene.coverage
        variance, smoothing = np.zeros(grid.shape), self._scene.smoothing[grid.inside]
        for band, table in enumerate(tables):
            reach = _REACH * 2 * grid.fwhm * _BAND_RATIO**band
            # Beside an edge or a mask the background is extrapolated, which costs more than the
            # missing pixels' weight.
            felt = grid.blur(weight, reach)[grid.inside]
            felt *= grid.blur(coverage, reach)[grid.inside]
            felt = np.maximum(felt, 1e-9 * response.typical_weight)
            place = _place_of(np.log(smoothing / felt))
            below = place.astype(int)
            variance[grid.inside] += (table[below] + (place - below) * np.diff(table)[below]) / felt
        return variance

    def _under_sources(self) -> Array:
        """Add up what the background takes of each source's errors, as if it were alone."""
        scene, grid, response = self._scene, self._grid, self._response
        nodes, errors = grid.node_of(scene.sources.xy), self._errors
        precision = response.star_precision(scene.smoothing)[nodes] + 1e-30
        levels = _place_of(np.log(scene.smoothing[nodes] / response.weight[nodes])) * _STEP
        levels = np.rint(levels / _STAR_LEVEL_SPACING) * _STAR_LEVEL_SPACING + _LEVELS[0]
        # A prior, or frames in which a source is absent, may pin it down better than if alone.
        fitted = np.zeros((2, len(levels)))
        known = np.isfinite(errors.flux)
        fitted[0, known] = 0 if errors.solves_fluxes else errors.flux[known]
        fitted[1] = errors.mean_flux**2 * np.trace(errors.positions, axis1=1, axis2=2) / 2
        total = np.zeros(grid.frequency.shape, np.complex64)
        for level in np.unique(levels):
            here, taken = levels == level, expit(response.level - level)
            left = grid.multiplicity * (1 - taken) * response.power * np.abs(grid.resolution) ** 2
            steepness = 2 * np.pi**2 * np.sum(left * grid.frequency**2) / (left.sum() + 1e-30)
            mimic = (taken * grid.resolution * grid.sampling**2).astype(np.complex64)
            slopes = [(2j * np.pi * k).astype("c8") * mimic for k in (grid.kx, grid.ky[:, None])]
            value, by_x, by_y = grid.image(np.array([mimic, *slopes])) ** 2
            alone = np.outer([1, 1 / (steepness + 1e-30)], 1 / precision[here])
            variances = np.zeros((2, *grid.shape), np.float32)
            places = np.arange(2)[:, None], nodes[0][here], nodes[1][here]
            np.add.at(variances, places, np.minimum(alone, fitted[:, here]))
            shapes = grid.spectrum(np.array([value, by_x + by_y]))
            total += np.sum(shapes * grid.spectrum(variances), axis=0)
        return np.maximum(grid.image(total), 0)

    def _of_added_components(self) -> Array:
        """Give the variance of those that the search added, with ``h`` and the solved sums held."""
        posterior, variance = self._posterior, np.zeros(self._grid.shape)
        pairs = zip(self._scene.components, posterior.layout.of_component, strict=True)
        for component, own in ((each, own) for each, own in pairs if not each.given and len(own)):
            weights = sparse.vstack([self._errors.solved.weights, posterior.picking(own)], "csr")
            for step in posterior.held_root(weights)[-len(own) :, -len(own) :].T:
                variance += self._grid.image(np.tensordot(step, component.slopes, 1)) ** 2
        return variance

    def _matched_to_draws(self, variance: Array) -> Array:
        """Scale a map to the draws, on ever smaller scales, as far as their scatter allows."""
        grid, inside = self._grid, np.zeros(self._grid.shape)
        inside[grid.inside] = 1
        freedom = self._response.freedom(self._scene.smoothing)[0] * inside
        for width in 8 * grid.fwhm, 1.5 * grid.fwhm:
            ratio = inside * self._squares / self._draws / (variance + 1e-30)
            ratio = grid.blur(ratio, width) / (grid.blur(inside, width) + 1e-30)
            area = 4 * np.pi * (width * grid.sampling) ** 2
            noise = 2 / self._draws / (1 + area * grid.blur(freedom, width))
            variance = variance * (1 + (ratio - 1) * _DOUBT / (_DOUBT + noise))
        return variance


def _place_of(level: Array) -> Array:
    return np.clip((level - _LEVELS[0]) / _STEP, 0, len(_LEVELS) - 1.001)
