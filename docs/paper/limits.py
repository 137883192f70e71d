"""The best that a simulated frame allows, from its dense Fisher matrix, with the PSF known."""

import numpy as np
from simulation import draw

_STEP = 1e-3


def images(sky, psf, blobs):
    """Draw each row of (x, y, flux, sigma) by itself."""
    return np.array([draw(blob, psf, [np.arange(sky.size)] * 2, 1) for blob in blobs[:, None]])


def slopes(sky, psf, blobs, count):
    """Differentiate the frame by the first ``count`` of each row's (x, y, flux, sigma)."""
    rows, steps = np.repeat(blobs, count, axis=0), np.tile(np.eye(4)[:count], (len(blobs), 1))
    above, below = (images(sky, psf, rows + sign * _STEP * steps) for sign in (1, -1))
    return (above - below) / (2 * _STEP)


def _jacobian(sky, psf, frame, background):
    unknowns = np.array([*slopes(sky, psf, sky.stars, 3), *background])
    return (unknowns / frame.uncertainty.array).reshape(len(unknowns), -1)


def cramer_rao(sky, psf, frame, background=()):
    """Return the least standard errors of each star's (x, y, flux) in an unbiased fit.

    The background is known but for any multiples of the images in ``background``.
    """
    jacobian = _jacobian(sky, psf, frame, background)
    variances = np.linalg.inv(jacobian @ jacobian.T).diagonal()
    return np.sqrt(variances[: 3 * len(sky.flux)]).reshape(-1, 3)


def ideal_linear_errors(sky, psf, frame, samples):
    """Return the fractional flux errors of the best fit that is linear in the frame.

    It is linearised at the true stars, and told the background's mean and covariance through
    ``samples``: images of many clouds, drawn as the sky's own were.
    """
    share, count = len(sky.extended) / len(samples), 3 * len(sky.flux)
    expected = sky.level + share * samples.sum(axis=0) + images(sky, psf, sky.stars).sum(axis=0)
    residual = (frame.data - expected) / frame.uncertainty.array
    jacobian = _jacobian(sky, psf, frame, samples)
    prior = np.diag(np.arange(len(jacobian)) >= count) / share
    errors = np.linalg.solve(jacobian @ jacobian.T + prior, jacobian @ residual.ravel())
    return errors[2:count:3] / sky.flux
