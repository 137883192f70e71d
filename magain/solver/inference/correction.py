"""The derivatives of the model by the coefficients of the PSFs' corrections.

They are never stored: each is a B-spline under every bright star. The many faint stars are drawn
with the correction too, but have no say in it.
"""

import numpy as np

from magain.solver.model.parameters import LEVELS
from magain.solver.model.scene import Scene
from magain.solver.numerics.compiled import ZERO, kernel
from magain.solver.numerics.lattice import SIDE, add_lattice, add_products, gather_lattice
from magain.solver.numerics.stamps import Stamps, images_of
from magain.solver.problem import Array

_MOST_STARS = 32, 12, 5  # at each level
_LEAST_SHARE = 0.003  # of what all stars say of a level


class CorrectionColumns:
    """The columns for some knots, given as ``(frames, knots)`` indices that are -1 for the rest."""

    def __init__(self, scene: Scene, index: Array, root_weight: Array) -> None:
        exposures, sources = scene.exposures, scene.sources
        self.index, self._root_weight = index.reshape(-1, LEVELS, SIDE, SIDE).copy(), root_weight
        #: The frame and the level of each lattice that is placed under a star, and its place.
        self.levels, self.places = np.empty((0, 2), np.int64), np.empty((0, 4))
        if not (wanted := np.argwhere(np.any(self.index >= 0, axis=(2, 3)))).size:
            return
        pixels, optics = exposures.to_pixels(sources.xy), exposures.psfs.optics
        fluxes = sources.fluxes * ~sources.is_galaxy[:, None] * optics.amplitudes[:, 0]
        private = (scene.noise.core * scene.noise.pixels_per_speckle**0.5) ** 2 + sources.misfit[
            :, None
        ]
        noise = scene.noise.sky / exposures.psfs.peak**2
        levels, places = [], []
        for f, level in wanted:
            # A star's wings are fainter, so it takes a brighter one to reach its private error.
            merit = fluxes[:, f] ** 2 / (noise[f] * 1e3**level + private[:, f] * fluxes[:, f] ** 2)
            best = np.argsort(-merit, kind="stable")[: _MOST_STARS[level]]
            # Only the others tie the flux of a saturated star to its wings.
            best = best[merit[best] > _LEAST_SHARE * (merit.sum() - merit.max(initial=0))]
            levels.append(np.tile([f, level], (len(best), 1)))
            places.append(
                np.c_[
                    pixels[f, best],
                    np.full(len(best), exposures.psfs.spacings[f, level]),
                    fluxes[best, f],
                ]
            )
        self.levels, self.places = np.concatenate(levels), np.concatenate(places)

    def gather(self, images: Array, total: Array, power: int = 1) -> None:
        """Add the products of the whitened columns, or of their squares, with a stack of images."""
        if len(self.places):
            weighted = images * (self._root_weight if power == 1 else self._root_weight**power)
            _gather(self.levels, self.places, self.index, weighted, power, total[None])

    def subtract(self, values: Array, images: Array) -> None:
        """Subtract the whitened columns times their ``values``, whose last is a zero."""
        if len(self.places):
            drawn = np.zeros(images.shape, np.float32)
            _draw(self.levels, self.places, values[self.index], drawn)
            drawn *= self._root_weight
            images -= drawn

    def products(self, f: int, stamps: Stamps) -> tuple[Array, Array, Array, Array]:
        """Give one frame's unknowns and their products, then the stamps' and those with them."""
        used, mine = self.index[f] >= 0, self.levels[:, 0] == f
        local = np.where(used, np.cumsum(used).reshape(used.shape) - 1, -1)
        chosen = np.flatnonzero(stamps.windows[:, 0] == f)
        own, cross = np.zeros((used.sum(),) * 2), np.zeros((len(chosen), 3, used.sum()))
        _products(
            self.levels[mine, 1],
            self.places[mine],
            local,
            self._root_weight[f],
            stamps,
            chosen,
            own,
            cross,
        )
        touched = cross.any(axis=(1, 2))
        return (
            self.index[f][used],
            own + own.T,
            stamps.unknowns[chosen[touched]].ravel(),
            cross[touched].reshape(-1, len(own)),
        )


@kernel
def _gather(
    levels: Array, places: Array, index: Array, images: Array, power: int, total: Array
) -> None:
    for n in range(len(levels)):
        f, level = levels[n]
        gather_lattice(images[f : f + 1], ZERO, ZERO, places[n], power, index[f, level], total)


@kernel
def _draw(levels: Array, places: Array, coefficients: Array, images: Array) -> None:
    for n in range(len(levels)):
        f, level = levels[n]
        add_lattice(coefficients[f, level], places[n], ZERO, ZERO, images[f : f + 1])


@kernel
def _products(
    levels: Array, places: Array, index: Array, root_weight: Array, stamps: Stamps, chosen: Array,
    own: Array, cross: Array,
) -> None:  # fmt: skip
    for p in range(len(levels)):
        for q in range(p, len(levels)):
            place = places[q].copy()
            if p == q:  # its mirror image is added too
                place[3] /= 2
            add_products(root_weight, places[p], place, index[levels[p]], index[levels[q]], own)
    for n, stamp in enumerate(chosen):
        _, left, bottom, width, height = stamps.windows[stamp]
        images = images_of(stamps, stamp).copy()
        for plane in range(3):
            for i in range(height):
                line, weights = images[plane, i], root_weight[bottom + i, left:]
                for j in range(width):
                    line[j] *= weights[j]
        for p in range(len(levels)):
            x, y, reach = places[p, 0] - left, places[p, 1] - bottom, SIDE / 2 * places[p, 2]
            if -reach < x < width + reach and -reach < y < height + reach:
                gather_lattice(
                    images, left, bottom, places[p], ZERO + 1, index[levels[p]], cross[n]
                )
