"""Errors of the sources, the components and the offset, with the background free."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from magain.solver.inference.posterior import Draw, Posterior, Solved
from magain.solver.problem import Array

_MOST_EXACT = 12  # sources; beyond that, a solve for each unknown costs more than the draws
_DRAWS = 12
_COVARIANCE_DRAWS = 200
_MOST_MEANS = 100  # variable sources; for more, the covariance between frames is left out
_UNCONSTRAINED = 1e28  # a variance that only the damping keeps finite


class Errors:
    """Variances in the solver's unit, named as in `Solution`.

    To those with the background held comes what its freedom adds: exactly for few sources, and
    from random draws for many.

    Attributes
    ----------
    shares : ndarray
        Each frame's share in a source's mean flux.
    solved : Solved
        The given components' parameters, then the offset, then any fluxes and positions.
    solves_fluxes, solves_positions : bool
        Whether those are among them.
    """

    def __init__(self, posterior: Posterior) -> None:
        self._posterior, self._layout = posterior, posterior.layout
        self._sources, self._settings = posterior.scene.sources, posterior.scene.settings
        layout, sources = self._layout, self._sources
        self._epochs = posterior.jacobian.held_covariance(layout.of_flux[..., None])[..., 0, 0]
        # A frame that does not show a source has no say in its mean.
        is_real = np.array([not each.frame.is_stand_in for each in posterior.scene.exposures])
        self.seen = sources.present & (self._epochs < _UNCONSTRAINED) & is_real
        self._known = np.asarray(self.seen.any(axis=1))
        # Nor has one that shows only its wings.
        best = np.where(self.seen, self._epochs, np.inf).min(axis=1, keepdims=True, initial=np.inf)
        counted = self.seen & (self._epochs <= 1e3 * best)
        self.shares = counted / np.maximum(counted.sum(axis=1, keepdims=True), 1)
        self._means = posterior.picking(layout.of_flux, self.shares)

        self.solves_fluxes = self._settings.source_errors and len(sources) <= _MOST_EXACT
        # Light curves need draws anyway, and over many frames or ridges each solve is dear.
        self.solves_positions = self.solves_fluxes and not (
            sources.variable.any() or posterior.scene.penalty.stiffness
        )
        pairs = zip(posterior.scene.components, layout.of_component, strict=True)
        self._of_given = [own for component, own in pairs if component.given]
        weights = [posterior.picking(np.concatenate([*self._of_given, layout.of_offset]))]
        self._shared = weights[0].shape[0]
        if self.solves_fluxes:
            weights.append(self._means[self._known])
        if self.solves_positions:
            weights.append(posterior.picking(layout.of_xy.ravel()))
        self.solved: Solved = posterior.solve(sparse.vstack(weights, format="csr"))
        self._followed = np.zeros((1, layout.size))

    def draw(self, observe: Callable[[Draw], None]) -> None:
        """Make what draws the errors need, before they are read; show each to ``observe``."""
        count = _COVARIANCE_DRAWS if self._settings.covariance else _DRAWS
        if count == _DRAWS and self._posterior.typical_visible > 0.7 and not self.solves_fluxes:
            count //= 2  # the background adds little to the errors
        if self.solves_fluxes:
            count = 0 if self.solves_positions else count // 3
        followed = []
        for draw in self._posterior.draws(count * self._settings.source_errors):
            followed.append(draw.followed)
            observe(draw)
        if followed:
            self._followed = np.array(followed) / np.sqrt(len(followed))

    @cached_property
    def flux(self) -> Array:
        """The variance of each source's mean flux."""
        rows = np.arange(len(self._sources))
        return self._between(rows, rows)

    @cached_property
    def scale(self) -> float:
        """The relative variance that fitted flux scales add: the first frame sets their unit."""
        variances = np.array([each.scale_error for each in self._posterior.scene.exposures]) ** 2
        return float(max(variances[0] - 1 / np.sum(1 / variances), 0)) if variances.all() else 0.0

    @cached_property
    def mean_flux(self) -> Array:
        """Each source's flux, averaged by `shares`."""
        return np.sum(self.shares * self._sources.fluxes, axis=1)

    @cached_property
    def common(self) -> Array:
        """What a variable source's epochs share."""
        own = np.sum(self.shares**2 * self._epochs, axis=1)
        return np.where(self._sources.variable, np.maximum(self.flux - own, 0), 0)

    @cached_property
    def epochs(self) -> Array:
        """The variance of each epoch's flux, without `common`."""
        followed = self._followed[:, self._layout.of_flux] - self._followed_means[..., None]
        own = np.where(self.seen, self._epochs + np.sum(followed**2, axis=0), np.inf)
        own = np.where(self._sources.variable[:, None], own, self.flux[:, None])
        return np.where(self._sources.present, own, 0)

    @cached_property
    def positions(self) -> Array:
        """The covariance of each position, with that of the offset if it moves the source."""
        layout, count = self._layout, len(self._sources)
        # A position is its own unknown plus, for an anchored source, the offset.
        sums = np.tile(np.eye(2, 2 + len(layout.of_offset)), (count, 1, 1))
        if len(layout.of_offset):
            sums[self._sources.anchored, :, 2:] = np.eye(2)
        if self.solves_positions:
            own = len(self.solved.root) - 2 * count + np.arange(2 * count).reshape(-1, 2)
            moves = sums @ self.solved.root[np.c_[own, np.tile(self._offset_rows, (count, 1))]]
            return moves @ moves.mT
        unknowns = np.c_[layout.of_xy, np.tile(layout.of_offset, (count, 1))]
        moves = sums @ self._followed.T[unknowns]
        return (
            sums @ self._posterior.jacobian.held_covariance(unknowns) @ sums.mT + moves @ moves.mT
        )

    @property
    def offset(self) -> Array:
        """The variance of the offset in x and y, or nothing if it is not fitted."""
        return self.solved.covariance.diagonal()[self._offset_rows]

    @property
    def components(self) -> list[Array]:
        """The covariance of each given component's free parameters."""
        ends = np.cumsum([len(each) for each in self._of_given], dtype=int)
        return [each @ each.T for each in np.split(self.solved.root, ends)[:-1]]

    def flux_covariance(self) -> tuple[Array, Array, Array]:
        """List rows, columns and covariances of the mean fluxes: of neighbours, or of all few."""
        count = len(self._sources)
        one, two = np.triu_indices(count, 1) if self.solves_fluxes else self._neighbours()
        known = self._known[one] & self._known[two]
        one, two, own = one[known], two[known], np.arange(count)
        values = self._between(one, two)
        return np.r_[own, one, two], np.r_[own, two, one], np.r_[self.flux, values, values]

    @property
    def _offset_rows(self) -> Array:
        return np.arange(self._shared - len(self._layout.of_offset), self._shared)

    @cached_property
    def _followed_means(self) -> Array:
        return self._followed @ self._means.T

    def _between(self, one: Array, two: Array) -> Array:
        """Give the covariance of the mean fluxes of each pair of sources."""
        if self.solves_fluxes:
            root = np.zeros((len(self._sources), len(self.solved.root)))
            root[self._known] = self.solved.root[self._shared :][: self._known.sum()]
            values = np.sum(root[one] * root[two], axis=1)
        else:
            followed = sum(each[one] * each[two] for each in self._followed_means)
            values = self._held_between(one, two) + followed
        values += self.scale * self.mean_flux[one] * self.mean_flux[two]
        return np.where(self._known[one] & self._known[two], values, np.inf)

    def _held_between(self, one: Array, two: Array) -> Array:
        normal, variable = self._posterior.jacobian.normal, self._sources.variable
        unknowns, values = self._layout.of_flux, np.empty(len(one))
        constant = ~(variable[one] | variable[two])
        values[constant] = normal.inverse_entries(
            unknowns[one[constant], 0], unknowns[two[constant], 0]
        )
        if not self._settings.covariance and variable.sum() > _MOST_MEANS:  # only the diagonal
            return np.where(constant, values, np.sum(self.shares**2 * self._epochs, axis=1))
        # A source's position ties its epochs together, beyond what the factor's rows reach.
        one, two = np.where(variable[one], [one, two], [two, one])
        for source in np.flatnonzero(variable):
            column = self._means @ self._posterior.held_columns(self._means[[source]])[0]
            values[one == source] = column[two[one == source]]
        return values

    def _neighbours(self) -> tuple[Array, Array]:
        """Pair the sources whose stamps overlap in any frame."""
        pairs = [
            KDTree(frame.corners / frame.stamps.shape[:1:-1]).query_pairs(
                1 - 1e-6, np.inf, output_type="ndarray"
            )
            for frame in self._posterior.jacobian.frames
        ]
        one, two = np.unique(np.concatenate(pairs), axis=0).T
        return one, two
