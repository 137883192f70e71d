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
