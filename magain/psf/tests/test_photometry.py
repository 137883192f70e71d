import numpy as np
import pytest
from photutils.psf import PSFPhotometry

from magain import MCSPSFBuilder
from magain.psf.tests.fields import lattice, peak_error
from magain.tests.scenes import as_frame, as_table, draw

STARS, SHAPE = lattice(3, 3)


def test_works_in_psf_photometry():
    image = draw(STARS, SHAPE, sky=0)
    psf = MCSPSFBuilder()(as_frame(image)).psf
    fitted = PSFPhotometry(psf, 7, aperture_radius=4)(image, init_params=as_table(STARS))
    np.testing.assert_allclose(fitted["flux_fit"], STARS[:, 2], rtol=0.01)
    np.testing.assert_allclose([fitted["x_fit"], fitted["y_fit"]], STARS.T[:2], atol=0.02)


def test_users_stars_keep_their_rows():
    given = as_table([STARS[4], [500, 5, 0], STARS[0], [np.nan, 5, 0], STARS[4], STARS[8]])
    given["name"] = list("abcdef")
    frame = as_frame(draw(STARS, SHAPE))
    result = MCSPSFBuilder()(frame, stars=given)
    assert list(result.stars["name"]) == list("abcdef")
    status = ["used", "outside", "used", "no position", "duplicate", "used"]
    assert list(result.stars["status"]) == status
    np.testing.assert_allclose(result.stars["x"][[0, 2, 5]], STARS[[4, 0, 8], 0], atol=0.02)
    assert np.isnan(result.residuals[[1, 3, 4]]).all()
    assert np.std(result.residuals[[0, 2, 5]]) == pytest.approx(1, abs=0.2)
    assert peak_error(result.psf) < 0.01
    np.testing.assert_array_equal(frame.data, draw(STARS, SHAPE))
