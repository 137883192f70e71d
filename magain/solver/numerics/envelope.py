"""Cholesky factor of a sparse symmetric matrix, stored row by row from each row's first entry.

Sources sorted along the frame overlap only those near them in that order, so rows are short.
"""

import numpy as np

from magain.solver.numerics.compiled import Index, kernel
from magain.solver.problem import Array


class Envelope:
    """Factor of the matrix whose lower triangle is the sum of the given entries.

    An entry may be named in either triangle; one with a negative index is left out.
    """

    def __init__(self, size: int, rows: Array, columns: Array, values: Array) -> None:
        self._first, self._start, self._matrix = _assemble(size, rows, columns, values)
        self._diagonal = self._start[1:] - 1
        self._factor = self._matrix

    @property
    def diagonal(self) -> Array:
        """The diagonal of the matrix as it was given."""
        return self._matrix[self._diagonal]

    def factorise(self, added_diagonal: Array) -> None:
        """Factor the matrix plus a diagonal one."""
        self._factor = self._matrix.copy()
        self._factor[self._diagonal] += added_diagonal
        _factorise(self._first, self._start, self._factor)

    def solve(self, right: Array) -> Array:
        """Multiply by the inverse."""
        solution = np.array(right, np.float64)
        _solve(self._first, self._start, self._factor, solution)
        return solution

    def inverse_entries(self, rows: Array, columns: Array) -> Array:
        """Pick entries of the inverse, at places where the matrix itself has entries."""
        inverse = _selected_inverse(self._first, self._start, self._factor)
        high, low = np.maximum(rows, columns), np.minimum(rows, columns)
        return inverse[self._diagonal[high] - (high - low)]


@kernel
def _assemble(size: int, rows: Array, columns: Array, values: Array) -> tuple[Array, Array, Array]:
    first = np.arange(size)
    for n in range(len(values)):
        high, low = max(rows[n], columns[n]), min(rows[n], columns[n])
        if low >= 0:
            first[high] = min(first[high], low)
    start = np.zeros(size + 1, np.int64)
    for i in range(size):
        start[i + 1] = start[i] + i - first[i] + 1
    matrix = np.zeros(start[size])
    for n in range(len(values)):
        high, low = max(rows[n], columns[n]), min(rows[n], columns[n])
        if low >= 0:
            matrix[start[high] + low - first[high]] += values[n]
    return first, start, matrix


@kernel
def _dot(a: Array, i: int, b: Array, j: int, length: int) -> float:
    total = 0.0
    for n in range(Index(length)):
        total += a[Index(i) + n] * b[Index(j) + n]
    return total


@kernel
def _add_scaled(a: Array, i: int, b: Array, j: int, length: int, scale: float) -> None:
    for n in range(Index(length)):
        a[Index(i) + n] += scale * b[Index(j) + n]


@kernel
def _factorise(first: Array, start: Array, factor: Array) -> None:
    """Overwrite with ``L``; its diagonal is stored as the reciprocal."""
    for i in range(len(first)):
        row = start[i] - first[i]
        for j in range(first[i], i):
            other, low = start[j] - first[j], max(first[i], first[j])
            known = _dot(factor, row + low, factor, other + low, j - low)
            factor[row + j] = (factor[row + j] - known) * factor[other + j]
        pivot = factor[row + i] - _dot(factor, start[i], factor, start[i], i - first[i])
        # A column that earlier ones explain to rounding is held, not blown up.
        if pivot < 1e-12 * factor[row + i]:
            pivot = factor[row + i]
        factor[row + i] = 1 / np.sqrt(pivot)


@kernel
def _solve(first: Array, start: Array, factor: Array, x: Array) -> None:
    for i in range(len(first)):
        x[i] = (x[i] - _dot(factor, start[i], x, first[i], i - first[i])) * factor[start[i + 1] - 1]
    for i in range(len(first) - 1, -1, -1):
        x[i] *= factor[start[i + 1] - 1]
        _add_scaled(x, first[i], factor, start[i], i - first[i], -x[i])


@kernel
def _selected_inverse(first: Array, start: Array, factor: Array) -> Array:
    """Compute the inverse within the envelope, as the gradient of the log-determinant.

    This is `_factorise` differentiated in reverse, so it walks the same rows at twice the cost.
    """
    inverse = np.zeros(len(factor))
    for i in range(len(first) - 1, -1, -1):
        row = start[i] - first[i]
        inverse[row + i] = (inverse[row + i] + factor[row + i]) * factor[row + i]
        _add_scaled(inverse, start[i], factor, start[i], i - first[i], -inverse[row + i])
        for j in range(i - 1, first[i] - 1, -1):
            other, low = start[j] - first[j], max(first[i], first[j])
            entry = inverse[row + j] * factor[other + j]
            inverse[row + j] = entry
            inverse[other + j] -= entry * factor[row + j]
            _add_scaled(inverse, row + low, factor, other + low, j - low, -entry)
            _add_scaled(inverse, other + low, factor, row + low, j - low, -entry)
    return inverse
