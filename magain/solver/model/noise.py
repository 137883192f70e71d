"""The noise model: ``factor * sigma**2 + (epsilon * point sources)**2``, fitted to residuals."""

import numpy as np
from scipy import ndimage

from magain.solver.model.exposure import Exposure
from magain.solver.problem import Array

FIRST_PSF_ERROR = 0.3
_PSF_ERRORS = np.geomspace(3e-4, FIRST_PSF_ERROR, 34)
_FASTEST_FALL = 0.5  # of epsilon in one round
_MAD_TO_SIGMA = 1.4826
_LAGS = np.array([1, 2])


def pixel_variance(exposure: Exposure, cautious: bool = False) -> Array:
    """Add to each pixel's noise what a wrong PSF may have put there.

    A PSF's errors are smooth, so they do not average out over the many pixels of a well-sampled
    star. A ``cautious`` variance allows for that. It judges sources and gives the final errors,
    but would hold epsilon up if that were fitted under it.
    """
    variance = exposure.noise
    if not exposure.psf_error:
        return variance
    starlight = _starlight_squared(exposure)
    if cautious:
        # In the wings, errors are as wide as the star. Where many halos overlap, those add up to
        # a smooth sheet that does no harm.
        halo = ndimage.gaussian_filter(exposure.points, exposure.fwhm, truncate=3)
        halo = np.maximum(halo - 3 * np.median(halo), 0)
        starlight = max(1, (exposure.fwhm / 2) ** 2) * starlight + (2 * exposure.fwhm * halo) ** 2
    return variance + exposure.psf_error**2 * starlight


def trusted_share(exposure: Exposure) -> Array:
    """Give the share of each pixel's cautious variance that is noise, not the PSF's error."""
    return np.where(exposure.valid, exposure.noise, 0) / pixel_variance(exposure, cautious=True)


def _starlight_squared(exposure: Exposure) -> Array:
    return ndimage.gaussian_filter(exposure.points**2, exposure.fwhm / 4, truncate=3)


def fit_psf_error(exposure: Exposure) -> None:
    """Move epsilon towards its maximum likelihood; it falls slowly, so the fit stays cautious."""
    used = exposure.used
    variance = exposure.noise[used]
    starlight = _starlight_squared(exposure)[used] / variance
    likeliest = _likeliest_psf_error(starlight, exposure.residual[used] ** 2 / variance)
    exposure.likeliest_psf_error = likeliest
    floor = exposure.psf_error * (_FASTEST_FALL if likeliest else _FASTEST_FALL**2)
    matters = floor**2 * starlight.max(initial=0) > 1
    exposure.psf_error = float(max(likeliest, floor if matters else 0.0))


def _likeliest_psf_error(starlight: Array, misfit: Array) -> float:
    """Fit ``misfit = level + epsilon**2 starlight``, both squared and in units of the variance.

    The level takes up what is not the PSF's fault, such as stars not yet found.
    """
    # Counting the pixels in bins of both makes the fit's cost independent of their number.
    bins = [
        np.clip(np.log(each + 1e-30) * 2 + 8.5, 0, 63).astype(int) for each in (starlight, misfit)
    ]
    counts = np.bincount((64 * bins[0] + bins[1])[starlight > 9])
    filled = np.flatnonzero(counts)
    light, power = np.exp((np.array(divmod(filled, 64)) - 8) / 2)
    levels = np.geomspace(1, 300, 12)[:, None, None]
    spread = (levels + np.r_[0, _PSF_ERRORS][:, None] ** 2 * light).astype(np.float32)
    power = power.astype(np.float32)
    # Student's t: a few cosmic rays or saturated stars must not set the error of all the others.
    costs = np.log(spread) + 11 * np.log(1 + power / 10 / spread)
    cost = np.min(costs @ counts[filled].astype(float), axis=0)
    best = int(np.argmin(cost[1:]))
    return float(_PSF_ERRORS[best]) if cost[0] - cost[1 + best] > 9 else 0.0


