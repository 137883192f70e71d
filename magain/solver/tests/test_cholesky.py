import numpy as np
import pytest

from magain.solver.numerics.envelope import Envelope


@pytest.mark.parametrize("size", [1, 2, 40])
def test_against_numpy(size):
    """The rows are ragged, and the last is full like that of a PSF's stretch."""
    random = np.random.default_rng(size)
    lower = np.triu(np.tril(random.normal(size=(size, size))), -6)
    lower *= random.random((size, size)) < 0.4
    lower[-1] = random.normal(size=size)
    lower[np.diag_indices(size)] = 1 + np.abs(lower + lower.T).sum(axis=0)
    matrix = lower + np.tril(lower, -1).T
    rows, columns = np.nonzero(lower)
    values = lower[rows, columns]

    # Each entry comes in two parts, one in either triangle, and one entry is to be left out.
    envelope = Envelope(
        size, np.r_[rows, columns, -1], np.r_[columns, rows, 0], np.r_[values / 4, values * 0.75, 9]
    )
    right = random.normal(size=size)
    for added in random.random((2, size)):
        envelope.factorise(added)
        inverse = np.linalg.inv(matrix + np.diag(added))
        np.testing.assert_allclose(envelope.diagonal, np.diag(matrix))
        np.testing.assert_allclose(envelope.solve(right), inverse @ right)
        np.testing.assert_allclose(envelope.inverse_entries(rows, columns), inverse[rows, columns])
        np.testing.assert_allclose(envelope.inverse_entries(columns, rows), inverse[rows, columns])


def test_a_repeated_column_does_not_blow_up():
    envelope = Envelope(2, np.array([0, 1, 1]), np.array([0, 0, 1]), np.full(3, 4.0))
    envelope.factorise(np.zeros(2))
    solution = envelope.solve(np.array([8.0, 8.0]))
    assert solution.sum() == pytest.approx(2)
    assert np.abs(solution).max() < 3
