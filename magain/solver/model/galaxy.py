"""A galaxy: a Sersic profile as a sum of Gaussians, which a sum of Gaussians blurs exactly.

Its shape is the log of its half-light radius, two parts of its shear, and the log of its index.
"""

import numpy as np
from scipy import optimize, special

from magain.solver.numerics.compiled import kernel
from magain.solver.numerics.gaussians import add_gaussian
from magain.solver.problem import Array

#: The Gaussians' widths, in half-light radii. One is the whole profile of index 0.5.
WIDTHS = 1.7 ** np.arange(-8, 5) / np.sqrt(2 * np.log(2))
LOG_INDICES = np.linspace(np.log(0.5), np.log(6.0), 25)
_PSF_WIDTHS = np.array([0.65, 1.0, 1.6, 3.0, 7.0])  # in that of the PSF's core
_NARROW = 0.25  # of a variance: narrower Gaussians than this share of the blur are merged


def _sersic_shares() -> Array:
    """Fit the Gaussians' fluxes to the light in each ring, for each index."""
    radii, rows = np.geomspace(0.005, 30, 150), []
    design = (radii[:, None] / WIDTHS) ** 2 * np.exp(-0.5 * (radii[:, None] / WIDTHS) ** 2)
    weight = (radii + 0.05) ** -0.5
    design = np.vstack([design * weight[:, None], np.full(len(WIDTHS), 10.0)])
    for index in np.exp(LOG_INDICES):
        z = special.gammaincinv(2 * index, 0.5) * radii ** (1 / index)
        light = z ** (2 * index) * np.exp(-z) / (index * special.gamma(2 * index))
        shares = optimize.nnls(design, np.r_[light * weight, 10.0])[0]
        rows.append(shares / shares.sum())
    return np.array(rows)


SHARES = _sersic_shares()


