"""Small FITS files in the layouts of archives."""

import numpy as np
from astropy.io import fits
from astropy.nddata import StdDevUncertainty
from astropy.wcs import WCS, Sip


def extension(data, name=None, version=None, kind=fits.ImageHDU, **cards):
    hdu = kind(data, fits.Header(cards), name=name)
    if version:
        hdu.ver = version
    return hdu


def sigma(frame):
    return frame.uncertainty.represent_as(StdDevUncertainty).array


def notes(frame):
    return " ".join(frame.meta["MCSNOTE*"].values())


def distorted(first=(0, 0)):
    """Return the cards of the part of a 4096 x 2048 chip that begins at this ``(x, y)``."""
    wcs = WCS(naxis=2)
    wcs.wcs.ctype, wcs.wcs.crval = ("RA---TAN-SIP", "DEC--TAN-SIP"), (5.6, -72.0)
    wcs.wcs.crpix, wcs.wcs.cd = np.subtract((2049, 1025), first), np.diag([-0.05, 0.05]) / 3600
    a, b = np.zeros((2, 3, 3))
    a[2, 0], b[0, 2] = 1e-5, 1.5e-5
    wcs.sip = Sip(a, b, None, None, wcs.wcs.crpix)
    return dict(wcs.to_header(relax=True))


def area(x, y):
    """Return the relative area of that chip's pixels."""
    return (1 + 2e-5 * (x - 2048)) * (1 + 3e-5 * (y - 1024))
