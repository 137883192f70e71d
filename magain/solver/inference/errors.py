"""Errors of the sources, with the background and the PSF free.

With ``h`` held they come from the factor. What its freedom adds is solved for, many sources at a
time: those far apart do not feel each other. Where it adds little, a local estimate is enough.
"""

from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from magain.solver.inference.posterior import Posterior
from magain.solver.model import parameters as own
from magain.solver.problem import Array

MOST_EXACT = 12  # sources whose covariance is given for every pair
_APART = 5.0  # in FWHM: sources that are solved for together
_PRECISION = 0.05  # of an error, relative to itself
_SMALL_SHARE = 0.15  # of a variance: an estimate that is half wrong still keeps that precision
_MOST_MEANS = 100  # variable sources; for more, the covariance between frames is left out
_UNCONSTRAINED = 1e28  # a variance that only the damping keeps finite


class Errors:
    """Variances in the solver's unit, for one band.

    Attributes
    ----------
    shares : ndarray
        Each frame's share in a source's mean flux.
    common_mode : ndarray
        The sum by which all fluxes change alike with the PSF. The other errors leave it out.
    under_sources : ndarray
        The variance of ``h`` that goes with the sources' own.
    """

    def __init__(self, posterior: Posterior, band: int, listed: Array) -> None:
        self._posterior, self._layout, self._scene = posterior, posterior.layout, posterior.scene
        self._band, self._listed, self._response = band, listed, posterior.responses[band]
        sources, exposures, normal = (
            self._scene.sources,
            self._scene.exposures,
            posterior.jacobian.normal,
        )
        self._epochs = normal.inverse_entries(self._layout.of_flux, self._layout.of_flux)
        # A frame that does not show a source has no say in its mean.
        is_real = np.array([not each.is_stand_in for each in exposures.frames]) & (
            exposures.band == band
        )
        self.seen = sources.present & (self._epochs < _UNCONSTRAINED) & is_real
        self._known = np.asarray(self.seen.any(axis=1))
        # Nor has one that shows only its wings.
        best = np.where(self.seen, self._epochs, np.inf).min(axis=1, keepdims=True, initial=np.inf)
        counted = self.seen & (self._epochs <= 1e3 * best)
        self.shares = counted / np.maximum(counted.sum(axis=1, keepdims=True), 1)
        self.mean_flux = np.sum(self.shares * sources.fluxes, axis=1)
        self.common_mode = self._common_mode()
        self._with_mode = normal.solve(self.common_mode)
        self._carried = self.mean_flux * ~sources.is_galaxy
        self.under_sources = np.zeros(self._scene.grid.shape)
        self._pairs: list[tuple[Array, Array, Array]] = []

    def _common_mode(self) -> Array:
        """At fixed data, fluxes fall by as much as the PSF's parameters brighten the stars' cores."""
        exposures, jacobian = self._scene.exposures, self._posterior.jacobian
        sets_scale = (exposures.band == self._band) & (exposures.widths[:, own.SCALE[0]] == 0)
        stars = jacobian.whitened(exposures.points * sets_scale[:, None, None])
        unknowns = self._layout.of_frame[sets_scale][:, np.r_[own.SCALE, own.STRETCH, own.WINGS]]
        unknowns = unknowns[unknowns >= 0]
        return -self._posterior.picking(unknowns, jacobian.transposed(stars)[unknowns]) / (
            np.sum(stars**2, dtype=float) + 1e-30
        )

    def _flux_sum(self, rows: Array, weights: Array) -> Array:
        means = self._posterior.picking(
            self._layout.of_flux[rows], weights[:, None] * self.shares[rows]
        )
        return means - weights @ self._carried[rows] * self.common_mode

    def _fluxes_in(self, column: Array) -> Array:
        return np.sum(self.shares * column[self._layout.of_flux], axis=1) - self._carried * (
            self.common_mode @ column
        )

    def _without_mode(self, one: Array, two: Array) -> Array:
        """Give what leaving out the common mode adds to the held covariance of pairs of fluxes."""
        with_mode, flux = self._fluxes_in(self._with_mode), self._carried
        return (
            -flux[one] * with_mode[two]
            - flux[two] * with_mode[one]
            - flux[one] * flux[two] * (self.common_mode @ self._with_mode)
        )

    def _held_between(self, one: Array, two: Array) -> Array:
        normal, variable = self._posterior.jacobian.normal, self._scene.sources.variable
        first, values = self._layout.of_flux[:, self._response.band.frames[0]], np.empty(len(one))
        constant = ~(variable[one] | variable[two])
        values[constant] = normal.inverse_entries(first[one[constant]], first[two[constant]])
        if (
            not self._scene.settings.covariance and variable.sum() > _MOST_MEANS
        ):  # only the diagonal
            values = np.where(constant, values, np.sum(self.shares**2 * self._epochs, axis=1))
            return values + self._without_mode(one, two)
        values = np.where(constant, values, 0) + self._without_mode(one, two)
        # A source's position ties its epochs together, beyond what the factor's rows reach.
        one, two = np.where(variable[one], [one, two], [two, one])
        for source in np.flatnonzero(variable):
            column = self._fluxes_in(normal.solve(self._flux_sum(np.array([source]), np.ones(1))))
            values[one == source] = column[two[one == source]]
        return values

    def _added(
        self, held: Array, alone: Array, moment: int, sum_of, values_in, is_wanted: Array
    ) -> Array:
        """Give what a free ``h`` adds to a variance of each source, whose precision is ``alone``."""
        scene, response, sources = self._scene, self._response, self._scene.sources
        nodes, smoothing = scene.grid.node_of(sources.xy), response.band.smoothing
        added = (1 / np.maximum(response.visible(smoothing, nodes, moment), 1e-6) - 1) / (
            alone + 1e-30
        )
        # A core of little weight leaves it to the wings, which the background mimics more easily.
        ratio = np.minimum(response.weight / response.typical_weight, 1)
        most = (1 / np.maximum(response.visible(smoothing * ratio, nodes, moment), 1e-6) - 1) / (
            alone + 1e-30
        )
        is_wanted = is_wanted & self._known & scene.settings.source_errors
        keeps_pairs = scene.settings.covariance and not moment
        rows = np.flatnonzero(
            is_wanted
            & (
                (most > _SMALL_SHARE * held)
                | sources.is_galaxy
                | keeps_pairs
                | (not scene.settings.background_is_free)
            )
        )
        apart = (
            np.inf
            if keeps_pairs and self._listed.sum() <= MOST_EXACT
            else _APART * (1 + keeps_pairs) * scene.grid.fwhm
        )
        signs = np.random.default_rng(moment).choice([-1.0, 1.0], len(sources))
        for group in _far_apart(sources.xy[rows], apart):
            group, weights = rows[group], signs[rows[group]] / np.sqrt(held[rows[group]])
            tolerance = (1e-4 if np.isinf(apart) else _PRECISION / 3) * len(group) ** 0.5
            held_column, change = self._posterior.followed(sum_of(group, weights), tolerance)
            scene.meter.tick()
            column = values_in(change.unknowns)
            added[group] = np.maximum(
                column[group] / weights, 0.3 * added[group] * np.isfinite(apart)
            )
            widening = (
                np.mean(1 + added[group] / held[group])
                if len(group) == 1
                else self._around(group, 1 + added[group] / held[group])
            )
            self.under_sources += scene.grid.image(change.background[self._band]) ** 2 / widening
            if keeps_pairs:
                nearest = KDTree(sources.xy[group]).query(sources.xy)[1]
                whole = column + values_in(held_column) * np.isinf(apart)
                self._pairs.append(
                    (group[nearest], np.arange(len(sources)), whole / weights[nearest])
                )
        return added

    def _around(self, rows: Array, values: Array) -> Array:
        """Give each node the value of the nearest of some sources."""
        x, y = np.meshgrid(*(each[::2] for each in self._scene.grid.coordinates))
        nearest = KDTree(self._scene.sources.xy[rows]).query(np.stack([x, y], axis=-1))[1]
        return values[nearest].repeat(2, axis=0).repeat(2, axis=1)

    @cached_property
    def flux(self) -> Array:
        """The variance of each source's mean flux."""
        sources, rows = self._scene.sources, np.arange(len(self._known))
        held = np.maximum(self._held_between(rows, rows), 1e-30)
        alone = self._posterior.jacobian.normal.diagonal[self._layout.of_flux] * self.seen
        alone = np.where(sources.variable, alone.sum(axis=1), alone.max(axis=1, initial=0))
        # What a prior, or frames without the source, pin down is not the background's to take.
        alone = alone * np.maximum(1 / (held * alone + 1e-30), 1) ** 2
        added = self._added(
            held, alone, 0, self._flux_sum, self._fluxes_in, self._listed | sources.is_galaxy
        )
        return np.where(self._known, held + added, np.inf)

    @cached_property
    def common(self) -> Array:
        """What a variable source's epochs share."""
        own = np.sum(self.shares**2 * np.where(self.seen, self.epochs, 0), axis=1)
        return np.where(self._scene.sources.variable, np.maximum(self.flux - own, 0), 0)

    @cached_property
    def epochs(self) -> Array:
        """The variance of each epoch's flux, without `common`."""
        sources, unknowns, mode = self._scene.sources, self._layout.of_flux, self.common_mode
        held = self._epochs - sources.fluxes * (
            2 * self._with_mode[unknowns] - sources.fluxes * (mode @ self._with_mode)
        )
        squares, count = np.zeros(held.shape), 0
        wanted = (
            self.seen
            & (sources.variable & self._listed)[:, None]
            & self._scene.settings.source_errors
        )
        for draw, _ in self._posterior.draws(int(wanted.any() / (2 * _PRECISION**2))):
            changes = draw.unknowns[unknowns] - sources.fluxes * (mode @ draw.unknowns)
            squares, count = (
                squares + (changes - np.sum(self.shares * changes, axis=1, keepdims=True)) ** 2,
                count + 1,
            )
            share = np.quantile((squares / (count * held + squares))[wanted], 0.9)
            if count >= 3 and share < _PRECISION * np.sqrt(2 * count):
                break
        own = np.where(self.seen, held + squares / max(count, 1), np.inf)
        return np.where(
            sources.present, np.where(sources.variable[:, None], own, self.flux[:, None]), 0
        )

    @cached_property
    def positions(self) -> Array:
        """The covariance of each position, with that of the offset if it moves the source."""
        layout, sources, posterior = self._layout, self._scene.sources, self._posterior
        # A position is its own unknown plus, for an anchored source, the offset.
        sums = np.tile(np.eye(2, 2 + len(layout.of_offset)), (len(sources), 1, 1))
        sums[sources.anchored, :, 2:] = np.eye(2, len(layout.of_offset))
        unknowns = np.c_[layout.of_xy, np.tile(layout.of_offset, (len(sources), 1))]
        covariance = sums @ posterior.jacobian.held_covariance(unknowns) @ sums.mT
        for axis in 0, 1:
            held, alone = (
                covariance[:, axis, axis].copy(),
                posterior.jacobian.normal.diagonal[layout.of_xy[:, axis]],
            )
            covariance[:, axis, axis] += self._added(
                held,
                alone * np.maximum(1 / (held * alone + 1e-30), 1) ** 2,
                2,
                lambda rows, weights, axis=axis: posterior.picking(
                    unknowns[rows], weights[:, None] * sums[rows, axis]
                ),
                lambda column, axis=axis: np.sum(sums[:, axis] * column[unknowns], axis=1),
                self._listed,
            )
        return covariance

    def flux_covariance(self) -> tuple[Array, Array, Array]:
        """List rows, columns and covariances of the mean fluxes: of neighbours, or of all few."""
        variance, count, windows = self.flux, len(self._known), self._posterior.jacobian.windows
        is_exact, rows = (
            self._listed.sum() <= MOST_EXACT,
            np.flatnonzero(self._listed & self._known),
        )
        reach = (
            np.inf
            if is_exact
            else 0.9
            * np.min(
                np.median(windows[:, rows, 2:].max(axis=2), axis=1) / self._scene.exposures.zoom
            )
        )
        one, two = rows[
            KDTree(self._scene.sources.xy[rows])
            .query_pairs(min(reach, 1e9), np.inf, output_type="ndarray")
            .T
        ]
        if not is_exact:
            first, stop = windows[..., :2], windows[..., :2] + windows[..., 2:]
            overlap = np.all(
                (first[:, one] < stop[:, two]) & (first[:, two] < stop[:, one]), axis=2
            ).any(axis=0)
            one, two = one[overlap], two[overlap]
        values = np.zeros(len(one)) if is_exact else self._held_between(one, two)
        for near, _, column in self._pairs:
            values += (column[two] * (near[two] == one) + column[one] * (near[one] == two)) / 2
        listed = np.flatnonzero(self._listed)
        return (
            np.r_[listed, one, two],
            np.r_[listed, two, one],
            np.r_[variance[listed], values, values],
        )


def _far_apart(xy: Array, distance: float) -> list[Array]:
    """Part places into few groups, in each of which no two are within a distance."""
    groups = np.full(len(xy), -1)
    for k, near in enumerate(KDTree(xy).query_ball_point(xy, min(distance, 1e9))):
        groups[k] = min(set(range(len(near))) - set(groups[near].tolist()))
    return [np.flatnonzero(groups == each) for each in range(groups.max(initial=-1) + 1)]