def psf_gaussians(image: Array, spacing: float, moments: Array) -> Array:
    """Fit concentric Gaussians to a PSF, and give each one's flux, ``xx``, ``yy`` and ``xy``."""
    minor = np.linalg.eigvalsh(moments)[0]
    spreads = (moments + minor * (_PSF_WIDTHS[:, None, None] ** 2 - 1) * np.eye(2)) / 2.3548**2
    xy = (np.indices(image.shape)[::-1, ::2, ::2].reshape(2, -1) - len(image) // 2) * spacing
    design = np.exp(-0.5 * np.sum(xy * (np.linalg.inv(spreads) @ xy), axis=1))
    design /= 2 * np.pi * np.sqrt(np.linalg.det(spreads))[:, None]
    firm = 3 * image.max()
    design = np.vstack([design.T, np.full(len(spreads), firm)])
    fluxes = optimize.nnls(design, np.r_[image[::2, ::2].ravel(), firm])[0]
    return np.column_stack([fluxes / fluxes.sum(), *spreads.reshape(-1, 4).T[[0, 3, 1]]])


@kernel
def galaxy_gaussians(shape: Array, matrix: Array) -> tuple[Array, Array, Array]:
    """Give the Gaussians' shares, and their slopes by the log index.

    Also give the moments ``xx``, ``yy`` and ``xy`` of a Gaussian of unit width on a frame with this
    matrix, and in three more rows their slopes by the log radius and the shear.
    """
    spacing = LOG_INDICES[1] - LOG_INDICES[0]
    where = min(max((shape[3] - LOG_INDICES[0]) / spacing, 0.0), len(LOG_INDICES) - 1.001)
    rise = SHARES[int(where) + 1] - SHARES[int(where)]
    area, plus, cross = np.exp(2 * shape[0]), shape[1], shape[2]
    mean = np.sqrt(1 + plus**2 + cross**2)  # so that the shear keeps areas
    own = (
        (mean + plus, mean - plus, cross),
        (2 * (mean + plus), 2 * (mean - plus), 2 * cross),
        (plus / mean + 1, plus / mean - 1, 0.0),
        (cross / mean, cross / mean, 1.0),
    )
    moments, a, b, c, d = np.empty((4, 3)), matrix[0, 0], matrix[0, 1], matrix[1, 0], matrix[1, 1]
    for n, (xx, yy, xy) in enumerate(own):
        moments[n, 0] = area * (a * a * xx + b * b * yy + 2 * a * b * xy)
        moments[n, 1] = area * (c * c * xx + d * d * yy + 2 * c * d * xy)
        moments[n, 2] = area * (a * c * xx + b * d * yy + (a * d + b * c) * xy)
    return SHARES[int(where)] + (where - int(where)) * rise, rise / spacing, moments


@kernel
def add_galaxy(
    x: float, y: float, shape: Array, matrix: Array, blur: Array, floor: float, out: Array
) -> None:
    """Add a galaxy of unit flux, blurred by `psf_gaussians`, as `add_gaussian` adds."""
    shares, slopes, moments = galaxy_gaussians(shape, matrix)
    mean, skew = (moments[0, 0] + moments[0, 1]) / 2, (moments[0, 0] - moments[0, 1]) / 2
    skew = np.sqrt(skew**2 + moments[0, 2] ** 2)
    sharpest, terms = min(blur[0, 1], blur[0, 2]), np.zeros(17)
    share = slope = spread = spread_slope = 0.0
    for j in range(len(WIDTHS)):
        share, spread = share + shares[j], spread + shares[j] * WIDTHS[j] ** 2
        slope, spread_slope = slope + slopes[j], spread_slope + slopes[j] * WIDTHS[j] ** 2
        is_narrow = j + 1 < len(WIDTHS) and (mean + skew) * WIDTHS[j + 1] ** 2 < _NARROW * sharpest
        if is_narrow or share < 1e-5:
            continue
        size = spread / share
        flux = xx = yy = xy = 0.0
        for n in range(len(blur)):
            flux, xx = flux + blur[n, 0], xx + blur[n, 0] * blur[n, 1]
            yy, xy = yy + blur[n, 0] * blur[n, 2], xy + blur[n, 0] * blur[n, 3]
            if flux <= 0 or (n + 1 < len(blur) and blur[n + 1, 1] < _NARROW * size * (mean - skew)):
                continue
            terms[0], terms[13] = flux * share, flux * slope
            for m in range(3):
                terms[14 + m] = flux * (spread_slope - size * slope) * moments[0, m]
                for parameter in range(3):
                    terms[2 + 4 * parameter + m] = flux * spread * moments[1 + parameter, m]
            xx, yy = xx / flux + size * moments[0, 0], yy / flux + size * moments[0, 1]
            add_gaussian(x, y, xx, yy, xy / flux + size * moments[0, 2], terms, floor, out)
            flux = xx = yy = xy = 0.0
        share = slope = spread = spread_slope = 0.0


@kernel
def galaxy_reach(shape: Array, matrix: Array, blur: Array, floor: float) -> tuple[float, float]:
    """Give how far in x and y a galaxy of unit flux is brighter than ``floor``."""
    shares, _, moments = galaxy_gaussians(shape, matrix)
    across = up = 0.0
    for j in range(len(WIDTHS)):
        for n in range(len(blur)):
            xx, yy = (
                blur[n, 1] + WIDTHS[j] ** 2 * moments[0, 0],
                blur[n, 2] + WIDTHS[j] ** 2 * moments[0, 1],
            )
            xy = blur[n, 3] + WIDTHS[j] ** 2 * moments[0, 2]
            peak = shares[j] * blur[n, 0] / (2 * np.pi * np.sqrt(xx * yy - xy * xy))
            limit = 2 * np.log(max(peak / floor, 1.0))
            across, up = max(across, limit * xx), max(up, limit * yy)
    return np.sqrt(across), np.sqrt(up)


@kernel
def unblurred_share(shape: Array, matrix: Array, blur: Array) -> float:
    """Give the share of a galaxy that is compact enough to show the PSF's fine detail."""
    shares, _, moments = galaxy_gaussians(shape, matrix)
    size, total = (moments[0, 0] + moments[0, 1]) / (blur[1, 1] + blur[1, 2]), 0.0
    for j in range(len(WIDTHS)):
        total += shares[j] / (1 + size * WIDTHS[j] ** 2) ** 3
    return total


def describe(shape: Array) -> Array:
    """Give each galaxy's half-light radius along its major axis, axis ratio, angle and index."""
    shear = np.hypot(shape[:, 1], shape[:, 2])
    elongation = np.sqrt(1 + shear**2) + shear
    radius, angle = np.exp(shape[:, 0]) * np.sqrt(elongation), np.arctan2(*shape[:, 2:0:-1].T) / 2
    return np.column_stack([radius, 1 / elongation, angle, np.exp(shape[:, 3])])