def measure_variance(exposure: Exposure, freedom: float) -> None:
    """Replace a guessed variance by that of the residuals, plus the model's photon noise.

    ``freedom`` is the share of the noise's variance that the fit has absorbed.
    """
    valid = exposure.valid
    model = (exposure.points + exposure.extended + exposure.zero / exposure.unit)[valid]
    photons = np.maximum(model - np.percentile(model, 30), 0) / (exposure.gain or np.inf)
    sky = exposure.variance[valid].min()
    exposure.variance = exposure.variance.copy()
    exposure.variance[valid] = sky + photons
    if freedom > 0.3:  # then too little is left to go by, and a low value would feed on itself
        return
    scaled = _quiet_residual(exposure)
    factor = _scatter(scaled, clip=7) ** 2 / (1 - freedom)
    rho, error = _correlations(scaled, order=4)
    if error < 0.1 and rho[:, 0].mean() < 0.1 + 2 * error:
        # Noise that is white can be measured beyond the PSF's reach, clear of unfound stars.
        factor = min(factor, (1 + 2 * error) * _finest_power(scaled))
    # The guess is good to a few times; noiseless data would otherwise drive it to nothing.
    exposure.variance[valid] = max(sky * factor, 1e-2 * exposure.first_variance) + photons


def fit_noise_factor(exposure: Exposure) -> None:
    """Measure the noise's power on the scale of a star, relative to the stated variance.

    Resampling moves noise from the pixel's scale to a star's, where white noise of this power
    stands in for it.
    """
    exposure.noise_factor = 1.0
    scaled = _quiet_residual(exposure)
    rho, error = _correlations(scaled, order=2)
    if error > 0.1:
        return
    finest = _finest_power(scaled)
    bends = np.mean([_scatter(np.diff(scaled, 2, axis)) ** 2 for axis in (0, 1)])
    each_pixel = bends / max(6 + rho.mean(axis=0) @ [-8, 2], 0.3)
    overlap = np.exp(-2 * np.log(2) * (_LAGS / max(exposure.fwhm, 4)) ** 2)
    measured = each_pixel * np.prod(1 + 2 * rho @ overlap)
    # Unfound stars also correlate the residuals, but only resampling takes power from the finest
    # scale. What is missing there bounds, generously, what can have moved.
    bound = (1 + 3 * max(1 - np.sqrt(finest) - error, 0)) ** 2
    factor = max(finest, min(measured, bound))
    if factor > 1.1 + 5 * error:
        exposure.noise_factor = float(factor)


def _correlations(scaled: Array, order: int) -> tuple[Array, float]:
    """Give the noise's correlation along x and along y at each lag, and its standard error.

    Differences across an axis keep the correlation along it, and lose what the PSF has smoothed.
    """
    rho, count = np.zeros((2, len(_LAGS))), np.inf
    for axis, image in enumerate((scaled, scaled.T)):
        fine = np.diff(image, order, axis=0)
        count = min(count, np.sum(np.isfinite(fine[:, 2:] + fine[:, :-2])))
        if count < 100:
            return rho, np.inf
        fine[np.abs(fine) > 4 * _scatter(fine)] = np.nan
        rho[axis] = [_correlation(fine[:, lag:], fine[:, :-lag]) for lag in _LAGS]
    return rho, 1.4 / np.sqrt(count)


def _finest_power(scaled: Array) -> float:
    """Measure the power near the Nyquist frequency of both axes; it is 1 for white noise."""
    return _scatter(np.diff(np.diff(scaled, 2, axis=0), 2, axis=1)) ** 2 / 36


def _quiet_residual(exposure: Exposure) -> Array:
    """Give the residual in sigma, with NaN where a wrong PSF may add to it; half at most."""
    sigma = np.sqrt(exposure.variance)
    starlight = np.abs(exposure.points) / sigma
    quiet = exposure.used & (starlight <= max(3, np.median(starlight[exposure.valid])))
    return np.where(quiet & (exposure.glare < exposure.variance), exposure.residual / sigma, np.nan)


def _scatter(values: Array, clip: float = 3.5) -> float:
    """Give the root mean square of the finite values, without outliers."""
    values = np.abs(values[np.isfinite(values)])
    if not len(values):
        return np.inf
    limit = clip * _MAD_TO_SIGMA * np.median(values[:: 1 + len(values) // 10_000])
    return float(np.sqrt(np.mean(values[values <= limit] ** 2) / (0.994 if clip < 4 else 1)))


def _correlation(a: Array, b: Array) -> float:
    both = np.isfinite(a + b)
    a, b = a[both], b[both]
    return float(2 * np.sum(a * b) / (np.sum(a * a + b * b) + 1e-300))
