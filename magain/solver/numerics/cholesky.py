"""Cholesky factor of a sparse symmetric matrix, in dense tiles from each row's first entry on.

Sources sorted along the frame overlap only those near them in that order, so rows are short.
Each tile is stored transposed, which makes a row of tiles one matrix for BLAS.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from magain.solver.numerics.compiled import kernel
from magain.solver.problem import Array

_TILE = 32
#: Rows, columns, and a value for each of both.
Block = tuple[Array, Array, Array]


class Cholesky:
    """Factor of the matrix that is the sum of single entries and of dense blocks.

    An entry stands for its mirror image too. A block whose rows are its columns is given whole. A
    negative index is left out.
    """

    def __init__(self, size: int, entries: Block, blocks: Sequence[Block] = ()) -> None:
        self.size, first = size, np.arange(-(-size // _TILE))
        _reach_of_entries(entries[0], entries[1], first)
        for rows, columns, _ in blocks:
            _reach_of_block(rows, columns, first)
        counts = np.arange(len(first)) - first + 1
        #: Tile ``(I, J)`` is stored at ``row[I] + J``.
        self._first, self._row = first, np.cumsum(counts) - counts - first
        self._matrix = np.zeros((counts.sum(), _TILE, _TILE))
        _add_entries(self._row, *entries, self._matrix)
        for rows, columns, values in blocks:
            _add_block(self._row, rows, columns, values, rows is columns, self._matrix)
        self._diagonal = self._places(*[np.arange(len(first) * _TILE)] * 2)
        self._added = np.ones(len(self._diagonal))

    def _places(self, rows: Array, columns: Array) -> Array:
        high, low = np.maximum(rows, columns), np.minimum(rows, columns)
        tile = self._row[high // _TILE] + low // _TILE
        return (tile * _TILE + low % _TILE) * _TILE + high % _TILE

    @property
    def diagonal(self) -> Array:
        """The diagonal of the matrix as it was given."""
        return self._matrix.ravel()[self._diagonal[: self.size]]

    def factorise(self, added_diagonal: Array) -> None:
        """Factor the matrix plus a diagonal one, when that is first needed."""
        self._added[: self.size] = added_diagonal
        self.__dict__.pop("_factor", None)
        self.__dict__.pop("_inverse", None)

    @cached_property
    def _factor(self) -> Array:
        factor = self._matrix.copy()
        factor.reshape(-1)[self._diagonal] += self._added
        _factorise(self._first, self._row, factor)
        return factor

    @cached_property
    def _inverse(self) -> Array:
        return _selected_inverse(self._first, self._row, self._factor)

    def solve(self, right: Array) -> Array:
        """Multiply by the inverse."""
        solution = np.zeros(len(self._diagonal))
        solution[: self.size] = right
        _solve(self._first, self._row, self._factor, solution)
        return solution[: self.size]

    def inverse_entries(self, rows: Array, columns: Array) -> Array:
        """Pick entries of the inverse, at places where the matrix itself has entries."""
        return self._inverse.ravel()[self._places(rows, columns)]


@kernel
def _reach_of_entries(rows: Array, columns: Array, first: Array) -> None:
    for n in range(len(rows)):
        high, low = max(rows[n], columns[n]), min(rows[n], columns[n])
        if low >= 0:
            first[high // _TILE] = min(first[high // _TILE], low // _TILE)


@kernel
def _reach_of_block(rows: Array, columns: Array, first: Array) -> None:
    for these, those in (rows, columns), (columns, rows):
        lowest = len(first)
        for other in those:
            lowest = min(lowest, other // _TILE) if other >= 0 else lowest
        for each in these:
            if each >= 0:
                first[each // _TILE] = min(first[each // _TILE], lowest)


@kernel
def _add_entries(row: Array, rows: Array, columns: Array, values: Array, tiles: Array) -> None:
    for n in range(len(values)):
        high, low = max(rows[n], columns[n]), min(rows[n], columns[n])
        if low >= 0:
            tiles[row[high // _TILE] + low // _TILE, low % _TILE, high % _TILE] += values[n]


@kernel
def _add_block(
    row: Array, rows: Array, columns: Array, values: Array, is_whole: bool, tiles: Array
) -> None:
    for i in range(len(rows)):
        for j in range(i + 1 if is_whole else len(columns)):
            high, low = max(rows[i], columns[j]), min(rows[i], columns[j])
            if low >= 0:
                tiles[row[high // _TILE] + low // _TILE, low % _TILE, high % _TILE] += values[i, j]


@kernel
def _subtract(a: Array, b: Array) -> None:
    these, those = a.reshape(-1), b.reshape(-1)
    for n in range(len(these)):
        these[n] -= those[n]


@kernel
def factorise_dense(matrix: Array, scales: Array) -> None:
    """Overwrite the lower triangle with its factor; ``scales`` is the first diagonal."""
    for i in range(len(scales)):
        for j in range(i + 1):
            value = matrix[i, j]
            for k in range(j):
                value -= matrix[i, k] * matrix[j, k]
            if j < i:
                matrix[i, j] = value / matrix[j, j]
            else:
                # A column that earlier ones explain to rounding is held, not blown up.
                matrix[i, i] = np.sqrt(value if value > 1e-13 * scales[i] else scales[i])


@kernel
def _panel(tiles: Array, row: int, start: int, stop: int) -> Array:
    return tiles[row + start : row + stop].reshape(-1, _TILE)


@kernel
def _factorise(first: Array, row: Array, tiles: Array) -> None:
    """Overwrite with ``L``, whose diagonal tiles are stored inverted."""
    work, scales = np.empty((_TILE, _TILE)), np.empty(_TILE)
    for i in range(len(first)):
        for j in range(first[i], i + 1):
            tile, start = tiles[row[i] + j], max(first[i], first[j])
            for a in range(_TILE):
                scales[a] = tile[a, a]
            if start < j:
                np.dot(_panel(tiles, row[j], start, j).T, _panel(tiles, row[i], start, j), work)
                _subtract(tile, work)
            for a in range(_TILE):
                for b in range(_TILE):
                    work[a, b] = tile[a, b] if j < i else tile[b, a]
            if j < i:
                np.dot(tiles[row[j] + j].T, work, tile)
                continue
            factorise_dense(work, scales)
            for c in range(_TILE):
                for a in range(_TILE):
                    total = 1.0 if a == c else 0.0
                    for b in range(c, a):
                        total -= work[a, b] * tile[c, b]
                    tile[c, a] = total / work[a, a]


@kernel
def _solve(first: Array, row: Array, tiles: Array, x: Array) -> None:
    for i in range(len(first)):
        own, before = x[i * _TILE : (i + 1) * _TILE], x[first[i] * _TILE : i * _TILE]
        if len(before):
            _subtract(own, np.dot(before, _panel(tiles, row[i], first[i], i)))
        np.dot(own.copy(), tiles[row[i] + i], own)
    for i in range(len(first) - 1, -1, -1):
        own, before = x[i * _TILE : (i + 1) * _TILE], x[first[i] * _TILE : i * _TILE]
        np.dot(tiles[row[i] + i], own.copy(), own)
        if len(before):
            _subtract(before, np.dot(_panel(tiles, row[i], first[i], i), own))


@kernel
def _selected_inverse(first: Array, row: Array, tiles: Array) -> Array:
    """Compute the inverse within the tiles, column by column from the last (Takahashi's rule)."""
    inverse, product = np.zeros(tiles.shape), np.empty((_TILE, _TILE))
    for j in range(len(first) - 1, -1, -1):
        below = [k for k in range(j + 1, len(first)) if first[k] <= j]
        own, scaled = tiles[row[j] + j], np.empty((len(below), _TILE, _TILE))
        for n, k in enumerate(below):
            np.dot(own, tiles[row[k] + j], scaled[n])
        np.dot(own, own.T, inverse[row[j] + j])
        for m, i in enumerate(below):
            target = inverse[row[i] + j]
            for n, k in enumerate(below):
                if k <= i:
                    np.dot(scaled[n], inverse[row[i] + k], product)
                else:
                    np.dot(scaled[n], inverse[row[k] + i].T, product)
                _subtract(target, product)
            _subtract(inverse[row[j] + j], np.dot(scaled[m], target.T, product))
    return inverse
