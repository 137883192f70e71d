"""Deconvolution with no PSF given."""

import numpy as np
import pytest
from astropy.table import Table
from numpy.testing import assert_allclose, assert_array_equal
from regions import CirclePixelRegion, PixCoord, RectanglePixelRegion

from magain import InputError, MagainWarning, MCSDeconvolver, SourceFlag
from magain.inputs.frame import parse_frame
from magain.inputs.surroundings import parse_surroundings
from magain.tests.scenes import PSF, as_frame, as_table, draw, measured

SHAPE = 64, 84
STARS = np.array(
    [
        [x + 0.13 * n, y - 0.21 * n, 4e3 + 1e3 * n]
        for n, (y, x) in enumerate((y, x) for y in (12, 32, 52) for x in (11, 31, 51, 71))
    ]
)


def assert_found(catalog, stars):
    values = measured(catalog)[0]
    values = values[np.argsort(values[:, 2])]
    assert_allclose(values[:, :2], stars[:, :2], atol=0.03)
    assert_allclose(values[:, 2], stars[:, 2], rtol=0.02)


def assert_steady(reports):
    fractions = [fraction for fraction, _ in reports]
    assert np.all(np.diff(fractions) >= 0)
    assert fractions[0] < 0.2
    assert fractions[-1] == 1


def test_the_frame_alone_is_enough():
    reports = []
    result = MCSDeconvolver()(
        as_frame(draw(STARS, SHAPE)), progress=lambda *report: reports.append(report)
    )
    assert_found(result.catalog, STARS)
    assert not np.any(result.catalog["flags"])
    y, x = np.mgrid[-6:7, -6:7]
    assert_allclose(result.psf(x, y), PSF(x, y), atol=0.01 * PSF(0, 0))
    assert any("measured from 12 stars in the frame" in note for note in result.notes)
    assert not any("rejected" in note for note in result.notes)

    assert_steady(reports)


def test_a_region_borrows_the_stars_around_it():
    frame = as_frame(draw(STARS, SHAPE), meta={"MCSX0": 100, "MCSY0": 7})
    reports, region = [], CirclePixelRegion(PixCoord(152, 38), 10)
    result = MCSDeconvolver()(frame, region=region, progress=lambda *each: reports.append(each))
    assert_steady(reports)
    assert reports[0][1] == "measuring the PSF" != reports[-1][1]
    assert_found(result.catalog, STARS[6:7] + np.array([100, 7, 0]))
    assert any("12 stars in the 84 x 64 pixels around" in note for note in result.notes)


@pytest.mark.parametrize(
    ("x", "width", "first", "side"),
    [(599.5, 20, 344, 512), (119.5, 20, 100, 512), (1089.5, 20, 588, 512), (599.5, 600, 300, 600)],
)
def test_surroundings_stay_on_the_frame_and_keep_exclusions(x, width, first, side):
    frame = as_frame(draw([], (40, 1000)), meta={"MCSX0": 100})
    hole = CirclePixelRegion(PixCoord(first + 50, 3), 0.5, meta={"include": False})
    region = [RectanglePixelRegion(PixCoord(x, 19.5), width, 10), hole]
    grown = parse_surroundings(frame, region, parse_frame(frame, region))
    assert (grown.origin, grown.shape) == ((first, 0), (40, side))
    assert_array_equal(np.argwhere(grown.masked), [[3, 50]])
    assert_array_equal(np.isinf(grown.variance), grown.masked)


def test_one_faint_star_is_flagged_and_its_error_includes_the_psf():
    star = np.array([[15.3, 16.4, 150]])
    frame, sources = as_frame(draw(star, (32, 32))), as_table([*star, [np.nan] * 3])
    with pytest.warns(MagainWarning) as caught:
        result = MCSDeconvolver(refine_psf=False)(frame, sources=sources)
    assert sum("poorly constrained" in str(each.message) for each in caught) == 1
    assert np.all(result.catalog["flags"] & SourceFlag.UNCERTAIN_PSF)
    row = result.catalog[0]
    known = MCSDeconvolver(result.psf, refine_psf=False)(frame, sources=sources[:1]).catalog[0]
    error = np.hypot(row["flux_err"], result.normalization_err * row["flux_fit"])
    assert error > 1.2 * known["flux_err"]
    assert abs(row["flux_fit"] - 150) < 3 * error


def test_a_frame_with_no_star_is_refused():
    with pytest.raises(InputError, match="Pass a PSF"):
        MCSDeconvolver()(as_frame(draw([])))


def test_bad_sources_are_refused_before_the_psf_is_measured():
    reports = []
    with pytest.raises(InputError, match="column"):
        MCSDeconvolver()(
            as_frame(draw()), sources=Table({"a": [1]}), progress=lambda *r: reports.append(r)
        )
    assert not reports
