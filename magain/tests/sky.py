"""Frames with photon noise on a sky of 100, and PSFs of any shape.

A PSF is a function of the offsets in x and y, which gives the brightness of a unit flux.
"""

import numpy as np
from scipy.signal import fftconvolve
from scipy.spatial import KDTree

from magain.tests.scenes import as_frame, measured

SHAPE = 64, 64


def gaussian(fwhm=3.0):
    variance = fwhm**2 / (8 * np.log(2))
    return lambda x, y: np.exp(-(x**2 + y**2) / (2 * variance)) / (2 * np.pi * variance)


def moffat(fwhm=3.0, beta=2.5):
    area = fwhm**2 / (4 * (2 ** (1 / beta) - 1))
    return lambda x, y: (beta - 1) / (np.pi * area) * (1 + (x**2 + y**2) / area) ** -beta


def smeared(psf, path):
    """Spread a PSF evenly over a path of points x + iy."""
    return lambda x, y: sum(psf(x - point.real, y - point.imag) for point in path) / len(path)


def starlight(psf, stars, shape=SHAPE):
    """Return the light of rows of x, y and flux, integrated over each pixel."""
    nodes, weights = np.polynomial.legendre.leggauss(3)
    y, x = (np.arange(side)[:, None] + nodes / 2 for side in shape)
    light = sum(flux * psf(x - x_0, y[..., None, None] - y_0) for x_0, y_0, flux in stars)
    return np.einsum("yixj,i,j->yx", light, weights, weights) / 4


def stamp(psf, side=25):
    return starlight(psf, [[side // 2, side // 2, 1]], (side, side))


def blurred(psf, brightness, flux, shape=SHAPE, steps=5):
    """Return the light of an extended object that has this flux within the frame."""
    y, x = (np.indices(np.multiply(shape, steps)) + 0.5) / steps - 0.5
    fine, offsets = brightness(x, y), np.arange(-20 * steps, 20 * steps + 1) / steps
    seen = fftconvolve(flux * fine / fine.sum(), psf(offsets, offsets[:, None]), "same")
    return seen.reshape(shape[0], steps, shape[1], steps).mean(axis=(1, 3))


def ring(x_0, y_0, radius, width):
    """Return the brightness of a ring that is three times brighter on one side."""

    def brightness(x, y):
        offset = x - x_0 + 1j * (y - y_0)
        across = (np.abs(offset) - radius) / width
        return np.exp(-(across**2) / 2) * (2 + np.cos(np.angle(offset) - 1))

    return brightness


def exposed(light, seed=0):
    """Return a frame with its errors. A pixel's draw is the same whatever the light or the size."""
    draws = np.random.default_rng(seed).normal(size=(256, 256))[: len(light), : light.shape[1]]
    sigma = np.sqrt(100 + light)
    return as_frame(100 + light + sigma * draws, sigma)


def nine_stars(faintest, brightest, seed=0):
    places = np.mgrid[12:53:20, 12:53:20].reshape(2, -1).T
    random = np.random.default_rng(seed)
    fluxes = random.permutation(np.geomspace(faintest, brightest, 9))
    return np.column_stack([places + random.uniform(-1.5, 1.5, (9, 2)), fluxes])


def rows_of(catalog, stars):
    """Return the stars' rows in their order, having checked that there is one each and no other."""
    found = measured(catalog)[0]
    assert len(found) == len(stars), f"found {found.round(1).tolist()}"
    distances, nearest = KDTree(found[:, :2]).query(np.asarray(stars)[:, :2])
    np.testing.assert_array_less(distances, 1)
    return catalog[nearest]
