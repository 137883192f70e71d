"""Simulated images with a known truth, for examples and tests.

They are drawn with photutils and astropy alone, so that a fault in the solver cannot hide in them.
"""

from dataclasses import dataclass

import astropy.units as u
import numpy as np
from astropy.modeling.models import Gaussian2D
from astropy.nddata import CCDData, StdDevUncertainty
from astropy.table import QTable, Table, hstack
from astropy.wcs import WCS
from photutils.psf import ImagePSF, MoffatPSF
from scipy.optimize import linear_sum_assignment

from magain.exceptions import InputError

__all__ = ["SimulatedField", "make_blended_field"]

_UNIT = u.count
_SKY = 200.0
_FAINTEST, _BRIGHTEST = 4e3, 6e4
_PIXEL_SCALE = 0.2 * u.arcsec

# Lengths in pixels.
_FWHM = 4.0
_SEPARATION_RANGE = (0.7 * _FWHM, 1.5 * _FWHM)
_CELL = round(4 * _FWHM)
_MATCH_RADIUS = 0.25 * _FWHM


@dataclass(frozen=True, eq=False)
class SimulatedField:
    """A simulated frame, with its PSF and what was put into it.

    Parameters
    ----------
    frame : `~astropy.nddata.CCDData`
        The noisy image, with its unit, uncertainty and WCS.
    psf : `~photutils.psf.ImagePSF`
        The PSF that the sources were drawn with.
    truth : `~astropy.table.QTable`
        ``id``, ``x``, ``y``, ``flux``, ``ra`` and ``dec`` of each point source.
    background : `~astropy.units.Quantity`
        The frame without its point sources and noise: blurred, and with the sky included.
    """

    frame: CCDData
    psf: ImagePSF
    truth: QTable
    background: u.Quantity

    def compare(self, catalog: QTable) -> Table:
        """Set a fitted catalogue beside the truth.

        Sources are paired one to one, if they lie within a pixel of each other.

        Parameters
        ----------
        catalog : `~astropy.table.QTable`
            A table with ``id``, ``x_fit``, ``y_fit``, ``flux_fit`` and ``flux_err``, such as
            `magain.MCSResult.catalog`.

        Returns
        -------
        `~astropy.table.Table`
            Those columns, and ``x_true``, ``y_true`` and ``flux_true``. The true sources come
            first and in order, with their fit masked if they were missed. Fitted sources that
            match none follow, with their truth masked.
        """
        true = Table(self.truth["x", "y", "flux"], names=["x_true", "y_true", "flux_true"])
        fitted = Table(catalog["id", "x_fit", "y_fit", "flux_fit", "flux_err"])
        distance = np.hypot(
            np.subtract.outer(true["x_true"].value, fitted["x_fit"].value),
            np.subtract.outer(true["y_true"].value, fitted["y_fit"].value),
        )
        # With the cost capped, a far or NaN position cannot break up a close match.
        true_rows, fitted_rows = linear_sum_assignment(np.fmin(distance, _MATCH_RADIUS))
        close = distance[true_rows, fitted_rows] < _MATCH_RADIUS

        partners = np.full(len(true), -1)
        partners[true_rows[close]] = fitted_rows[close]
        unmatched = np.setdiff1d(np.arange(len(fitted)), partners)
        # Row -1, the partner of every missed source, is blank; hstack pads the truth likewise.
        fitted.add_row([0] * len(fitted.columns), mask=[True] * len(fitted.columns))
        both = hstack([true, fitted[np.concatenate([partners, unmatched])]])
        return both["id", "x_true", "x_fit", "y_true", "y_fit", "flux_true", "flux_fit", "flux_err"]


