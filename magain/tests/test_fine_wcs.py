import pytest
from astropy.wcs.wcsapi import HighLevelWCSWrapper, SlicedLowLevelWCS
from numpy.testing import assert_allclose

from magain.report.fine_wcs import fine_wcs
from magain.tests.distortions import KINDS, assert_same_sky
from magain.tests.scenes import SHAPE, tangent_wcs


@pytest.mark.parametrize("oversampling", [1, 2, 3])
@pytest.mark.parametrize("kind", KINDS)
def test_fits_wcs(kind, oversampling):
    wcs = KINDS[kind]()
    fine = fine_wcs(wcs, oversampling, SHAPE)
    assert_same_sky(KINDS[kind](), fine, oversampling)
    assert_same_sky(KINDS[kind](), wcs, 1)
    assert fine.array_shape == (oversampling * SHAPE[0], oversampling * SHAPE[1])


def test_inverse_sip_polynomials():
    wcs = KINDS["SIP"]()
    fine = fine_wcs(wcs, 3, SHAPE)
    expected = 3 * (wcs.sip_foc2pix([[11.0, -9.0]], 1) - 0.5) + 0.5
    assert_allclose(fine.sip_foc2pix([[33.0, -27.0]], 1), expected)


def test_any_other_wcs():
    parent = tangent_wcs()
    parent.pixel_bounds = [(-0.5, 59.5), (-0.5, 49.5)]
    wcs = HighLevelWCSWrapper(SlicedLowLevelWCS(parent, (slice(4, 44), slice(2, 52))))
    fine = fine_wcs(wcs, 3, SHAPE)
    assert_same_sky(wcs, fine, 3, scale=0.2 / 3600)
    assert_allclose(fine.world_to_pixel(wcs.pixel_to_world(4, 9)), (13, 28), atol=1e-6)
    assert fine.array_shape == (96, 120)
    assert_allclose(fine.pixel_bounds, [(-6.5, 173.5), (-12.5, 137.5)])
