"""Fields of stars with a known PSF, and noise 1."""

import numpy as np

from magain.tests.scenes import PSF


def lattice(columns, rows, spacing=16, flux=1e4, seed=1):
    """Return rows of x, y and flux at random sub-pixel phases, and a shape that holds them."""
    rng = np.random.default_rng(seed)
    y, x = (np.indices((rows, columns)).reshape(2, -1) + 0.75) * spacing
    x, y = np.array([x, y]) + rng.uniform(-1.5, 1.5, (2, len(x)))
    shape = int((rows + 0.5) * spacing), int((columns + 0.5) * spacing)
    return np.column_stack([x, y, flux * rng.uniform(0.5, 1.5, len(x))]), shape


def light(model, shape, x_0, y_0, flux=1.0):
    model = model.copy()
    model.x_0, model.y_0, model.flux = x_0, y_0, flux
    return model(*np.indices(shape)[::-1])


def peak_error(model, truth=PSF, at=(20.0, 20.0)):
    """Return the largest difference from the true PSF, at any phase, over its peak."""
    model = model.copy()
    model.x_0, model.y_0 = at
    y, x = np.mgrid[-6:6:0.2, -6:6:0.2]
    return np.abs(model(x + at[0], y + at[1]) - truth(x, y)).max() / truth(0, 0)


def rows_at(table, positions):
    """Return the table's row nearest to each position, which must be within two pixels."""
    x, y = np.array(positions)[:, :2].T
    distances = np.hypot(x[:, None] - table["x"].data, y[:, None] - table["y"].data)
    assert np.all(distances.min(axis=1) < 2)
    return table[distances.argmin(axis=1)]
