"""Frames with a known truth, which share no code with magain's solver.

PSFs, galaxies and clouds are sums of round Gaussians, so blurring and the integral over a pixel
are exact. Lengths are in pixels of the first frame.
"""

from dataclasses import dataclass, field

import numpy as np
from astropy.nddata import NDData, StdDevUncertainty
from astropy.table import Table
from astropy.wcs import WCS
from photutils.psf import ImagePSF
from scipy.optimize import brentq, linear_sum_assignment
from scipy.spatial.distance import cdist
from scipy.special import ndtr

SIGMA_PER_FWHM = 1 / np.sqrt(8 * np.log(2))


def gaussian(fwhm):
    """Return a PSF, as rows of (share of the flux, sigma)."""
    return np.array([[1.0, fwhm * SIGMA_PER_FWHM]])


def seeing(fwhm):
    """Return a PSF with wings, much like a Moffat profile."""
    shares, sigmas = np.array([0.55, 0.37, 0.08]), np.array([1.0, 1.8, 3.2])
    peaks = shares / sigmas**2
    half_width = brentq(lambda r: peaks @ (np.exp(-0.5 * (r / sigmas) ** 2) - 0.5), 0, 5)
    return np.c_[shares, sigmas * fwhm / (2 * half_width)]


def clouds(rng, count, span, sigma, peak):
    """Return extended light, as rows of (x, y, flux, sigma), from the ranges given."""
    sigmas = rng.uniform(*sigma, count)
    fluxes = rng.uniform(*peak, count) * 2 * np.pi * sigmas**2
    return np.c_[rng.uniform(*span, (count, 2)), fluxes, sigmas]


def log_uniform(rng, low, high, count):
    """Draw fluxes that are evenly spread in magnitude."""
    return np.exp(rng.uniform(np.log(low), np.log(high), count))


def draw(blobs, psf, centres, pixel, integrate=True):
    """Draw rows of (x, y, flux, sigma), blurred, on pixels with these x and y centres."""
    image = 0
    for share, blur in psf:
        sigma = np.hypot(blobs[:, 3:], blur)
        offsets = np.array([centres[axis] - blobs[:, [axis]] for axis in (0, 1)])
        if integrate:
            x, y = ndtr((offsets + pixel / 2) / sigma) - ndtr((offsets - pixel / 2) / sigma)
        else:
            x, y = pixel * np.exp(-0.5 * (offsets / sigma) ** 2) / (np.sqrt(2 * np.pi) * sigma)
        image = image + share * (blobs[:, 2] * y.T) @ x
    return image


def psf_model(psf, pixel=1, oversampling=4):
    """Tabulate a PSF as pixels of this size see it."""
    reach = oversampling * int(np.ceil(4 * psf[:, 1].max() / pixel + 1))
    axis = pixel * np.arange(-reach, reach + 1) / oversampling
    image = draw(np.array([[0, 0, 1, 0.0]]), psf, (axis, axis), pixel)
    return ImagePSF(image, oversampling=oversampling)


@dataclass
class Sky:
    """Stars and extended light on an even level, in electrons."""

    size: int
    xy: np.ndarray
    flux: np.ndarray
    extended: np.ndarray = field(default_factory=lambda: np.empty((0, 4)))
    level: float = 1000.0

    @property
    def stars(self):
        """The stars as rows of (x, y, flux, sigma)."""
        return np.c_[self.xy, self.flux, np.zeros(len(self.flux))]

    def _centres(self, pixel):
        return (np.arange(round(self.size / pixel)) + 0.5) * pixel - 0.5

    def observe(self, rng, psf, pixel=1, read_noise=0.0, shift=(0, 0)):
        """Take a frame, whose WCS knows nothing of the pointing's ``shift``."""
        centres = self._centres(pixel) + np.array(shift)[:, None]
        mean = draw(np.r_[self.stars, self.extended], psf, centres, pixel) + self.level * pixel**2
        data = rng.poisson(mean) + rng.normal(0, read_noise, mean.shape)
        wcs = WCS(naxis=2)
        wcs.wcs.ctype = "RA---TAN", "DEC--TAN"
        wcs.wcs.crpix = [(len(mean) + 1) / 2] * 2
        wcs.wcs.cdelt = np.array([-1, 1]) * pixel * 0.1 / 3600
        return NDData(data, uncertainty=StdDevUncertainty(np.sqrt(mean + read_noise**2)), wcs=wcs)

    def ideal(self, oversampling, stars=True):
        """Draw what a perfect deconvolution to 2 fine pixels FWHM would give."""
        pixel = 1 / oversampling
        blobs = np.r_[self.stars, self.extended] if stars else self.extended
        image = draw(blobs, gaussian(2 * pixel), [self._centres(pixel)] * 2, pixel, False)
        return image + self.level * pixel**2

    def guesses(self, rng, error):
        """Return rough starting positions."""
        return Table(rng.normal(self.xy, error), names=("x", "y"))

    def errors(self, catalog):
        """Return the fractional flux errors and the (x, y) errors of given stars."""
        return catalog["flux_fit"].value / self.flux - 1, positions(catalog) - self.xy

    def match(self, catalog, radius):
        """Pair stars and rows one to one within a radius, and return the indices of each."""
        distances = cdist(self.xy, positions(catalog))
        stars, rows = linear_sum_assignment(np.minimum(distances, radius))
        close = distances[stars, rows] < radius
        return stars[close], rows[close]


def positions(catalog):
    """Return a catalogue's (x, y) as an array."""
    return np.c_[np.asarray(catalog["x_fit"]), np.asarray(catalog["y_fit"])]


def rms(values):
    """Return the root mean square."""
    return np.sqrt(np.mean(np.square(values)))