def make_blended_field(
    *, shape: tuple[int, int] = (64, 80), n_pairs: int = 8, seed: int = 0
) -> SimulatedField:
    """Simulate close pairs of stars on a galaxy and a filament.

    The PSF is a Moffat profile with a FWHM of 4 pixels, and the stars of a pair are 0.7 to 1.5 FWHM
    apart. The data are photon counts, with Poisson noise.

    Parameters
    ----------
    shape : tuple of int, optional
        The frame's ``(ny, nx)``. Each pair needs 16 × 16 pixels.
    n_pairs : int, optional
        The number of pairs.
    seed : int, optional
        Seeds the positions, the fluxes and the noise.

    Returns
    -------
    SimulatedField
        The frame, its PSF and the truth.

    Raises
    ------
    magain.InputError
        If the frame has no room for the pairs.

    Examples
    --------
    >>> from magain.datasets import make_blended_field
    >>> field = make_blended_field(shape=(32, 48), n_pairs=3)
    >>> field.frame.shape, len(field.truth)
    ((32, 48), 6)
    """
    rng = np.random.default_rng(seed)
    x, y = _place_pairs(shape, n_pairs, rng)
    flux = _FAINTEST * (_BRIGHTEST / _FAINTEST) ** rng.random(x.size)

    psf = _make_psf()
    background = _draw_background(shape)
    rows, columns = np.indices(shape)
    expected = background.copy()
    for source in zip(flux, x, y, strict=True):
        expected += psf.evaluate(columns, rows, *source)

    wcs = _make_wcs(shape)
    frame = CCDData(
        rng.poisson(expected).astype(float),
        unit=_UNIT,
        # From the expected counts: errors from the noisy ones would bias faint fluxes low.
        uncertainty=StdDevUncertainty(np.sqrt(expected)),
        wcs=wcs,
    )
    ra, dec = wcs.pixel_to_world_values(x, y) * u.deg
    ids = np.arange(1, x.size + 1)
    truth = QTable({"id": ids, "x": x, "y": y, "flux": flux * _UNIT, "ra": ra, "dec": dec})
    return SimulatedField(frame, psf, truth, background * _UNIT)


def _place_pairs(
    shape: tuple[int, int], n_pairs: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The stars' x and y. Each pair gets a grid cell of its own, so no two stars coincide."""
    if len(shape) != 2 or min(shape) < _CELL:
        raise InputError(f"shape must be (ny, nx), each at least {_CELL} pixels, not {shape}.")
    ny, nx = shape
    cells_y, cells_x = ny // _CELL, nx // _CELL
    if not 1 <= n_pairs <= cells_y * cells_x:
        raise InputError(
            f"n_pairs must be from 1 to {cells_y * cells_x} for shape {shape}, not {n_pairs}."
        )
    row, column = np.divmod(rng.choice(cells_y * cells_x, n_pairs, replace=False), cells_x)
    jitter = rng.uniform(-0.5 * _FWHM, 0.5 * _FWHM, size=(2, n_pairs))
    x = (column + 0.5) * nx / cells_x - 0.5 + jitter[0]
    y = (row + 0.5) * ny / cells_y - 0.5 + jitter[1]

    angle = rng.uniform(0, np.pi, size=(n_pairs, 1))
    offset = np.outer(rng.uniform(*_SEPARATION_RANGE, size=n_pairs), [-0.5, 0.5])
    return (
        (x[:, None] + offset * np.cos(angle)).ravel(),
        (y[:, None] + offset * np.sin(angle)).ravel(),
    )


def _make_psf() -> ImagePSF:
    """A Moffat profile, taken as the effective PSF: the pixel response is part of it."""
    beta, oversampling = 3.5, 4
    alpha = _FWHM / (2 * np.sqrt(2 ** (1 / beta) - 1))
    half = round(4 * _FWHM * oversampling)
    y, x = np.mgrid[-half : half + 1, -half : half + 1] / oversampling
    samples = MoffatPSF(alpha=alpha, beta=beta)(x, y)
    return ImagePSF(samples * oversampling**2 / samples.sum(), oversampling=oversampling)


def _draw_background(shape: tuple[int, int]) -> np.ndarray:
    """Sky, a galaxy and a filament, as the detector sees them: all are wider than the PSF."""
    ny, nx = shape
    disc = Gaussian2D(200, 0.4 * nx, 0.55 * ny, 3.5 * _FWHM, 2.2 * _FWHM, theta=0.5)
    bulge = Gaussian2D(150, 0.4 * nx, 0.55 * ny, 1.5 * _FWHM, 1.2 * _FWHM, theta=0.5)
    filament = Gaussian2D(100, 0.8 * nx, 0.3 * ny, 5 * _FWHM, 1.1 * _FWHM, theta=1.1)
    y, x = np.indices(shape)
    return _SKY + (disc + bulge + filament)(x, y)


def _make_wcs(shape: tuple[int, int]) -> WCS:
    """A tangent projection, rotated so that swapped or flipped axes show."""
    ny, nx = shape
    scale = _PIXEL_SCALE.to_value(u.deg)
    angle = np.radians(25)
    wcs = WCS(naxis=2)
    wcs.wcs.ctype = ["RA---TAN", "DEC--TAN"]
    wcs.wcs.crval = [150.0, -30.0]
    wcs.wcs.crpix = [(nx + 1) / 2, (ny + 1) / 2]
    wcs.wcs.cdelt = [-scale, scale]
    wcs.wcs.pc = [[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]]
    wcs.wcs.set()
    wcs.array_shape = shape
    return wcs
