"""Cholesky factor of a sparse symmetric matrix, in dense tiles from each row's first entry on.

Sources sorted along the frame overlap only those near them in that order, so rows are short.
"""

from collections.abc import Sequence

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
        self._factor = self._matrix
        self._inverse: Array | None = None

    def _places(self, rows: Array, columns: Array) -> Array:
        high, low = np.maximum(rows, columns), np.minimum(rows, columns)
        tile = self._row[high // _TILE] + low // _TILE
        return (tile * _TILE + high % _TILE) * _TILE + low % _TILE

    @property
    def diagonal(self) -> Array:
        """The diagonal of the matrix as it was given."""
        return self._matrix.ravel()[self._diagonal[: self.size]]

    def factorise(self, added_diagonal: Array) -> None:
        """Factor the matrix plus a diagonal one."""
        self._factor, self._inverse = self._matrix.copy(), None
        padding = np.ones(len(self._diagonal) - self.size)
        self._factor.reshape(-1)[self._diagonal] += np.concatenate([added_diagonal, padding])
        _factorise(self._first, self._row, self._factor)

    def solve(self, right: Array) -> Array:
        """Multiply by the inverse."""
        solution = np.zeros(len(self._diagonal))
        solution[: self.size] = right
        _solve(self._first, self._row, self._factor, solution.reshape(-1, _TILE))
        return solution[: self.size]

    def inverse_entries(self, rows: Array, columns: Array) -> Array:
        """Pick entries of the inverse, at places where the matrix itself has entries."""
        if self._inverse is None:
            self._inverse = _selected_inverse(self._first, self._row, self._factor)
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
            tiles[row[high // _TILE] + low // _TILE, high % _TILE, low % _TILE] += values[n]


@kernel
def _add_block(
    row: Array, rows: Array, columns: Array, values: Array, is_whole: bool, tiles: Array
) -> None:
    for i in range(len(rows)):
        for j in range(i + 1 if is_whole else len(columns)):
            high, low = max(rows[i], columns[j]), min(rows[i], columns[j])
            if low >= 0:
                tiles[row[high // _TILE] + low // _TILE, high % _TILE, low % _TILE] += values[i, j]


@kernel
def _subtract(a: Array, b: Array) -> None:
    for i in range(_TILE):
        for j in range(_TILE):
            a[i, j] -= b[i, j]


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
def _factorise(first: Array, row: Array, tiles: Array) -> None:
    """Overwrite with ``L``, whose diagonal tiles are stored inverted."""
    product, scales = np.empty((_TILE, _TILE)), np.empty(_TILE)
    for i in range(len(first)):
        for j in range(first[i], i + 1):
            tile = tiles[row[i] + j]
            for n in range(_TILE):
                scales[n] = tile[n, n]
            for k in range(max(first[i], first[j]), j):
                _subtract(tile, np.dot(tiles[row[i] + k], tiles[row[j] + k].T, product))
            if j < i:
                np.dot(tile, tiles[row[j] + j].T, product)
            else:
                factorise_dense(tile, scales)
                product[:] = 0
                for a in range(_TILE):
                    product[a, a] = 1 / tile[a, a]
                    for b in range(a):
                        share = tile[a, b] / tile[a, a]
                        for c in range(b + 1):
                            product[a, c] -= share * product[b, c]
            tile[:] = 0
            _subtract(tile, -product)


@kernel
def _solve(first: Array, row: Array, tiles: Array, x: Array) -> None:
    part = np.empty(_TILE)
    for i in range(len(first)):
        for j in range(first[i], i + 1):
            tile, known = tiles[row[i] + j], x[j]
            for a in range(_TILE):
                total = 0.0
                for b in range(_TILE):
                    total += tile[a, b] * known[b]
                part[a] = total
            for a in range(_TILE):
                x[i, a] = x[i, a] - part[a] if j < i else part[a]
    for i in range(len(first) - 1, -1, -1):
        for j in range(i, first[i] - 1, -1):
            tile = tiles[row[i] + j]
            part[:] = 0
            for a in range(_TILE):
                value = x[i, a]
                for b in range(_TILE):
                    part[b] += value * tile[a, b]
            for b in range(_TILE):
                x[j, b] = x[j, b] - part[b] if j < i else part[b]


@kernel
def _selected_inverse(first: Array, row: Array, tiles: Array) -> Array:
    """Compute the inverse within the tiles, column by column from the last (Takahashi's rule)."""
    inverse, product = np.zeros(tiles.shape), np.empty((_TILE, _TILE))
    for j in range(len(first) - 1, -1, -1):
        below = j + 1 + np.flatnonzero(first[j + 1 :] <= j)
        own, scaled = tiles[row[j] + j], np.empty((len(below), _TILE, _TILE))
        for n, k in enumerate(below):
            np.dot(tiles[row[k] + j], own, scaled[n])
        np.dot(own.T, own, inverse[row[j] + j])
        for m, i in enumerate(below):
            target = inverse[row[i] + j]
            for n, k in enumerate(below):
                if k <= i:
                    np.dot(inverse[row[i] + k], scaled[n], product)
                else:
                    np.dot(inverse[row[k] + i].T, scaled[n], product)
                _subtract(target, product)
            _subtract(inverse[row[j] + j], np.dot(scaled[m].T, target, product))
    return inverse
