"""Errors of the sources: those with ``h`` held, from the factor, plus what its freedom adds."""

from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from magain.solver.inference.posterior import Posterior
from magain.solver.inference.probing import MOST_EXACT, PRECISION, Probe, Quantity
from magain.solver.model import parameters as own
from magain.solver.problem import Array

_MOST_MEANS = 100  # variable sources; for more, the covariance between frames is left out
_UNCONSTRAINED = 1e28  # a variance that only the damping keeps finite


class Errors:
    """Variances in the solver's unit, for one band.

    Attributes
    ----------
    seen, shares : ndarray
        Whether each frame shows a source, and its share in the source's mean flux.
    common_mode : ndarray
        The sum by which all fluxes change alike with the PSF. The other errors leave it out.
    """

    def __init__(self, posterior: Posterior, band: int, listed: Array) -> None:
        self._posterior, self._layout, self._scene = posterior, posterior.layout, posterior.scene
        self._band, self._listed, self._normal = band, listed, posterior.jacobian.normal
        self.probe, scene = Probe(posterior, band), posterior.scene
        self._epochs = self._normal.inverse_entries(self._layout.of_flux, self._layout.of_flux)
        is_real = [each.band == band and not each.is_stand_in for each in scene.exposures.frames]
        self.seen = scene.sources.present & (self._epochs < _UNCONSTRAINED) & np.array(is_real)
        self._known = np.asarray(self.seen.any(axis=1))
        self._solvable = self._known & scene.settings.source_errors
        self._solvable &= scene.held_background is None
        # A frame that shows only a source's wings has no say in its mean.
        best = np.where(self.seen, self._epochs, np.inf).min(axis=1, keepdims=True, initial=np.inf)
        counted = self.seen & (self._epochs <= 1e3 * best)
        self.shares = counted / np.maximum(counted.sum(axis=1, keepdims=True), 1)
        self.mean_flux = np.sum(self.shares * scene.sources.fluxes, axis=1)
        self.common_mode = self._common_mode()
        self._with_mode = self._normal.solve(self.common_mode)
        self._carried = self.mean_flux * ~scene.sources.is_galaxy

    def _common_mode(self) -> Array:
        """At fixed data, fluxes fall by as much as the PSF's parameters brighten the stars."""
        exposures, jacobian = self._scene.exposures, self._posterior.jacobian
        sets_scale = (exposures.band == self._band) & (exposures.widths[:, own.SCALE[0]] == 0)
        stars = jacobian.whitened(exposures.points * sets_scale[:, None, None])
        unknowns = self._layout.of_frame[sets_scale][
            :, np.r_[own.SCALE, own.STRETCH[0] : own.COUNT]
        ]
        unknowns = unknowns[unknowns >= 0]
        brighter = jacobian.transposed(stars)[unknowns] / (np.sum(stars**2, dtype=float) + 1e-30)
        return self._posterior.picking(unknowns, -brighter)

    def _flux_sum(self, rows: Array, weights: Array, axis: int = 0) -> Array:
        shares = weights[:, None] * self.shares[rows]
        means = self._posterior.picking(self._layout.of_flux[rows], shares)
        return means - weights @ self._carried[rows] * self.common_mode

    def _fluxes_in(self, column: Array) -> Array:
        means = np.sum(self.shares * column[self._layout.of_flux], axis=1)
        return (means - self._carried * (self.common_mode @ column))[:, None]

    def _held_between(self, one: Array, two: Array) -> Array:
        """Give the covariance of pairs of mean fluxes, with ``h`` held."""
        variable, flux = self._scene.sources.variable, self._carried
        first = self._layout.of_flux[:, self._scene.exposures.leads[self._band]]
        constant = ~(variable[one] | variable[two])
        values = np.sum(self.shares**2 * self._epochs, axis=1)[one] * (one == two)
        values[constant] = self._normal.inverse_entries(first[one[constant]], first[two[constant]])
        with_mode = self._fluxes_in(self._with_mode)[:, 0]
        values -= flux[one] * with_mode[two] + flux[two] * with_mode[one]
        values -= flux[one] * flux[two] * (self.common_mode @ self._with_mode)
        if self._scene.settings.covariance or variable.sum() <= _MOST_MEANS:
            # A source's position ties its epochs together, beyond what the factor's rows reach.
            one, two = np.where(variable[one], [one, two], [two, one])
            for source in np.flatnonzero(variable):
                column = self._normal.solve(self._flux_sum(np.array([source]), np.ones(1)))
                values[one == source] = self._fluxes_in(column)[two[one == source], 0]
        return values

    @cached_property
    def flux(self) -> Array:
        """The variance of each source's mean flux."""
        sources, rows = self._scene.sources, np.arange(len(self._known))
        held = np.maximum(self._held_between(rows, rows), 1e-30)
        alone = self._normal.diagonal[self._layout.of_flux] * self.seen
        alone = np.where(sources.variable, alone.sum(axis=1), alone.max(axis=1, initial=0))
        quantity = Quantity(self._flux_sum, self._fluxes_in, held[:, None], alone[:, None], 0)
        wanted = self._solvable & (self._listed | sources.is_galaxy)
        added = self.probe.added(quantity, wanted, self._scene.settings.covariance)
        return np.where(self._known, held + added[:, 0, 0] + sources.dispute[:, self._band], np.inf)

    @cached_property
    def common(self) -> Array:
        """What a variable source's epochs share."""
        own = np.sum(self.shares**2 * np.where(self.seen, self.epochs, 0), axis=1)
        return np.where(self._scene.sources.variable, np.maximum(self.flux - own, 0), 0)

    @cached_property
    def epochs(self) -> Array:
        """The variance of each epoch's flux, without `common`."""
        sources, unknowns, mode = self._scene.sources, self._layout.of_flux, self.common_mode
        with_mode = 2 * self._with_mode[unknowns] - sources.fluxes * (mode @ self._with_mode)
        held = self._epochs - sources.fluxes * with_mode
        wanted = self.seen & (sources.variable & self._listed & self._solvable)[:, None]
        squares, count = np.zeros(held.shape), 0
        for draw, _ in self._posterior.draws(int(wanted.any() / (2 * PRECISION**2))):
            changes = draw.unknowns[unknowns] - sources.fluxes * (mode @ draw.unknowns)
            squares += (changes - np.sum(self.shares * changes, axis=1, keepdims=True)) ** 2
            count += 1
            share = np.quantile((squares / (count * held + squares))[wanted], 0.9)
            if count >= 3 and share < PRECISION * np.sqrt(2 * count):
                break
        own = np.where(self.seen, held + squares / max(count, 1), np.inf)
        variances = np.where(sources.variable[:, None], own, self.flux[:, None])
        return np.where(sources.present, variances, 0)

    @cached_property
    def positions(self) -> Array:
        """The covariance of each position, with that of the offset if it moves the source."""
        layout, sources, posterior = self._layout, self._scene.sources, self._posterior
        # A position is its own unknown plus, for an anchored source, the offset.
        sums = np.tile(np.eye(2, 2 + len(layout.of_offset)), (len(sources), 1, 1))
        sums[sources.anchored, :, 2:] = np.eye(2, len(layout.of_offset))
        unknowns = np.c_[layout.of_xy, np.tile(layout.of_offset, (len(sources), 1))]
        held = sums @ posterior.jacobian.held_covariance(unknowns) @ sums.mT

        def sum_of(rows: Array, weights: Array, axis: int) -> Array:
            return posterior.picking(unknowns[rows], weights[:, None] * sums[rows, axis])

        def values_in(column: Array) -> Array:
            return np.sum(sums * column[unknowns][:, None], axis=2)

        alone = self._normal.diagonal[layout.of_xy]
        quantity = Quantity(sum_of, values_in, held.diagonal(axis1=1, axis2=2), alone, 2)
        return held + self.probe.added(quantity, self._solvable & self._listed)

    def flux_covariance(self) -> tuple[Array, Array, Array]:
        """List rows, columns and covariances of the mean fluxes: of neighbours, or of all few."""
        variance, rows = self.flux, np.flatnonzero(self._listed & self._known)
        if len(rows) <= MOST_EXACT:
            one, two = rows[np.array(np.triu_indices(len(rows), 1))]
            sums = (self._flux_sum(row, np.ones(1)) for row in rows[:, None])
            held = np.array([self._fluxes_in(self._normal.solve(each)) for each in sums])
            values = held[np.searchsorted(rows, one), two, 0] if len(one) else np.zeros(0)
        else:
            one, two = self._neighbours(rows)
            values = self._held_between(one, two)
        for near, added in self.probe.pairs:
            values += (added[two] * (near[two] == one) + added[one] * (near[one] == two)) / 2
        listed = np.flatnonzero(self._listed)
        values = np.r_[variance[listed], values, values]
        return np.r_[listed, one, two], np.r_[listed, two, one], values

    def _neighbours(self, rows: Array) -> tuple[Array, Array]:
        """List the pairs whose windows overlap, since the factor has their covariance."""
        windows, tree = self._posterior.jacobian.windows, KDTree(self._scene.sources.xy[rows])
        sides = np.median(windows[:, rows, 2:].max(axis=2), axis=1) / self._scene.exposures.zoom
        one, two = rows[tree.query_pairs(0.9 * sides.min(), np.inf, output_type="ndarray").T]
        first, stop = windows[..., :2], windows[..., :2] + windows[..., 2:]
        overlap = np.all((first[:, one] < stop[:, two]) & (first[:, two] < stop[:, one]), axis=2)
        return one[overlap.any(axis=0)], two[overlap.any(axis=0)]
