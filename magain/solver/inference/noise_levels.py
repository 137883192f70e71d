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
_MOST_ERRORS, _TRUSTED_ERRORS = np.array([0.12, 0.2]), np.array([0.015, 0.2])
#: While the PSF is being measured. With more, a close pair could pass for one odd star.
_MOST_WHILE_MEASURING = np.array([0.06, 0.2])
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
    values, total, number = image.reshape(-1), 0.0, 0
    for n in range(len(values)):
        is_kept = values[n] == values[n]
        total, number = total + np.sqrt(abs(values[n]) if is_kept else 0.0), number + is_kept
    # For normal noise the mean root of the size is 0.822 sigma, and outliers hardly move it.
    power = (total / max(number, 1) / 0.822) ** 4
    for _ in range(2):
        limit = clip * np.sqrt(power) + least
        total, _, number = _sum_pairs(values, values, limit)
        power = total / max(number, 1) / (0.994 if clip < 4 else 1)
    products, squares, pairs = np.zeros(3), np.full(3, 1e-300), np.zeros(3)
    for i in range(len(image)):
        for lag in range(1, 3):
            product, square, number = _sum_pairs(image[i, lag:], image[i], limit)
            products[lag] += 2 * product
            squares[lag] += square
            pairs[lag] += number
    return power, products[1] / squares[1], products[2] / squares[2], pairs[2]


@kernel
def _sum_pairs(one: Array, two: Array, limit: float) -> tuple[float, float, int]:
    """Sum the products and the squares of the pairs within a limit, and count them."""
    products, squares, pairs = 0.0, 0.0, 0
    for n in range(len(one)):  # with no branch, so that it vectorises
        is_kept = (abs(one[n]) <= limit) & (abs(two[n]) <= limit)
        a, b = one[n] if is_kept else 0.0, two[n] if is_kept else 0.0
        products, squares, pairs = products + a * b, squares + (a * a + b * b), pairs + is_kept
    return products, squares, pairs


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
    base, residual = exposures.variance + noise.known_photon * noise.light, exposures.residual
    left, is_falling, counts = _unabsorbed(fit), np.zeros(len(exposures), bool), noise.of_counts
    # Sources that are missing leave residuals above zero, and errors of the PSF leave both kinds.
    usable = exposures.used & (left > 0.05) & (residual <= 0)
    usable &= counts >= _FEW_COUNTS * noise.known_photon**2
    # A source that fits badly says nothing of the others.
    usable &= noise.misfit <= counts + noise.private(smooth=False)
    for f in np.flatnonzero(~noise.is_known):
        is_telling = noise.light[f].ravel() ** 2 > 4 * noise.sky[f]
        is_telling[::4] = True
        chosen = np.flatnonzero(is_telling & usable[f].ravel())
        parts = np.array(
            [each[f].take(chosen) for each in (base, noise.light, noise.in_cores, noise.in_wings)]
        )
        squares = residual[f].take(chosen) ** 2 / left[f].take(chosen)
        before = np.array([noise.core[f], noise.wings[f]])
        levels = np.r_[1.0, noise.photon[f], before**2]
        fits_photons = not noise.has_gain[f] and _lacks_photons(scene, int(f))
        free = np.array([True, fits_photons, fits_errors, fits_errors])
        usual = np.sqrt(noise.sky[f]) * np.array([_USUAL_PHOTON, _PHOTON_SPREAD])
        prior = np.array([usual[0], usual[1] ** -2]) * (noise.is_guess[f] and free[1])
        _fit_levels(parts, squares, levels, free, prior, priors.FREEDOM)
        noise.photon[f] = min(levels[1] / min(levels[0], 1), _MOST_PHOTON * np.sqrt(noise.sky[f]))
        if fits_errors:
            most = _MOST_WHILE_MEASURING if exposures.psfs.is_guess[f] else _MOST_ERRORS
            most = _TRUSTED_ERRORS if scene.trusts_psf else most
            # A PSF from other stars has their private errors in it too.
            found = np.minimum(np.sqrt(levels[2:]), most * np.sqrt(1 + exposures.psfs.are_measured))
            if scene.is_crowded:
                found[0] = min(found[0], max(_FASTEST_RISE * before[0], _CROWD_ERRORS[0]))
            elif scene.has_trials:
                # Once blends are parted, the cores' misfit is the PSF's, and that grows outwards.
                found[1] = found.max()
            floor = before * np.where(found > 0, _FASTEST_FALL, _FASTEST_FALL**2)
            floor *= floor**2 * np.max(parts[2:] / parts[0], axis=1, initial=0) > 0.3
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
    kept = np.zeros(jacobian.root_weight.shape, np.float32)
    for _ in range(_PROBES):
        probe = np.copysign(1, random.random(kept.shape, np.float32) - 0.5)
        images = probe.copy()
        jacobian.project_out(images)
        kept += probe * images
    return ndimage.uniform_filter(kept / _PROBES, (1, 3, 3))


