"""Blind runs with default settings on real frames, whose truth is known from elsewhere."""

import numpy as np
from astropy.io import fits
from astropy.nddata import NDData, StdDevUncertainty
from astropy.table import Table
from photutils.psf import ImagePSF
from scipy.spatial.distance import cdist

from magain import MCSDeconvolver

from .scenes import measured, real_data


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
