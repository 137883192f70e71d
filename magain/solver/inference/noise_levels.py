"""Fitting the noise model to the residuals."""

import numpy as np
from scipy import ndimage

from magain.solver.inference.fit import Fit
from magain.solver.model import priors
from magain.solver.model.scene import Scene
from magain.solver.numerics.compiled import kernel
from magain.solver.problem import Array

#: Before anything is known of them, a star's core and its wings are taken to be off by this much.
FIRST_ERRORS = np.array([0.1, 0.2])
#: In the early rounds. In a crowd, the core's would hide the blends.
_EARLY_ERRORS, _CROWD_ERRORS = (0.04, 0.1), (0.015, 0.1)
_MOST_ERRORS, _TRUSTED_ERRORS = np.array([0.06, 0.2]), np.array([0.015, 0.2])
_FASTEST_FALL, _FASTEST_RISE = 0.35, 1.2  # of those in one round: sources may still be missing
#: With no gain, a unit of the sky's noise adds about this variance, as on a sky of 2500 electrons.
_USUAL_PHOTON, _PHOTON_SPREAD, _MOST_PHOTON = 0.02, 0.04, 0.5
_TAILS, _TAILS_BIAS = 8.0, 0.851  # of Student's t, and what it makes of a normal variance
_PROBES = 3
_CLEAR_CONFUSION = 1.5  # times the sky's power: less may be chance
_FEW_COUNTS = 5.0  # below this, the noise is too skewed for its lower half to tell its size


def fit_sky_noise(fit: Fit) -> None:
    """Measure a variance that was only guessed, and the noise's power on the scale of a star."""
    scene, noise, exposures = fit.scene, fit.scene.noise, fit.scene.exposures
    sigma = np.sqrt(np.where(exposures.valid, noise.of_counts, 1))
    scaled, starlight = exposures.residual / sigma, np.abs(exposures.points) / sigma
    used, photon = exposures.used, np.broadcast_to(noise.known_photon, exposures.shape)
    for response in fit.responses:
        freedom, signal = response.freedom(response.band.smoothing)
        absorbed = np.median((2 * freedom - signal)[scene.grid.inside]) * scene.grid.sampling**2
        absorbed /= len(response.band.frames)
        for f in response.band.frames[~noise.is_known[response.band.frames]]:
            # A wrong PSF may add to the residuals under stars, so up to half the pixels go unused.
            quiet = used[f] & (starlight[f] <= max(3, np.median(starlight[f][used[f]][::5])))
            image = np.where(quiet, scaled[f], np.nan)
            count = photon[f].max() / np.sqrt(noise.sky[f])
            if noise.is_guess[f] and absorbed < 0.3:  # or else a low value would feed on itself
                factor = _pixel_variance(image, count, absorbed)
                # The guess is good to a few times; noiseless data would drive it to nothing.
                factor = max(factor, 0.01 * noise.first_sky[f] / noise.sky[f])
                exposures.variance[f] *= factor
                noise.photon[f] *= factor
                noise.sky[f], image = noise.sky[f] * factor, image / np.sqrt(factor)
            if scene.settings.fit_noise_correlation:
                noise.factor[f] = _noise_factor(image, count, exposures.psfs.fwhm[f])


def fit_confusion(scene: Scene) -> None:
    """Measure the power that unfitted stars add on the scale of a star, in a scene of one frame."""
    exposures, noise = scene.exposures, scene.noise
    sigma, used, light = exposures.psfs.fwhm[0] / 2.355, exposures.used[0], exposures.points[0]
    # Longer waves are the background's to explain. White noise keeps 0.45 of its power.
    smooth = ndimage.gaussian_filter(exposures.residual[0] * used, sigma)
    smooth = (smooth - ndimage.gaussian_filter(smooth, np.sqrt(3) * sigma)) / np.sqrt(0.45)
    spread = 1.48 * np.median(np.abs(smooth[used & (light <= np.median(light[used]))]))
    known = _CLEAR_CONFUSION * noise.sky[0] * noise.factor[0]
    noise.confusion = max(4 * np.pi * (sigma * spread) ** 2 - known, 0.0)


def _pixel_variance(image: Array, count: float, absorbed: float) -> float:
    variance = _power(image, 7, count)[0] / (1 - absorbed)
    rho, error = _correlations(image, 4, count)
    if error < 0.1 and rho[:, 0].mean() < 0.1 + 2 * error:
        # Noise that is white can be measured beyond the PSF's reach, clear of unfound stars.
        variance = min(variance, (1 + 2 * error) * _finest_power(image, count))
    return float(variance) if variance > 0 else 1.0