@kernel
def _fit_levels(
    parts: Array, squares: Array, levels: Array, free: Array, prior: Array, price: float
) -> None:
    """Fit ``squares = levels @ parts`` by Student's t, and clear each level that is not worth it.

    The first level takes up what is not the light's fault, such as stars not yet found. The second
    has a ``prior``: a mean and a precision.
    """
    normal, right, ones = np.empty((4, 4)), np.empty(4), np.ones(4)
    weights, seen = np.empty(len(squares)), np.empty(len(squares))
    for sweep in range(12):
        for n in range(len(squares)):
            variance = parts[0, n] * levels[0] + parts[1, n] * levels[1]
            variance += parts[2, n] * levels[2] + parts[3, n] * levels[3]
            seen[n] = squares[n] * (_TAILS + 1) / (_TAILS + squares[n] / variance) / _TAILS_BIAS
            weights[n] = 0.5 / variance**2
        for a in range(4):
            for b in range(a + 1):
                normal[a, b] = normal[b, a] = _weighted_dot(weights, parts[a], parts[b])
            mean, precision = ((1.0, 3.0), (prior[0], prior[1]), (0.0, 0.0), (0.0, 0.0))[a]
            right[a] = _weighted_dot(weights, parts[a], seen) + mean * precision
            normal[a, a] += precision + 1e-30
        old, is_settled = levels.copy(), True
        for _ in range(50):
            for a in range(4):
                rest = right[a] - _weighted_dot(ones, normal[a], levels)
                if free[a]:
                    levels[a] = max(levels[a] + rest / normal[a, a], 0.2 * old[a])
        if sweep < 5:
            continue
        # Judged against the noise that there would be without it, and with the others refitted.
        weakest, least = 0, price
        for a in range(4):
            is_settled &= abs(levels[a] - old[a]) <= 0.1 * old[a]
            worth = 2 * levels[a] ** 2 * _own_precision(normal, free, a)
            if a > (prior[1] > 0) and free[a] and worth < least:
                weakest, least = a, worth
        if weakest:
            free[weakest], levels[weakest] = False, 0.0
        elif is_settled:
            break


@kernel
def _weighted_dot(weights: Array, one: Array, two: Array) -> float:
    total = 0.0
    for n in range(len(one)):
        total += weights[n] * one[n] * two[n]
    return total


@kernel
def _own_precision(normal: Array, free: Array, own: int) -> float:
    """Give what is left of one level's precision once the other free ones are eliminated."""
    left = normal.copy()
    for k in range(4):
        for a in range(4 if free[k] and k != own else 0):
            share = left[a, k] / (left[k, k] + 1e-9 * normal[k, k]) * (a != k)
            for b in range(4):
                left[a, b] -= share * left[k, b]
    return float(left[own, own])


def start_cautiously(scene: Scene) -> None:
    """Allow for a PSF that is far off, until the residuals show how good it is."""
    if scene.settings.psf_error is None:
        known = scene.noise.is_known
        scene.noise.core[~known], scene.noise.wings[~known] = FIRST_ERRORS
