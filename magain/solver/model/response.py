"""How freely the background follows the data, place by place.

Where the weight ``w`` and lambda are locally even, the background takes the share
``tau = w |s|**2 / (w |s|**2 + lambda |1 - r|**2)`` of each spatial frequency. Sums of ``tau`` give
its degrees of freedom and what it leaves of a star, as functions of ``lambda / w`` alone.
"""

from functools import cached_property

import numpy as np
from scipy.special import expit

from magain.solver.model.scene import Band, Scene
from magain.solver.numerics.compiled import kernel
from magain.solver.problem import Array

_STEP = 0.25
_LEVELS = np.arange(-20, 60 + _STEP, _STEP)  # of log(lambda / w) and of log(|s|**2 / |1 - r|**2)
_TAKEN = expit(_LEVELS - _LEVELS[:, None])
_LEFT = _TAKEN.T
_OCCAM, _TAKEN_TWICE = -np.log(_LEFT), _TAKEN**2


class Response:
    """The response of one band's background, for the present weights, PSFs and penalty."""

    def __init__(self, scene: Scene, band: Band) -> None:
        self.grid = grid = scene.grid
        self._scene, self.band, self.penalty = scene, band, band.penalty
        shares = scene.weight[band.frames].sum(axis=(1, 2))
        self._on_nodes = scene.on_nodes(scene.weight, band.frames)
        #: Weight of the data per node, seen through the sharpest PSF squared.
        self.weight = self._felt(self._on_nodes) + 1e-12
        #: ``|s|**2``, averaged over the frames by their weight.
        self.power = np.tensordot(
            shares / shares.sum(), np.abs(scene.blur.transfer[band.frames]) ** 2, 1
        )
        self.typical_weight = shares.sum() / self.weight[grid.inside].size
        #: ``log(|s|**2 / |1 - r|**2)``: the ``log(lambda / w)`` at which each mode is half free.
        self.level = np.log((self.power + 1e-30) / (self.penalty.symbol + 1e-30))
        bins = np.clip((self.level - _LEVELS[0]) / _STEP, 0, len(_LEVELS) - 1)
        self._bins = bins.round().astype(int).ravel()

    def _felt(self, weight: Array) -> Array:
        return self.grid.blur(weight, 0.3 * self.grid.fwhm)

    def _modes(self, weights: Array | float) -> Array:
        each = np.broadcast_to(self.grid.multiplicity * weights, self.level.shape)
        return np.bincount(self._bins, each.ravel(), len(_LEVELS)) / self.grid.size

    @cached_property
    def _star_power(self) -> Array:
        return self.power * np.abs(self.grid.resolution) ** 2 * self.grid.sampling**4

    @cached_property
    def trusted(self) -> Array:
        """How little of what each node sees may be a wrong PSF's doing; zero off the frame."""
        scene, inside = self._scene, self.grid.inside
        noise = scene.noise.factor[:, None, None] * np.where(scene.weight, scene.noise.of_counts, 0)
        trusted = np.full(self.grid.shape, 1e-12)
        felt = self._felt(scene.on_nodes(scene.weight**2 * noise, self.band.frames))
        trusted[inside] += felt[inside] / self.weight[inside]
        return trusted

    def freedom(self, smoothing: Array) -> tuple[Array, Array]:
        """Map ``sum tau``, the degrees of freedom per node, and ``sum tau**2``."""
        modes, where = self._modes(1.0), np.log(smoothing / self.weight)
        return _look_up(_TAKEN @ modes, where), _look_up(_TAKEN_TWICE @ modes, where)

    def smoothing_for(self, freedom: Array) -> Array:
        """Invert `freedom`."""
        table = np.log(_TAKEN @ self._modes(1.0))
        return self.weight * np.exp(np.interp(-np.log(freedom), -table, _LEVELS))

    def occam(self, smoothing: Array) -> Array:
        """Map ``-sum log(1 - tau)``, what the background's freedom costs in the evidence."""
        modes = self._modes(self.grid.frequency > 0)
        return _look_up(_OCCAM @ modes, np.log(smoothing / self.weight))

    def star_precision(self, smoothing: Array | None = None) -> Array:
        """Map the inverse variance of a lone star's flux; without lambda, with ``h`` held."""
        modes = self._modes(self._star_power)
        if smoothing is None:
            return self.weight * modes.sum()
        return self.weight * _look_up(_LEFT @ modes, np.log(smoothing / self.weight))

    @cached_property
    def precision_with_wings(self) -> Array:
        """The same with ``h`` held, where a core may have far less weight than its wings."""
        grid = self.grid
        square = grid.image(np.sqrt(self._star_power)) ** 2
        seen = grid.image(grid.spectrum(square) * grid.spectrum(self._on_nodes))
        return np.maximum(seen, 1e-6 * seen.max())

    def visible(self, smoothing: Array, nodes: tuple[Array, Array], moment: int = 0) -> Array:
        """Give the share of a star's power, times frequency**moment, that the background leaves."""
        modes = self._modes(self._star_power * self.grid.frequency**moment)
        where = np.log(smoothing[nodes] / self.weight[nodes])
        return _look_up(_LEFT @ modes / modes.sum(), where)


@kernel
def _look_up(table: Array, levels: Array) -> Array:
    """Interpolate a table over `_LEVELS`."""
    out = levels.copy()
    flat = out.reshape(-1)
    for n in range(len(flat)):
        where = min(len(table) - 1.001, max(0.0, (flat[n] - _LEVELS[0]) / _STEP))
        below = int(where)
        flat[n] = table[below] + (where - below) * (table[below + 1] - table[below])
    return out