def _noise_factor(image: Array, count: float, fwhm: float) -> float:
    """Resampling moves noise from the pixel's scale to a star's, where white noise stands in."""
    rho, error = _correlations(image, 2, count)
    if error > 0.1:
        return 1.0
    finest = _finest_power(image, count)
    bends = np.mean([_power(np.diff(image, 2, axis), 3.5, 2 * count)[0] for axis in (0, 1)])
    each_pixel = bends / max(6 + rho.mean(axis=0) @ [-8, 2], 0.3)
    overlap = np.exp(-2 * np.log(2) * (np.array([1, 2]) / max(fwhm, 4)) ** 2)
    # Unfound stars also correlate the residuals, but only resampling takes power from the finest
    # scale. What is missing there bounds, generously, what can have moved.
    bound = (1 + 3 * max(1 - np.sqrt(finest) - error, 0)) ** 2
    factor = max(finest, min(each_pixel * np.prod(1 + 2 * rho @ overlap), bound))
    return float(factor) if factor > 1.1 + 5 * error * (1 + count) else 1.0


def _correlations(image: Array, order: int, count: float) -> tuple[Array, float]:
    """Give the noise's correlation along x and along y at two lags, and its standard error.

    Differences across an axis keep the correlation along it, and lose what the PSF has smoothed.
    """
    found = np.array(
        [_power(np.diff(each, order, axis=0), 4, 2**order * count) for each in (image, image.T)]
    )
    return found[:, 1:3], 1.4 / np.sqrt(found[:, 3].min() + 1e-9)


def _finest_power(image: Array, count: float) -> float:
    """Measure the power near the Nyquist frequency of both axes; it is 1 for white noise."""
    return _power(np.diff(np.diff(image, 2, axis=0), 2, axis=1), 3.5, 4 * count)[0] / 36


def _power(image: Array, clip: float, count: float) -> tuple[float, float, float, float]:
    return _clipped_moments(np.ascontiguousarray(image), float(clip), 4.0 * count)


@kernel
def _clipped_moments(image: Array, clip: float, least: float) -> tuple[float, float, float, float]:
    """Give the mean square, the correlations at two lags along the rows, and the pairs' number.

    NaN is left out, and so is what lies beyond ``clip`` sigma, unless it is only a few counts.
    """
    total = number = 0.0
    for value in image.reshape(-1):
        if value == value:
            total, number = total + np.sqrt(abs(value)), number + 1
    # For normal noise the mean root of the size is 0.822 sigma, and outliers hardly move it.
    power = (total / max(number, 1) / 0.822) ** 4
    for _ in range(2):
        limit, total, number = clip * np.sqrt(power) + least, 0.0, 0.0
        for value in image.reshape(-1):
            if abs(value) <= limit:
                total, number = total + value * value, number + 1
        power = total / max(number, 1) / (0.994 if clip < 4 else 1)
    products, squares, pairs = np.zeros(3), np.full(3, 1e-300), np.zeros(3)
    for row in image:
        for lag in 1, 2:
            for j in range(lag, len(row)):
                a, b = row[j - lag], row[j]
                if abs(a) <= limit and abs(b) <= limit:
                    products[lag], squares[lag] = (
                        products[lag] + 2 * a * b,
                        squares[lag] + a * a + b * b,
                    )
                    pairs[lag] += 1
    return power, products[1] / squares[1], products[2] / squares[2], pairs[2]


def fit_light_noise(fit: Fit, is_early: bool) -> Array | bool:
    """Fit the noise that grows with the light; say where private errors are still falling.

    The photon noise is linear in the light, and the stars' private errors go with its square.
    """
    scene, noise, exposures = fit.scene, fit.scene.noise, fit.scene.exposures
    fits_errors = scene.settings.psf_error is None
    if scene.settings.is_plain or noise.is_known.all() or not len(scene.sources):
        noise.core, noise.wings = (
            np.where(fits_errors & ~noise.is_known, 0, each) for each in (noise.core, noise.wings)
        )
        return False
    if is_early:
        if fits_errors:
            noise.core, noise.wings = (
                np.where(noise.is_known, each, np.maximum(each / 2, least))
                for each, least in zip(
                    (noise.core, noise.wings),
                    _CROWD_ERRORS if scene.is_crowded else _EARLY_ERRORS,
                    strict=True,
                )
            )
        return True
    base = exposures.variance + noise.known_photon * noise.light
    left, is_falling = _unabsorbed(fit), np.zeros(len(exposures), bool)
    squares = np.where(
        exposures.used & (left > 0.05), exposures.residual**2 / np.maximum(left, 0.05), np.nan
    )
    # Sources that are missing leave residuals above zero, and errors of the PSF leave both kinds.
    squares[exposures.residual > 0] = np.nan
    squares[noise.of_counts < _FEW_COUNTS * noise.known_photon**2] = np.nan
    # A source that fits badly says nothing of the others.
    squares[noise.misfit > noise.of_counts + noise.private(smooth=False)] = np.nan
    for f in np.flatnonzero(~noise.is_known):
        parts = np.array(
            [each[f].ravel() for each in (base, noise.light, noise.in_cores, noise.in_wings)]
        )
        chosen = (parts[1] ** 2 > 4 * noise.sky[f]) | (np.arange(parts.shape[1]) % 4 == 0)
        chosen &= np.isfinite(squares[f].ravel())
        before = np.array([noise.core[f], noise.wings[f]])
        levels = np.r_[1.0, noise.photon[f], before**2]
        fits_photons = not noise.has_gain[f] and _lacks_photons(scene, int(f))
        free = np.array([True, fits_photons, fits_errors, fits_errors])
        usual = np.sqrt(noise.sky[f]) * np.array([_USUAL_PHOTON, _PHOTON_SPREAD])
        prior = np.array([usual[0], usual[1] ** -2]) * (noise.is_guess[f] and free[1])
        _fit_levels(
            parts[:, chosen].T.copy(),
            squares[f].ravel()[chosen],
            levels,
            free,
            prior,
            priors.FREEDOM,
        )
        noise.photon[f] = min(levels[1] / min(levels[0], 1), _MOST_PHOTON * np.sqrt(noise.sky[f]))
        if fits_errors:
            most = _TRUSTED_ERRORS if scene.trusts_psf else _MOST_ERRORS
            # A PSF from other stars has their private errors in it too.
            found = np.minimum(np.sqrt(levels[2:]), most * np.sqrt(1 + exposures.psfs.are_measured))
            if scene.is_crowded:
                found[0] = min(found[0], max(_FASTEST_RISE * before[0], _CROWD_ERRORS[0]))
            floor = before * np.where(found > 0, _FASTEST_FALL, _FASTEST_FALL**2)
            floor *= (
                floor**2 * np.max(parts[2:, chosen] / parts[0, chosen], axis=1, initial=0) > 0.3
            )
            noise.core[f], noise.wings[f] = np.maximum(found, floor)
            is_falling[f] = np.any(found < floor)
    return is_falling


