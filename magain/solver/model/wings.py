"""The PSF far from its centre: beyond a given stamp, and the Moffat profiles of a measured one."""

import numpy as np
from scipy import fft

from magain.solver.problem import Array, Profile

#: A measured PSF is a sum of Moffat profiles of one width: their beta, and their usual shares.
#: The last falls as r**-3.2, between the wings of diffraction (3) and those of seeing (3.7).
BETAS, USUAL_SHARES = np.array([3.5, 60.0, 2.2, 1.6]), np.array([0.85, 0.0, 0.0, 0.15])
_SLOPES = 2.3, 30.0  # of a power law beyond a stamp; at 2 its light would have no limit
_MISSING = 0.002  # a stamp that lacks less of its light is taken to have been normalised
_PIXEL = 0.46  # what a pixel adds to a squared FWHM
_SIGMA_PER_FWHM = 1 / 2.3548


def continued(profile: Profile, radii: Array) -> tuple[Array, Array]:
    """Fill a stamp beyond its edge with a power law, and give that law at these radii too.

    It starts at the level of the stamp's outer ring. It holds the light that the stamp lacks or,
    if there is none, falls as the stamp did.
    """
    samples, step = profile.samples, profile.oversampling
    across, up = profile.edge or (profile.radius,) * 2
    x = np.abs(np.arange(len(samples)) - len(samples) // 2) / step
    edge, distance = min(across, up), np.hypot(x, x[:, None])
    inner, outer = (
        samples[(low * edge < distance) & (distance <= high * edge)].mean()
        for low, high in ((0.55, 0.75), (0.8, 1.0))
    )
    level, slope = max(outer, 0.0), _SLOPES[1]
    if min(inner, outer) > 0:
        slope = max(1.1 * np.log(inner / outer) / np.log(0.9 / 0.65), 3.0)
    level *= 0.9**slope
    if (missing := 1 - samples.sum() / step**2) > _MISSING:
        slopes = np.geomspace(*_SLOPES, 200)
        rim = 1.12 * np.sqrt(across * up) + 0.5 / step  # of a disc as large as the stamp
        light = 2 * np.pi * level * (edge / rim) ** slopes * rim**2 / (slopes - 2)
        slope = np.interp(-missing, -light, slopes)

    def law(radius: Array) -> Array:
        return level * (edge / np.maximum(radius, edge)) ** slope

    return np.where((x > across) | (x[:, None] > up), law(distance), samples), law(radii)


def moffats(moments: Array, radius: int, step: int, radii: Array) -> tuple[Array, Array]:
    """Sample each of `BETAS` with unit flux, in a square and at ``radii``, as pixels see them.

    ``moments`` is the matrix whose eigenvalues are the squared FWHM along the two axes. The longer
    comes from smearing a round profile, so the far wings stay round.
    """
    (minor, major), axes = np.linalg.eigh(moments)
    widths = max(minor - _PIXEL, 0.5) / (4 * (2 ** (1 / BETAS) - 1))

    def profiles(squared: Array) -> Array:
        peaks = (BETAS - 1) / (np.pi * widths)
        return (peaks * (1 + squared[..., None] / widths) ** -BETAS).T

    margin = step * int(2 + np.sqrt(major - minor))
    side = fft.next_fast_len(2 * (radius * step + margin) + 1, real=True)
    x = (np.arange(side) - radius * step - margin) / step
    ky, kx = fft.fftfreq(side, 1 / step)[:, None], fft.rfftfreq(side, 1 / step)
    along = (kx * axes[0, 1] + ky * axes[1, 1]) * _SIGMA_PER_FWHM
    blur = np.sinc(kx) * np.sinc(ky) * np.exp(-2 * np.pi**2 * (major - minor) * along**2)
    spectra = fft.rfft2(profiles(x**2 + x[:, None] ** 2).astype(np.float32)) * blur.astype("f4")
    square = slice(margin, margin + 2 * radius * step + 1)
    return fft.irfft2(spectra, (side, side))[:, square, square], profiles(radii**2)


def core_moments(samples: Array, spacing: float) -> Array:
    """Give the matrix of squared FWHM of the ellipse that lies above half of a profile's peak."""
    peak = samples.max()
    # Only the surroundings of the core count, and a stamp may be far larger.
    rows, columns = (np.flatnonzero(samples.max(axis=n) > peak / 2) for n in (1, 0))
    samples = samples[max(rows[0] - 3, 0) : rows[-1] + 4, max(columns[0] - 3, 0) : columns[-1] + 4]
    slope = np.hypot(*np.gradient(samples)) + 1e-12 * peak
    inside = np.clip(0.5 + (samples - peak / 2) / slope, 0, 1)
    y, x = np.nonzero(inside)
    shares = inside[y, x] / inside.sum(dtype=float)
    offsets = np.array([x - x @ shares, y - y @ shares])
    spread = offsets * shares @ offsets.T if len(x) > 1 else np.eye(2) / 12
    return 16 * spacing**2 * (spread + 1e-3 * np.eye(2))


def first_psf(moments: Array) -> Profile:
    """Make the start for measuring a PSF, from the squared FWHM that its stars share."""
    radius = int(2 * np.sqrt(np.linalg.eigvalsh(moments)[1]) + 3)
    samples = np.tensordot(USUAL_SHARES, moffats(moments, radius, 4, np.zeros(1))[0], 1)
    return Profile(samples, 4)
