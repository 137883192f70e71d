"""Troubles that users of other PSF-fitting programs have reported."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from photutils.psf import ImagePSF

from magain import MCSDeconvolver, SourceFlag
from magain.tests.scenes import PSF, STARS, as_frame, as_table, assert_recovered, draw, measured

SKY_LIMIT = np.sum(draw([[32.3, 31.8, 1]], (64, 64), sky=0, seed=None) ** 2) ** -0.5


def test_centres_leave_the_whole_pixels_they_start_on():
    starts = np.array([[16, 16, 1e4], [48, 16, 1e4], [16, 48, 1e4], [48, 48, 1e4]])
    stars = starts + np.array([[0, 0, 0], [0.25, 0.5, 0], [0.5, 0.5, 0], [0.49, -0.49, 0]])
    catalog = MCSDeconvolver(PSF)(as_frame(draw(stars, (64, 64))), sources=as_table(starts)).catalog
    values, _ = measured(catalog)
    assert_allclose(values[:, :2], stars[:, :2], atol=0.01, rtol=0)
    assert np.all(values[:, :2] != starts[:, :2])
    assert not catalog["flags"].any()


@pytest.mark.parametrize(
    ("draws", "shape"), [(1, (160, 320)), pytest.param(50, (64, 64), marks=pytest.mark.slow)]
)
@pytest.mark.parametrize("flux", [1e5, 1e3, 30])
def test_flux_errors_match_the_scatter_and_stop_at_the_sky_limit(flux, draws, shape):
    """Measure 200 stars: far apart on one frame or, slowly, four to a frame."""
    spacing = 16 if draws == 1 else 32
    y, x = np.mgrid[spacing // 2 : shape[0] : spacing, spacing // 2 : shape[1] : spacing]
    stars = np.column_stack([x.ravel() + 0.3, y.ravel() - 0.2, np.full(x.size, flux)])
    catalogs = [
        MCSDeconvolver(PSF)(as_frame(draw(stars, shape, seed=n)), sources=as_table(stars)).catalog
        for n in range(draws)
    ]
    fluxes, errors = (
        np.ravel([c[name].value for c in catalogs]) for name in ("flux_fit", "flux_err")
    )
    assert errors.min() > 0.99 * SKY_LIMIT
    assert np.median(errors) < 1.3 * SKY_LIMIT
    assert 0.85 < np.std((fluxes - flux) / errors) < 1.15


def test_a_position_off_the_image_keeps_its_row_and_harms_no_other():
    stars = np.array([[20.2, 30.4, 5e3], [113, 30, 0], [44.7, 12.1, 3e3]])
    frame = as_frame(draw(stars, (64, 64)))
    catalog = MCSDeconvolver(PSF)(frame, sources=as_table(stars)).catalog
    without = MCSDeconvolver(PSF)(frame, sources=as_table(stars[::2])).catalog
    assert list(catalog["id"]) == [1, 2, 3]
    assert list(catalog["flags"]) == [0, SourceFlag.NO_OVERLAP | SourceFlag.OUTSIDE_IMAGE, 0]
    assert np.isnan(measured(catalog[1:2])).all()
    assert_allclose(measured(catalog[::2]), measured(without))
    assert_recovered(without, stars[::2])


def test_an_oversampled_psf_may_sum_to_16_or_to_1():
    samples = PSF(*np.mgrid[-40:41, -40:41] / 4)
    proper, unit_sum = (
        MCSDeconvolver(ImagePSF(samples / divisor, oversampling=4))(
            as_frame(draw()), sources=as_table(STARS)
        )
        for divisor in (1, 16)
    )
    assert_recovered(proper.catalog)
    assert_allclose(unit_sum.catalog["flux_fit"], proper.catalog["flux_fit"], rtol=1e-6)
    assert any("rescaled" in note for note in unit_sum.notes)
    assert not any("rescaled" in note for note in proper.notes)
