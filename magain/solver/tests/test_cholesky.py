import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from magain.solver.numerics.cholesky import Cholesky


@given(size=st.integers(1, 130), band=st.integers(0, 70), tail=st.integers(0, 40))
def test_against_numpy(size, band, tail):
    """The rows are ragged, and the last ones are full like those of a PSF's correction."""
    random, first = np.random.default_rng([size, band, tail]), max(size - tail, 0)
    lower = np.tril(random.normal(size=(size, size)))
    lower[:first] = np.triu(lower * (random.random((size, size)) < 0.4), -band)[:first]
    lower[np.diag_indices(size)] = 1 + np.abs(lower + lower.T).sum(axis=0)
    matrix = lower + np.tril(lower, -1).T
    rows, columns = np.nonzero(lower[:first])
    values, head, last = lower[rows, columns], np.arange(first), np.arange(first, size)

    # Each entry comes in two parts, one in either triangle, and one entry is to be left out.
    entries = np.r_[rows, columns, -1], np.r_[columns, rows, 0], np.r_[values / 4, values * 0.75, 9]
    blocks = [
        (last, last, matrix[first:, first:].copy()),
        (head, last, lower[first:, :first].T.copy()),
    ]
    factor, right = Cholesky(size, entries, blocks), random.normal(size=size)
    rows, columns = np.nonzero(matrix)
    for added in random.random((2, size)):
        factor.factorise(added)
        inverse = np.linalg.inv(matrix + np.diag(added))
        assert_allclose(factor.diagonal, np.diag(matrix))
        assert_allclose(factor.solve(right), inverse @ right, atol=1e-12)
        assert_allclose(factor.inverse_entries(rows, columns), inverse[rows, columns], atol=1e-12)


def test_a_repeated_column_does_not_blow_up():
    factor = Cholesky(2, (np.array([0, 1, 1]), np.array([0, 0, 1]), np.full(3, 4.0)))
    factor.factorise(np.zeros(2))
    solution = factor.solve(np.array([8.0, 8.0]))
    assert solution.sum() == pytest.approx(2)
    assert np.abs(solution).max() < 3
