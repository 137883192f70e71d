"""Each frame's transparency, from comparison stars that are measured as the target will be."""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtri

from magain.solver.problem import Array

_LEAST_ERROR = 1e-4  # of a star's flux, so that no weight is infinite
_FIRST_EXCESS = 0.03  # of a star's flux: at first, no bright star can outvote the others
_USUAL_EXCESS = 0.005  # from scintillation and the flat field
_OUTLIER = 3.0  # standard deviations, beyond which a measurement loses weight
_VOTE = 2.0  # standard deviations: one spoilt star among a few must not condemn its frame
_WITNESSES = 5  # the best measured stars, which have an equal say on what is typical
_CHANCE = 0.003  # that a sound frame or star is taken for a poor one
_ROUNDS = 30


@dataclass(frozen=True)
class Scales:
    """What the comparison stars tell of the frames, and of each other."""

    #: Of each frame, over the reference's. NaN if no chain of stars ties it to the reference.
    scale: Array
    #: Relative: what a steady star, once scaled, scatters by beyond its own stated error. It is
    #: against the mean of the series, so the reference frame has one too, which all frames share.
    error: Array
    #: Each star's share in the scales, and its relative scatter (NaN if nothing can check it).
    weight: Array
    scatter: Array


def solve_scales(flux: Array, relative_error: Array, reference: int) -> Scales:
    """Return the frames' scales from ``(frames, stars)`` measurements, which are NaN if missing.

    A measurement's variance is the stated one, plus an excess of its star (variable, blended,
    saturated), plus an excess of its frame (a poor PSF). Both are fitted along with the scales.
    """
    seen = np.isfinite(flux) & (flux > 0) & np.isfinite(relative_error)
    frames = np.arange(len(flux)) == reference
    for _ in range(min(seen.shape)):
        frames = seen[:, seen[frames].any(axis=0)].any(axis=1)
    stars = seen[frames].any(axis=0)
    scale, error = np.full((2, len(frames)), np.nan)
    weight, scatter = np.zeros(len(stars)), np.full(len(stars), np.nan)
    if stars.any():
        tied = np.ix_(frames, stars)
        logs = np.log(np.where(seen, flux, 1.0))[tied]
        noise = np.where(seen, relative_error**2 + _LEAST_ERROR**2, np.inf)[tied]
        scale[frames], error[frames], weight[stars], scatter[stars] = _solve(logs, noise)
    return Scales(np.exp(scale - scale[reference]), error, weight, scatter)


def _solve(logs: Array, noise: Array) -> tuple[Array, Array, Array, Array]:
    """Return the fields of `Scales`, with the logarithm of the scale; ``noise`` is a variance."""
    of_star, of_frame = np.full(logs.shape[1], _FIRST_EXCESS**2), np.zeros((len(logs), 1))
    usual_noise = np.nanmedian(np.where(np.isfinite(noise), noise, np.nan), axis=0)
    say = np.maximum(usual_noise, np.sort(usual_noise)[:_WITNESSES][-1]) ** -2.0
    # A variance from few frames is usually too small, and so is the median of such variances.
    repeats = np.maximum(np.isfinite(noise).sum(axis=0) - 1, 1)
    shortfall = chdtri(repeats, 0.5) / repeats
    squares, free = np.zeros((2, *logs.shape))
    for _ in range(_ROUNDS):
        excesses = np.maximum((of_star + usual_noise) / shortfall - usual_noise, 0)
        typical = np.quantile(excesses, 0.5, weights=say, method="inverted_cdf")
        # What too few bright stars cannot rule out is likely there.
        evidence = np.sum(free * (_USUAL_EXCESS**2 / noise) ** 2) / 2
        typical = max(typical, _USUAL_EXCESS**2 / (1 + evidence))
        # The scale follows a star of much weight, which must not earn it yet more.
        stands_out = _is_poor(squares.T, (noise + typical + of_frame).T, free.T)
        own = np.where(stands_out, np.maximum(of_star, typical), typical)
        variance = noise + own + of_frame
        weight = 1 / np.maximum(variance, squares / _OUTLIER**2)
        share = weight / weight.sum(axis=1, keepdims=True)
        # The constant fixes the sum of the stars' levels, which the data leave free.
        normal = np.diag(weight.sum(axis=0)) - weight.T @ share + weight.mean()
        centred = logs - np.sum(share * logs, axis=1, keepdims=True)
        level = np.linalg.solve(normal, np.sum(weight * centred, axis=0))
        scale = np.sum(share * (logs - level), axis=1)

        # A misfit keeps only the part of its variance that the fit has not absorbed.
        free = (1 - share) * (1 - weight / weight.sum(axis=0)) * (weight > 0)
        squares = (logs - level - scale[:, None]) ** 2 * (free > 0) / np.maximum(free, 1e-12)
        # Half steps, since two stars, or a star and a frame, both answer the same misfit.
        step = _excess(squares.T, variance.T, free.T, _OUTLIER)
        of_star = np.where(free.any(axis=0), (of_star + own + step) / 2, -usual_noise)
        of_frame = np.maximum(of_frame + _excess(squares, variance, free, _VOTE)[:, None] / 2, 0)
        of_frame[~_is_poor(squares, noise + own, free)] = 0

    apart = share - share.mean(axis=0)  # where the field drifts, other stars set the scale
    ties = np.sum(apart.T * np.linalg.solve(normal, apart.T), axis=0)
    error = np.sqrt(1 / weight.sum(axis=1) + ties + typical + of_frame[:, 0])
    checks = np.sum(weight * free, axis=0)
    scatter = np.sqrt(np.sum(weight * free * squares, axis=0) / np.where(checks, checks, np.nan))
    return scale, error, share.mean(axis=0), scatter


def _excess(squares: Array, variance: Array, free: Array, limit: float) -> Array:
    """Return the variance that the misfits of each row, cut at ``limit`` sigma, ask to be added."""
    surprise, precision = np.minimum(squares / variance, limit**2) - 1, free / variance
    return np.sum(precision * surprise, axis=1) / np.maximum(np.sum(precision**2, axis=1), 1)


def _is_poor(squares: Array, variance: Array, free: Array) -> Array:
    """Tell in which rows the misfits, the precise ones above all, are beyond chance."""
    precision = free / variance + 1e-12
    share = precision / precision.sum(axis=1, keepdims=True)
    chi2 = np.sum(share * np.minimum(squares / variance, 2 * _OUTLIER**2), axis=1)
    freedom = np.maximum(1 / np.sum(share**2, axis=1) - 1, 1)
    return chi2 * freedom > chdtri(freedom, _CHANCE)
