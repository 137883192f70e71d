import numpy as np
import pytest
from astropy.wcs import WCS

from magain.inputs.sky import find_sky_mapping


@pytest.mark.parametrize(
    ("system", "axes", "unit"),
    [
        ("ICRS", ("RA---TAN", "DEC--TAN"), "deg"),
        ("ICRS", ("RA---TAN", "DEC--TAN"), "arcsec"),
        ("ICRS", ("DEC--TAN", "RA---TAN"), "deg"),
        ("FK4", ("RA---TAN", "DEC--TAN"), "deg"),
    ],
)
@pytest.mark.parametrize("preserve_units", [False, True])
def test_positions_are_astropys(system, axes, unit, preserve_units):
    wcs = WCS(naxis=2, preserve_units=preserve_units)
    wcs.wcs.ctype, wcs.wcs.radesys, wcs.wcs.cunit = axes, system, (unit, unit)
    wcs.wcs.crval, wcs.wcs.crpix, wcs.wcs.cdelt = (0, 40), (10, 10), (-0.01, 0.01)
    wcs.wcs.set()
    pixels = np.array([[0.0, 3.0], [19.0, 17.0]])
    sky, expected = find_sky_mapping(wcs, (20, 20)), wcs.pixel_to_world(*pixels.T).icrs
    patches = sky.patches(pixels)
    np.testing.assert_allclose(patches.ra, expected.ra.deg, atol=1e-10, rtol=0)
    np.testing.assert_allclose(patches.dec, expected.dec.deg, atol=1e-10, rtol=0)
    np.testing.assert_allclose(sky.to_pixels(expected.galactic), pixels, atol=1e-3)