def _lacks_photons(scene: Scene, f: int) -> bool:
    """Tell whether the variance stays the sky's under the brightest pixels, as a weight map's."""
    light = np.where(scene.exposures.valid[f], scene.noise.light[f], 0)
    variance = scene.exposures.variance[f]
    return (
        bool(
            scene.noise.is_guess[f]
            or np.mean(variance[light > 0.5 * light.max()]) < 1.2 * scene.noise.sky[f]
        )
        if light.any()
        else False
    )


def _unabsorbed(fit: Fit) -> Array:
    """Map the share of the noise's variance that the fit leaves, by fitting noise alone."""
    jacobian, random = fit.jacobian, np.random.default_rng(0)
    kept, drawn = np.zeros((2, *jacobian.root_weight.shape), np.float32)
    for _ in range(_PROBES):
        images = np.where(
            random.random(kept.shape, np.float32) < 0.5, np.float32(-1), np.float32(1)
        )
        probe = images.copy()
        jacobian.project_out(images)
        kept, drawn = kept + probe * images, drawn + 1
    return ndimage.uniform_filter(kept / drawn, (1, 3, 3))


@kernel
def _fit_levels(
    parts: Array, squares: Array, levels: Array, free: Array, prior: Array, price: float
) -> None:
    """Fit ``squares = parts @ levels`` by Student's t, and clear each level that is not worth it.

    The first level takes up what is not the light's fault, such as stars not yet found. The second
    has a ``prior``: a mean and a precision.
    """
    for sweep in range(12):
        normal, right = np.diag(np.array([3.0, prior[1], 0.0, 0.0]) + 1e-30), np.zeros(4)
        right[0], right[1] = 3.0, prior[0] * prior[1]
        for n in range(len(squares)):
            row = parts[n]
            variance = (
                row[0] * levels[0] + row[1] * levels[1] + row[2] * levels[2] + row[3] * levels[3]
            )
            seen = squares[n] * (_TAILS + 1) / (_TAILS + squares[n] / variance) / _TAILS_BIAS
            for a in range(4):
                share = row[a] / (2 * variance**2)
                right[a] += share * seen
                for b in range(4):
                    normal[a, b] += share * row[b]
        old = levels.copy()
        for _ in range(50):
            for i in np.flatnonzero(free):
                rest = right[i] - np.sum(normal[i] * levels)
                levels[i] = max(levels[i] + rest / normal[i, i], 0.2 * old[i])
        if sweep < 5:
            continue
        # Judged against the noise that there would be without it, and with the others refitted.
        weakest, least = 0, price
        for a in range(1 + (prior[1] > 0), 4):
            others = np.flatnonzero(free & (np.arange(4) != a))
            scale = np.sqrt(np.diag(normal)[others])
            block = normal[others][:, others] / np.outer(scale, scale) + 1e-9 * np.eye(len(others))
            shared = normal[a][others] / scale
            worth = (
                2
                * levels[a] ** 2
                * (normal[a, a] - np.sum(shared * np.linalg.solve(block, shared)))
            )
            if free[a] and worth < least:
                weakest, least = a, worth
        if weakest:
            free[weakest], levels[weakest] = False, 0.0
        elif np.all(np.abs(levels - old) <= 0.1 * old):
            break


def start_cautiously(scene: Scene) -> None:
    """Allow for a PSF that is far off, until the residuals show how good it is."""
    if scene.settings.psf_error is None:
        known = scene.noise.is_known
        scene.noise.core[~known], scene.noise.wings[~known] = FIRST_ERRORS
