"""Blind runs with default settings on real frames, whose truth is known from elsewhere."""

import warnings

import numpy as np
import pytest
from astropy.io import fits
from astropy.nddata import NDData, StdDevUncertainty
from astropy.table import Table
from astropy.wcs import WCS, FITSFixedWarning
from photutils.psf import ImagePSF
from scipy import ndimage
from scipy.spatial.distance import cdist

from magain import MCSDeconvolver, MultiFrameMCSDeconvolver

from .scenes import measured, real_data

pytestmark = pytest.mark.slow


def read(name):
    """Return the frame in a file, and its PSF as an array."""
    with fits.open(real_data(name), memmap=False) as hdus:
        frame = NDData(hdus["SCI"].data, uncertainty=StdDevUncertainty(hdus["ERR"].data))
        return frame, hdus["PSF"].data


def test_a_lensed_quasar_seen_by_hst():
    frame, psf = read("quads_space/j1537_hst_f814w.fits")
    table = Table.read(real_data("quads_space/j1537_hst_f814w_positions.ecsv"))
    quasars = np.column_stack([table["x"], table["y"]])
    result = MCSDeconvolver(ImagePSF(psf / psf.sum()))(frame)

    found = measured(result.catalog)[0][:, :2]
    distance = cdist(quasars, found)
    offsets = found[distance.argmin(axis=1)] - quasars
    mas_per_pixel = 40
    assert mas_per_pixel * np.sqrt(offsets.var(axis=0).mean()) <= 6
    assert 4 <= np.sum(distance <= 2) <= 5, "the quasars are split"
    sky, sigma = np.percentile(frame.data, 20), np.median(frame.uncertainty.array)
    assert 4 * np.nanmin(result.background.data) >= sky - 8 * sigma, "the background rings"


def test_the_globular_cluster_m2_against_hst():
    frame, psf = read("m2_sdss/m2_i.fits")
    hst = np.column_stack(list(Table.read(real_data("m2_sdss/hst.ecsv")).columns.values()))
    ours = measured(MCSDeconvolver(ImagePSF(psf, oversampling=5))(frame).catalog)[0]

    close = cdist(ours[:, :2], hst[:, :2]) <= 0.75
    ratio = ours[:, 2:] / hst[:, 2]
    same = close & (ratio > 10**-0.2) & (ratio < 10**0.2)  # half a magnitude
    faintest = 630
    completeness = same.any(axis=0)[hst[:, 2] > faintest].mean()
    purity = same.any(axis=1)[ours[:, 2] > faintest].mean()
    assert completeness >= 0.7
    assert purity >= 0.78


@pytest.mark.parametrize("blend", ["", "1"])
def test_galaxies_from_the_ground_come_closer_to_hst(blend):
    ground, space = (real_data(f"hsc_hst_pair/Cut_{name}{blend}.fits") for name in ("HSC", "HST"))
    image, psf = fits.getdata(ground)[2], fits.getdata(real_data("hsc_hst_pair/PSF_HSC.fits"))[2]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FITSFixedWarning)
        ground_wcs, space_wcs = (WCS(fits.getheader(each)).celestial for each in (ground, space))
    result = MCSDeconvolver(psf)(NDData(image, wcs=ground_wcs))

    # The result's resolution is 5.6 of HST's pixels, and HST's own is 3.2.
    truth = ndimage.gaussian_filter(
        fits.getdata(space).astype(float), np.sqrt(5.6**2 - 3.2**2) / 2.355
    )
    y, x = np.mgrid[10:90, 10:90]
    place = np.array(space_wcs.world_to_pixel(result.deconvolved.wcs.pixel_to_world(x, y)))[::-1]

    def unexplained(fine):
        """Give the share of the truth's rms that is left, at the best small shift and scale."""
        shifts = np.indices((9, 9)).reshape(2, -1).T[..., None, None] - 4
        seen = (ndimage.map_coordinates(truth, place + shift, order=1) for shift in shifts)
        return np.sqrt(
            1 - max(np.corrcoef(each.ravel(), fine[y, x].ravel())[0, 1] for each in seen) ** 2
        )

    before = unexplained(ndimage.zoom(image, 2, grid_mode=True, mode="nearest"))
    assert unexplained(result.deconvolved.data) < 0.85 * before


def test_five_bands_of_galaxies_do_not_widen_their_psfs():
    """Widened, they would give a warning, and 93% of the light to points."""
    cube, psfs = (
        fits.getdata(real_data(f"hsc_hst_pair/{n}.fits")) for n in ("Cut_HSC1", "PSF_HSC")
    )
    result = MultiFrameMCSDeconvolver(list(psfs))(list(cube), bands=list("grizy"))
    assert result.converged
    # Cores and clumps that only HST resolves still take 47%.
    assert result.catalog["flux_fit"].sum() < 1.5 * result.extended["flux"].sum()
