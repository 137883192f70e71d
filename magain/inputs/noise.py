"""A frame's variance: from its uncertainty, or guessed from its pixels."""

import astropy.units as u
import numpy as np
from astropy.nddata import NDUncertainty

from magain.exceptions import InputError, warn_user
from magain.solver.problem import Array

#: The power of the standard deviation that each kind of uncertainty holds.
_POWERS = {"std": 1, "var": 2, "ivar": -2}
_SIGMA_PER_MEDIAN_DEVIATION = 1.4826
_LEAST_COUNTS = 5


def parse_variance(
    uncertainty: NDUncertainty, values: Array, unit: u.UnitBase, masked: Array
) -> Array:
    """Turn some of an uncertainty's values into a variance in ``unit**2``, infinite if unusable."""
    kind = uncertainty.uncertainty_type
    if kind not in _POWERS:
        warn_user(
            "The frame's uncertainty is of unknown kind and is taken for a standard deviation. "
            "Wrap it in StdDevUncertainty, VarianceUncertainty or InverseVariance."
        )
    power = _POWERS.get(kind, 1)

    if uncertainty.unit is not None:
        try:
            values = values * uncertainty.unit.to(unit**power)
        except (u.UnitsError, ValueError) as error:
            raise InputError(
                f"The uncertainty's unit '{uncertainty.unit}' does not match the data's "
                f"'{unit}'. Give it in a unit that converts to '{unit**power}'."
            ) from error
    values = np.where(masked, np.nan, values)

    if negative := np.count_nonzero(values < 0):
        raise InputError(
            f"The uncertainty is negative in {negative} unmasked pixels. Correct or mask them."
        )
    with np.errstate(divide="ignore", over="ignore"):
        variance = values ** (2 / power)
    exact = variance == 0
    usable = np.isfinite(variance) & ~exact
    if not usable.any():
        raise InputError(
            "The uncertainty is zero, infinite or NaN in every unmasked pixel. Give positive "
            "errors, or none at all to have the noise measured."
        )
    if exact.any():
        warn_user(
            f"{exact.sum()} pixels have an error of zero, which would give them infinite "
            "weight; they are masked. Give them a positive error to have them used."
        )
    return np.where(usable, variance, np.inf)


def guess_variance(data: Array, masked: Array, exposure: Array | None = None) -> Array:
    """Return a rough sky variance, infinite where masked; it falls as ``exposure`` grows."""
    image = np.where(masked, np.nan, data)
    if exposure is not None:
        image = (image - np.nanmedian(image)) * np.sqrt(exposure)
    sigma = _sparse_noise(image) or block_noise(image)
    if not sigma:
        raise InputError(
            "The frame has no uncertainty, and its noise cannot be measured: it is constant, "
            "noiseless, or mostly blank or masked. Give it an uncertainty, as in "
            "NDData(data, uncertainty=StdDevUncertainty(sigma)), or mask its blank areas."
        )
    return np.where(masked, np.inf, sigma**2 / (1 if exposure is None else exposure))


def block_noise(image: Array) -> float:
    """Measure the standard deviation of the pixels that are not NaN; 0 if they show none."""
    # The mixed difference of a 2x2 block has one pixel's noise, and no level or slope.
    corners = np.array([image[:-1, :-1], image[1:, 1:], image[:-1, 1:], image[1:, :-1]])
    corners = corners[:, np.isfinite(corners).all(axis=0)]
    ranges = np.ptp(corners, axis=0)
    varying = ranges > 0  # blank areas say nothing of the noise
    deviations = np.abs((corners[0] + corners[1]) - (corners[2] + corners[3]))[varying] / 2

    if (
        len(deviations) <= max(8, len(varying) / 4)
        # Without noise, the faintest wings of the sources fade into rounding errors,
        or np.quantile(ranges[varying], 0.1) < 1e-9 * np.quantile(ranges, 0.99)
        # and a slope leaves nothing else.
        or deviations.mean() < 1e-9 * ranges.mean()
    ):
        return 0.0
    sigma = _SIGMA_PER_MEDIAN_DEVIATION * np.median(deviations)
    is_coarse = sigma < 1e-6 * np.median(ranges[varying])  # so quantised that most are zero
    return float(deviations.mean() if is_coarse else sigma)


def _sparse_noise(image: Array) -> float:
    """Measure it from lone counts, if most pixels have none; else give 0.

    Pixels whose neighbours are all equal are a fair sample of the sky, clear of the stars.
    """
    level, is_lone = image[1:-1, :-2], np.ones(image[1:-1, 1:-1].shape, bool)
    for neighbour in image[1:-1, 2:], image[:-2, 1:-1], image[2:, 1:-1]:
        is_lone &= neighbour == level
    steps = np.abs(image[1:-1, 1:-1][is_lone] - level[is_lone])
    counts = steps[steps > 0]
    if len(steps) < np.isfinite(level).sum() / 4 or len(counts) < _LEAST_COUNTS:
        return 0.0
    return float(np.median(counts) * np.sqrt(len(counts) / len(steps)))
