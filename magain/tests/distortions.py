"""A WCS of each kind, and the check that a fine grid's WCS agrees with its frame's."""

import warnings
from pathlib import Path

import astropy
import numpy as np
import pytest
from astropy.io import fits
from astropy.utils.exceptions import AstropyWarning
from astropy.wcs import WCS, DistortionLookupTable, Sip
from astropy.wcs.utils import proj_plane_pixel_scales

from magain.tests.scenes import SHAPE, real_data, tangent_wcs


def from_cards(projection="TAN", **cards):
    header = fits.Header({"CTYPE1": f"RA---{projection}", "CTYPE2": f"DEC--{projection}"})
    header.update(CRVAL1=359.999, CRVAL2=-40.0, CRPIX1=7.3, CRPIX2=21.9, **cards)
    return WCS(header)


def with_sip():
    wcs = tangent_wcs(axes=("RA---TAN-SIP", "DEC--TAN-SIP"))
    a, b = np.random.default_rng(0).normal(0, 1e-4, (2, 4, 4)) * np.tri(4)[::-1]
    wcs.sip = Sip(a, b, -a, -b, wcs.wcs.crpix)
    return wcs


def with_lookup_tables():
    wcs = tangent_wcs()
    tables = np.random.default_rng(0).normal(0, 0.2, (4, 6, 7)).astype("float32")
    for name, table in zip(["cpdis1", "cpdis2", "det2im1", "det2im2"], tables, strict=True):
        setattr(wcs, name, DistortionLookupTable(table, (1, 2), (3, 5), (8, 7)))
    return wcs


def from_file(path, extension=0):
    with fits.open(path) as hdus, warnings.catch_warnings():
        warnings.simplefilter("ignore", AstropyWarning)
        return WCS(hdus[extension].header, hdus)


def dss_plate():
    path = Path(astropy.__file__).parent / "wcs/tests/data/dss.14.29.56-62.41.05.fits.gz"
    if not path.exists():
        pytest.skip("Astropy was installed without its test data")
    return from_file(path)


MATRIX = {"CD1_1": -5e-5, "CD1_2": 2e-5, "CD2_1": 2e-5, "CD2_2": 5e-5}
KINDS = {
    "CD": tangent_wcs,
    "PC": lambda: from_cards(CDELT1=-5e-5, CDELT2=7e-5, PC1_2=0.4, PC2_1=-0.3),
    "CDELT": lambda: from_cards(CDELT1=-5e-5, CDELT2=7e-5),
    "CROTA": lambda: from_cards(CDELT1=-5e-5, CDELT2=7e-5, CROTA2=25.0),
    "PC and CD": lambda: from_cards(PC1_1=-4e-5, PC1_2=1e-5, PC2_1=1e-5, PC2_2=4e-5, **MATRIX),
    "Galactic": lambda: tangent_wcs(axes=("GLON-CAR", "GLAT-CAR"), centre=(18.0, 0.0)),
    "TPV": lambda: from_cards("TPV", PV1_1=1.0, PV2_1=1.0, PV1_4=9.0, PV2_6=-7.0, **MATRIX),
    "SIP": with_sip,
    "lookup tables": with_lookup_tables,
    "DSS": dss_plate,
    "real SIP": lambda: from_file(real_data("formats/sip-wcs.fits")),
    "real lookup tables": lambda: from_file(real_data("formats/dist_lookup.fits.gz"), 1),
}


def assert_same_sky(coarse, fine, oversampling, scale=None):
    """Compare the corners and an inner grid to 1e-6 pixel; ``scale`` is a pixel in degrees."""
    x, y = np.meshgrid(*(np.linspace(-0.5, size - 0.5, 7) for size in SHAPE[::-1]))
    expected = coarse.pixel_to_world(x, y)
    found = fine.pixel_to_world(oversampling * (x + 0.5) - 0.5, oversampling * (y + 0.5) - 0.5)
    scale = scale or proj_plane_pixel_scales(coarse).min()
    assert expected.separation(found).deg.max() < 1e-6 * scale
