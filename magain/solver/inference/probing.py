"""What the freedom of ``h`` adds to the errors of the sources.

It is solved for, many sources at a time: those far apart do not feel each other. Where it adds
little, a local estimate is enough.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from magain.solver.inference.posterior import Deviation, Posterior
from magain.solver.model import parameters as own
from magain.solver.problem import Array

PRECISION = 0.05  # of an error, relative to itself
MOST_EXACT = 12  # so few sources are all solved for, and their covariance is given for every pair
_TOLERANCE = 0.05  # of a variance: what conjugate gradients may leave
_APART, _GALAXY_RADII = 3.5, 4.0  # between sources that are solved for together: in FWHM, and more
_LEADING = 0.08  # of what all stars say of the PSF
_TRUSTED = 0.6  # the share of a local estimate that is surely right
_DOUBT = 0.07  # of a variance: an estimate that may be off by more is not used


class Quantity(NamedTuple):
    """Something that each source has: its flux, or the two axes of its position."""

    #: Gives the weighted sum of one axis over some sources.
    sum_of: Callable[[Array, Array, int], Array]
    #: Picks ``(sources, axes)`` from a vector of unknowns.
    values_in: Callable[[Array], Array]
    #: ``(sources, axes)``: the variance with ``h`` held, and the precision with all else held.
    held: Array
    alone: Array
    #: The power of the frequency by which it weighs a star's spectrum.
    moment: int


class Probe:
    """Solves for the sources of one band.

    Attributes
    ----------
    under_sources : ndarray
        The variance of ``h`` that goes with the sources' own.
    pairs : list
        If asked for, two arrays for each solve: the member of its group nearest to each source,
        and what is added to the covariance of the two.
    """

    def __init__(self, posterior: Posterior, band: int) -> None:
        self._posterior, self._scene, self._band = posterior, posterior.scene, band
        self.under_sources = np.zeros(self._scene.grid.shape)
        self.pairs: list[tuple[Array, Array]] = []

    def added(self, quantity: Quantity, wanted: Array, keeps_pairs: bool = False) -> Array:
        """Give what is added to each source's covariance, to `PRECISION` where it is ``wanted``."""
        axes, (estimate, is_doubtful) = quantity.held.shape[1], self._estimate(quantity)
        is_few = np.sum(wanted & ~self._scene.sources.is_galaxy) <= MOST_EXACT
        rows = np.flatnonzero(wanted & (is_doubtful | is_few | keeps_pairs))
        is_exact = keeps_pairs and is_few
        # The PSF and the galaxies tie stars together from afar, which only numbers dilute.
        is_tied = (self._leading() | is_few) & ~self._scene.sources.is_galaxy
        alone = is_exact | is_tied & (is_doubtful | (quantity.moment == 0))
        added = estimate[:, :, None] * np.eye(axes)
        for group in self._groups(rows, alone, _APART * (1 + keeps_pairs)):
            tolerance = 1e-4 if is_exact else _TOLERANCE * len(group) ** 0.5
            signs = np.random.default_rng(group).choice([-1.0, 1.0], len(group))
            for axis, weights in enumerate(signs / np.sqrt(quantity.held + estimate)[group].T):
                total = quantity.sum_of(group, weights, axis)
                change = self._posterior.followed(total, tolerance)[1]
                values = quantity.values_in(change.unknowns)
                added[group, axis] = values[group] / weights[:, None]
                variance = quantity.held[group, axis] + added[group, axis, axis].clip(0)
                self._note_background(change, group, weights**2 * variance)
                if keeps_pairs:
                    near = self._nearest(group, self._scene.sources.xy)
                    self.pairs.append((group[near], values[:, axis] / weights[near]))
                self._scene.meter.tick()
        errors = np.sqrt(added.diagonal(axis1=1, axis2=2).clip(0))
        most = errors[:, :, None] * errors[:, None]
        return np.where(np.eye(axes), most, np.clip((added + added.mT) / 2, -most, most))

    def _estimate(self, quantity: Quantity) -> tuple[Array, Array]:
        """Give what is added for a star among even weights, and whether that may be far off."""
        scene, response = self._scene, self._posterior.responses[self._band]
        sources, smoothing = scene.sources, response.band.smoothing
        nodes = scene.grid.node_of(sources.xy)
        # A core of little weight leaves it to the wings, which the background mimics more easily.
        looser = smoothing * np.minimum(response.weight / response.typical_weight, 1)
        usual, most = (
            1 / np.maximum(response.visible(each, nodes, quantity.moment), 1e-6)[:, None] - 1
            for each in (smoothing, looser)
        )
        # Below 1, a prior pins the source down. Above, so do details finer than a star, of which
        # the background may take anything up to its usual share.
        blend = quantity.held * quantity.alone + 1e-30
        share = usual * np.minimum(blend, 1 / blend)
        doubt = np.max(most * np.minimum(blend, 1) - _TRUSTED * share, axis=1)
        on_galaxy = KDTree(sources.xy[sources.is_galaxy]).query(sources.xy)[0] < 2 * scene.grid.fwhm
        is_doubtful = (doubt > _DOUBT) | on_galaxy | (not scene.settings.background_is_free)
        return share * quantity.held, is_doubtful

    def _leading(self) -> Array:
        """Tell which stars a PSF rests on."""
        scene, sources, stars = self._scene, self._scene.sources, ~self._scene.sources.is_galaxy
        is_free = scene.exposures.widths[:, own.STRETCH[0] :].any(axis=1)
        merit = (sources.fluxes**2 * scene.exposures.at(scene.weight, sources.xy)) @ is_free * stars
        return merit > _LEADING * merit.sum()

    def _groups(self, rows: Array, alone: Array, distance: float) -> list[Array]:
        """Part sources into few groups, whose members are ``distance`` FWHM apart."""
        sources = self._scene.sources
        apart = np.where(alone, 1e9, distance * max(self._scene.grid.fwhm, 2))
        apart += _GALAXY_RADII * np.exp(sources.shape[:, 0]) * sources.is_galaxy
        groups, xy = np.full(len(rows), -1), sources.xy[rows]
        neighbours = KDTree(xy).query_ball_point(xy, apart[rows])
        for k in np.argsort(apart[rows], kind="stable"):
            groups[k] = min(set(range(len(neighbours[k]))) - set(groups[neighbours[k]].tolist()))
        return [rows[groups == each] for each in range(groups.max(initial=-1) + 1)]

    def _nearest(self, group: Array, xy: Array) -> Array:
        return np.asarray(KDTree(self._scene.sources.xy[group]).query(xy)[1])

    def _note_background(self, change: Deviation, group: Array, variances: Array) -> None:
        """Add the variance of ``h`` that goes with each member's weighted value."""
        grid = self._scene.grid
        step = max(int(grid.fwhm * grid.sampling), 4)
        x, y = np.meshgrid(*(each[::step] for each in grid.coordinates))
        around = variances[self._nearest(group, np.stack([x, y], axis=-1))]
        around = around.repeat(step, 0).repeat(step, 1)[: grid.shape[0], : grid.shape[1]]
        self.under_sources += grid.image(change.background[self._band]) ** 2 / around
