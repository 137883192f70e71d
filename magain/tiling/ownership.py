"""One list of sources from the tiles' lists, with each source taken from exactly one tile."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from magain.solver.problem import GALAXY_COLUMNS, Array, Solution
from magain.tiling.layout import Layout
from magain.tiling.pieces import Cut, Problem

_BAND = 2.5  # in FWHM: how far beyond its core a tile's sources are compared with its neighbours'
_FIELDS = (
    "positions", "position_covariance", "flux", "flux_error", "fluxes", "epoch_errors",
    "common_error", "settled", "close_calls",
)  # fmt: skip


class SourceList:
    """Collects the tiles' sources, in any order."""

    def __init__(self, layout: Layout, problem: Problem) -> None:
        self._layout, self._problem = layout, problem
        #: By tile: `Solution`'s arrays, and each source's ``row`` among the given ones, or -1.
        self._tiles: dict[int, dict[str, Array]] = {}
        #: By tile: the galaxies, then the unlisted points as rows of zero size; last is the tile.
        self._others: dict[int, Array] = {}
        self._covariances: dict[int, tuple[Array, Array, Array]] = {}

    def add(self, tile: int, cut: Cut, solution: Solution) -> None:
        """Keep the sources in and near a tile's core."""
        count, given = len(solution.flux), len(cut.given)
        columns = {name: getattr(solution, name) for name in _FIELDS}
        columns["positions"] = solution.positions + cut.window.first
        columns["row"] = np.r_[cut.given, np.full(count - given, -1)]
        columns["tile"] = np.full(count, tile)
        for name, unseen in ("fluxes", solution.flux[:, None]), ("epoch_errors", np.inf):
            values = np.zeros((count, len(self._problem.frames))) + unseen
            values[:, cut.frames] = columns[name]
            columns[name] = values
        near = self._layout.core(tile).distance(columns["positions"]) < _BAND * self._layout.fwhm
        near[:given] = True
        self._tiles[tile] = {name: values[near] for name, values in columns.items()}
        points = np.pad(solution.unlisted, ((0, 0), (0, len(GALAXY_COLUMNS) - 2)))
        others = np.r_[solution.galaxies, points]
        others[:, :2] += cut.window.first
        others = others[self._layout.core(tile).distance(others[:, :2]) < _BAND * self._layout.fwhm]
        self._others[tile] = np.c_[others, np.full(len(others), tile)]
        if solution.flux_covariance is not None:
            one, two, values = solution.flux_covariance
            kept, place = near[one] & near[two], np.cumsum(near) - 1
            self._covariances[tile] = place[one[kept]], place[two[kept]], values[kept]

    def finish(self) -> tuple[dict[str, Any], Array]:
        """Return `Solution`'s fields, and which given sources they hold: those of fitted tiles."""
        tiles = [self._tiles[tile] for tile in sorted(self._tiles)]
        columns = {name: np.concatenate([each[name] for each in tiles]) for name in tiles[0]}
        row, tile, xy = columns["row"], columns["tile"], columns["positions"]
        given, found = np.flatnonzero(row >= 0), np.flatnonzero(row < 0)
        given = given[self._layout.owner(self._problem.start.given[row[given]]) == tile[given]]
        # What one tile takes for a star, its neighbour may take for a galaxy.
        others = np.concatenate([self._others[tile] for tile in sorted(self._others)])
        light = np.r_[np.c_[xy, columns["flux"], tile][found], others[:, [0, 1, 2, -1]]]
        groups = _same_light(light[:, :2], light[:, 3], self._layout.fwhm)
        own = self._layout.owner(_centres(light[:, :2], light[:, 2], groups)) == light[:, 3]
        found, others = found[own[: len(found)]], others[own[len(found) :], :-1]
        chosen = np.r_[given[np.argsort(row[given])], found]
        fields: dict[str, Any] = {name: columns[name][chosen] for name in _FIELDS}
        is_point = others[:, GALAXY_COLUMNS.index("radius")] == 0
        fields["galaxies"], fields["unlisted"] = others[~is_point], others[is_point, :2]
        if self._covariances:
            fields["flux_covariance"] = self._covariance(columns, chosen)
        return fields, np.isin(np.arange(len(self._problem.start.given)), row[given])

    def _covariance(self, columns: dict[str, Array], chosen: Array) -> tuple[Array, Array, Array]:
        """Take each pair's from the tile that owns its first source."""
        tile, row, xy = columns["tile"], columns["row"], columns["positions"]
        parts = []
        for index in sorted(self._covariances):
            one, two, values = self._covariances[index]
            first = np.searchsorted(tile, index)
            parts.append((one + first, two + first, values))
        one, two, values = map(np.concatenate, zip(*parts, strict=True))
        # A neighbour beyond the border is another tile's source in the same row or place.
        place, is_own = np.full(len(tile), -1), np.zeros(len(tile), bool)
        place[chosen], is_own[chosen] = np.arange(len(chosen)), True
        of_row = np.full(len(self._problem.start.given) + 1, -1)
        of_row[row[chosen]] = place[chosen]
        place[row >= 0] = of_row[row[row >= 0]]
        guests = np.flatnonzero(~is_own & (row < 0))
        if len(chosen):
            distance, nearest = KDTree(xy[chosen]).query(xy[guests])
            same = (distance < self._layout.fwhm / 2) & (tile[chosen[nearest]] != tile[guests])
            place[guests[same]] = nearest[same]
        kept = is_own[one] & (place[one] < place[two])
        pairs, rows = np.unique([place[one[kept]], place[two[kept]]], axis=1, return_index=True)
        values, own = values[kept][rows], np.arange(len(chosen))
        variance = columns["flux_error"][chosen] ** 2
        return np.r_[own, *pairs], np.r_[own, *pairs[::-1]], np.r_[variance, values, values]


def _same_light(xy: Array, tile: Array, fwhm: float) -> Array:
    """Label groups, by tying each source to the nearest one, within a FWHM, of each other tile.

    Tiles may put a star on either side of their border, or take a blend apart differently. If each
    group comes whole from one tile, no light is counted twice or lost.
    """
    pairs = KDTree(xy).query_pairs(fwhm, output_type="ndarray")
    pairs = pairs[tile[pairs[:, 0]] != tile[pairs[:, 1]]]
    one, two = np.concatenate([pairs, pairs[:, ::-1]]).T
    order = np.argsort(np.linalg.norm(xy[one] - xy[two], axis=1), kind="stable")
    nearest = order[np.unique([one[order], tile[two[order]]], axis=1, return_index=True)[1]]
    ties = sparse.coo_array((np.ones(len(nearest)), (one[nearest], two[nearest])), (len(xy),) * 2)
    return connected_components(ties, directed=False)[1]


def _centres(xy: Array, flux: Array, groups: Array) -> Array:
    """Give each source the centre of its group's light."""
    weight = np.maximum(np.abs(flux), np.finfo(float).tiny ** 0.5)
    sums = np.array([np.bincount(groups, weight * along) for along in xy.T])
    return (sums / np.bincount(groups, weight)).T[groups]
