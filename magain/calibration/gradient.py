"""Transparency that changes across the field: thin clouds, a low field, or drift on a poor flat."""

import numpy as np

from magain.solver.problem import Array

_USUAL_CHANGE = 0.01  # from the target to a typical star
_LEAST_STARS = 6  # in a usual frame: fewer cannot tell a slope from one variable star
_ROUNDS = 100


def fit_gradients(flux: Array, scatter: Array, offsets: Array) -> tuple[Array, Array]:
    """Fit a slope to each frame.

    ``flux`` and its relative ``scatter`` are ``(frames, stars)``, and the stars' ``offsets`` are
    from the target. Return the factor by which each measurement exceeds what it would be at the
    target, and the relative error that this adds to each frame's scale.
    """
    seen = (flux > 0) & (scatter > 0)
    counts = seen.sum(axis=1)
    if not counts.any() or np.median(counts[counts > 0]) < _LEAST_STARS:
        return np.ones(flux.shape), np.zeros(len(flux))
    logs, weight = np.log(np.where(seen, flux, 1)), seen / np.where(seen, scatter, 1) ** 2
    terms = np.nan_to_num(offsets / np.sqrt(np.nanmean(offsets**2)))
    terms = np.c_[np.ones(len(terms)), terms]
    prior = np.diag([1e-6, _USUAL_CHANGE**-2, _USUAL_CHANGE**-2])
    covariance = np.linalg.inv(np.einsum("fs,sa,sb->fab", weight, terms, terms) + prior)
    planes = np.zeros((len(logs), 3))
    for _ in range(_ROUNDS):
        levels = np.sum(weight * (logs - planes @ terms.T), axis=0) / (weight.sum(axis=0) + 1e-30)
        planes = np.einsum("fab,fb->fa", covariance, (weight * (logs - levels)) @ terms)
        planes -= planes[counts > 0].mean(axis=0)  # a steady slope is in the stars' levels
    added = np.maximum(covariance[:, 0, 0] - 1 / (weight.sum(axis=1) + 1e-6), 0)
    return np.exp(planes[:, 1:] @ terms[:, 1:].T), np.sqrt(added)
