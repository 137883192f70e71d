"""Magnitudes, names, flags and notes."""

from dataclasses import replace

import astropy.units as u
import numpy as np
import pytest
from astropy.table import MaskedColumn
from numpy.testing import assert_allclose
from photutils.psf import CircularGaussianPRF
from regions import Regions

from magain import MCSDeconvolver, SourceFlag
from magain.tests.scenes import PSF, STARS, as_frame, as_table, assert_recovered, draw, tangent_wcs


def catalog_of(frame, stars=STARS, **settings):
    return MCSDeconvolver(PSF, **settings)(frame, sources=as_table(stars)).catalog


@pytest.mark.parametrize(("unit", "zero_point"), [("adu", 25), ("Jy", 25 * u.mag), (None, 0)])
def test_magnitudes_from_a_zero_point(unit, zero_point):
    stars = [[10, 10, 1e4], [28, 20, -300], [-90, 0, 0]]
    catalog = catalog_of(as_frame(draw(stars), unit=unit), stars, zero_point=zero_point)
    assert catalog["mag"].unit == catalog["mag_err"].unit == u.mag
    assert_allclose(catalog["mag"][0].value, u.Quantity(zero_point).value - 10, atol=0.005)
    assert_allclose(catalog["mag_err"][0].value, 1.0857 / catalog["snr"][0], rtol=1e-4)
    assert np.isnan([catalog["mag"][1:], catalog["mag_err"][1:]]).all()


@pytest.mark.parametrize(
    ("unit", "zero_point"),
    [("Jy", 8.9), ("uJy/pix", 23.9), ("nanomaggy", 22.5), ("nmgy/arcsec2", 22.5), ("MJy/sr", 8.9)],
)
def test_units_that_imply_ab_magnitudes(unit, zero_point):
    catalog = catalog_of(as_frame(draw(), unit=unit, wcs=tangent_wcs()))
    expected = zero_point - 2.5 * np.log10(catalog["flux_fit"].value)
    assert_allclose(catalog["mag"].value, expected, atol=1e-9)
    assert catalog["mag"].info.description.startswith("AB")
    assert catalog.meta["zero_point"] == pytest.approx(zero_point)


def test_counts_have_no_magnitudes():
    assert "mag" not in catalog_of(as_frame(draw(), unit="adu")).colnames


@pytest.mark.parametrize(
    ("column", "values", "names"),
    [
        ("Name", ["Boötes".encode(), b"B", b"007"], ["Boötes", "B", "007"]),
        ("name", np.array(["A", None, 3], object), ["A", None, "3"]),
        ("ID", MaskedColumn([b"A", b"B", b"C"], mask=[0, 1, 0]), ["A", None, "C"]),
        ("source_id", [2**62 + 1, 5, 3], [2**62 + 1, 5, 3]),
    ],
)
def test_names_survive(column, values, names):
    sources = as_table(STARS)
    sources[column] = values
    catalog = MCSDeconvolver(PSF)(as_frame(draw()), sources=sources).catalog
    assert catalog["name"].tolist() == names


def test_the_text_of_point_regions_is_their_name():
    points = Regions.parse("image\npoint(10,23) # text={lens A}\npoint(28,11)", format="ds9")
    catalog = MCSDeconvolver(PSF)(as_frame(draw(STARS[:2])), sources=points).catalog
    assert catalog["name"].tolist() == ["lens A", None]


def test_a_cosmic_ray_in_a_core_has_its_own_flag():
    data = draw()
    data[22, 11] += 3000
    data[28, 35] += 3000
    catalog = catalog_of(as_frame(data))
    assert_recovered(catalog)
    assert list(catalog["flags"]) == [SourceFlag.OUTLIER_IN_CORE, 0, 0]


@pytest.mark.parametrize("fill", [3e4, np.nan])
def test_a_clipped_or_missing_core_is_flagged_saturated(fill):
    stars = np.array([STARS[0], [27.2, 12.4, 1e6]])
    data = draw(stars)
    result = MCSDeconvolver(PSF)(
        as_frame(np.where(data > 3e4, fill, data)), sources=as_table(stars)
    )
    assert_recovered(result.catalog, stars)
    assert list(result.catalog["flags"] & ~SourceFlag.INCOMPLETE_CORE) == [0, SourceFlag.SATURATED]
    assert any("clipped near 30000" in note for note in result.notes) == np.isfinite(fill)


def test_stars_that_were_not_asked_for_are_noted():
    result = MCSDeconvolver(PSF)(as_frame(draw()), sources=as_table(STARS[1:]))
    assert_recovered(result.catalog, STARS[1:])
    assert any(note.startswith("1 point source was found besides") for note in result.notes)


def test_a_wrong_psf_gives_all_fluxes_a_shared_error():
    result = MCSDeconvolver(CircularGaussianPRF(fwhm=3.4))(as_frame(draw()))
    assert 0 < result.normalization_err < 0.05
    assert 3 < result.normalization_radius < 15
    for name in "normalization_err", "normalization_radius":
        assert result.catalog.meta[name] == getattr(result, name)
    assert "all fluxes share an error of 2.0%" in " ".join(
        str(replace(result, normalization_err=0.02)).split()
    )
