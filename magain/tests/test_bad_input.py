"""Bad input gets an error that names its cause, or a flagged row."""

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.modeling.models import Const2D, Gaussian1D, Gaussian2D
from astropy.nddata import CCDData, InverseVariance, NDData, StdDevUncertainty, VarianceUncertainty
from astropy.table import QTable, Table
from astropy.wcs import WCS
from numpy.testing import assert_allclose
from photutils.psf import CircularGaussianPRF, ImagePSF, MoffatPSF
from regions import CirclePixelRegion, PixCoord

from magain import InputError, MCSDeconvolver, SourceFlag
from magain.tests.scenes import (
    PSF,
    SHAPE,
    STARS,
    as_frame,
    as_table,
    assert_recovered,
    draw,
    measured,
)

DATA, ONES = draw(), np.ones(SHAPE)
STAMP = PSF(*np.mgrid[-9:10, -9:10])


@pytest.mark.parametrize(
    ("frame", "cause"),
    [
        ("field.fits", "file name"),
        (None, "real numbers"),
        ([[1, 2], [3]], "real numbers"),
        (DATA + 0j, "real numbers"),
        (DATA[0], "must be 2-D"),
        (as_frame(DATA[None]), "must be 2-D"),
        (DATA[:2], "too small"),
        (DATA[:0], "too small"),
        (as_frame(DATA, mask=ONES.T), "mask has shape"),
        (as_frame(DATA, mask=True), "Every pixel"),
        (as_frame(DATA * np.nan), "Every pixel"),
        (as_frame(DATA, mask=DATA.max() > DATA), "Only 1 pixels"),
        (NDData(DATA, uncertainty=StdDevUncertainty(ONES[0])), "uncertainty has shape"),
        (as_frame(DATA, 1 - 2 * np.eye(*SHAPE)), "negative in 32"),
        (NDData(DATA, uncertainty=VarianceUncertainty(-ONES)), "negative"),
        (NDData(DATA, uncertainty=InverseVariance(0 * ONES)), "every unmasked pixel"),
        (as_frame(DATA, 0), "every unmasked pixel"),
        (ONES, "noise cannot be measured"),
        (ONES * np.arange(SHAPE[1]), "noise cannot be measured"),
        (draw(seed=None), "noise cannot be measured"),
        (draw(sky=0, seed=None), "noise cannot be measured"),
        (as_frame(DATA, unit="MJy/sr"), "celestial WCS"),
        (as_frame(DATA, wcs=WCS(naxis=3)), "3 pixel axes"),
        (as_frame(DATA, meta={"MCSGAIN": "high"}), "MCSGAIN must be"),
        (as_frame(DATA, meta={"MCSX0": 2.5}), "MCSX0 must be"),
    ],
)
def test_bad_frame(frame, cause):
    with pytest.raises(InputError, match=cause):
        MCSDeconvolver(PSF)(frame)


def test_an_uncertainty_in_another_unit():
    frame = CCDData(DATA, unit="adu", uncertainty=StdDevUncertainty(ONES))
    frame.unit = "Jy"  # Astropy checks the units only when the frame is made
    with pytest.raises(InputError, match="'adu' does not match the data's 'Jy'"):
        MCSDeconvolver(PSF)(frame)


@pytest.mark.parametrize(
    ("psf", "cause"),
    [
        (3.0, "2-D array"),
        ("psf.fits", "real numbers"),
        (STAMP[9], "2-D array"),
        (np.where(np.eye(19), np.nan, STAMP), "NaN"),
        (np.ma.masked_greater(STAMP, 0.05), "masked"),
        (0 * STAMP, "no flux"),
        (ImagePSF(-STAMP), "no flux"),
        (ImagePSF(STAMP, origin=(500, 500)), "no flux near its centre"),
        (CircularGaussianPRF(fwhm=np.nan), "NaN"),
        (CircularGaussianPRF(fwhm=1 * u.arcsec), "in pixels"),
        (CircularGaussianPRF(fwhm=50), "wider than the frame"),
        (Gaussian1D(), "2-D model"),
        (Gaussian2D() + Const2D(0.1), "no finite flux"),
        (MoffatPSF(alpha=2, beta=1.01), "no finite flux"),
    ],
)
def test_bad_psf(psf, cause):
    with pytest.raises(InputError, match=cause):
        MCSDeconvolver(psf)(as_frame(DATA))


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("oversampling", [0, 33, -1, 1.5, "2", True, None]),
        ("resolution", [0, -2, np.nan, "sharp", 2 * u.s, [2, 3] * u.arcsec, STAMP]),
        ("smoothing", ["auto", None, True, 0, -1, np.inf, [1, 2], -ONES]),
        ("refine_psf", ["no", None]),
        ("psf_error", [-0.1, 5, np.nan, "auto", None]),
        ("noise_correlation", [0.3, True, "none"]),
        ("threshold", [0, -3, np.inf, "5", None]),
        ("gain", [0, -1, np.nan, ONES]),
        ("zero_point", [np.nan, "25", True, 25 * u.Jy, [25, 26]]),
    ],
)
def test_bad_settings_are_refused_at_once(name, values):
    for value in values:
        with pytest.raises(InputError, match=f"`{name}` must be"):
            MCSDeconvolver(PSF, **{name: value})


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"resolution": 6.2}, "too wide"),
        ({"resolution": 3.2, "oversampling": 1}, "too wide"),
        ({"resolution": 0.5}, "too narrow"),
        ({"resolution": 0.2 * u.arcsec}, "no celestial WCS"),
        ({"smoothing": ONES}, r"fine grid, \(64, 80\)"),
        ({"smoothing": 1 / u.adu**2}, "does not match"),
        ({"gain": 2}, "electrons per count"),
        ({"gain": 2 * u.electron / u.adu}, "gain's unit"),
    ],
)
def test_settings_that_do_not_suit_the_frame(settings, cause):
    with pytest.raises(InputError, match=cause):
        MCSDeconvolver(PSF, **settings)(DATA * u.Jy)


@pytest.mark.parametrize(
    ("sources", "cause"),
    [
        (Table({"a": [1], "x": [2]}), "no positions"),
        (Table({"x": ["one"], "y": ["two"]}), "real numbers"),
        (Table({"x": [[1, 2]], "y": [[3, 4]]}), "one number in each row"),
        (QTable({"x": [1] * u.deg, "y": [2] * u.deg}), "is in 'deg'"),
        (Table({"ra": [20], "dec": [150]}), "swapped"),
        (SkyCoord(1, 2, unit="deg"), "no celestial WCS"),
        (CirclePixelRegion(PixCoord(3, 4), 2), "point regions"),
        (STARS[:, :2], "must be a table"),
    ],
)
def test_bad_sources(sources, cause):
    with pytest.raises(InputError, match=cause):
        MCSDeconvolver(PSF)(as_frame(DATA), sources=sources)


def test_sources_that_cannot_be_fitted_keep_flagged_rows():
    mask = np.zeros(SHAPE, dtype=bool)
    mask[:12, :12] = True
    frame = as_frame(DATA, mask=mask)
    bad = [[np.nan, 3, 0], STARS[0], [3, 3, 0], [np.inf, 1, 0], [1e300, 1, 0]]
    catalog = MCSDeconvolver(PSF)(frame, sources=as_table([STARS[0], *bad, *STARS[1:]])).catalog
    assert list(catalog["flags"][1:6]) == [
        SourceFlag.NON_FINITE_POSITION,
        SourceFlag.DUPLICATE,
        SourceFlag.FULLY_MASKED,
        SourceFlag.NON_FINITE_POSITION,
        SourceFlag.NO_OVERLAP | SourceFlag.OUTSIDE_IMAGE,
    ]
    assert np.isnan(measured(catalog[1:6])).all()
    assert_recovered(catalog[[0, 6, 7]])


def test_no_source_can_be_fitted():
    result = MCSDeconvolver(PSF)(as_frame(draw([])), sources=as_table([[-40, 2]]))
    assert np.isnan(result.catalog["flux_fit"]).all()
    assert_allclose(result.model.data, 100, atol=1)


def test_two_starts_on_one_star_are_flagged_or_share_its_flux():
    sources = Table({"x": [9.2, 9.3], "y": [21.6, 21.6]})
    catalog = MCSDeconvolver(PSF)(as_frame(draw(STARS[:1])), sources=sources).catalog
    assert_allclose(catalog["flux_fit"].sum().value, STARS[0, 2], rtol=0.02)
    assert catalog["flags"].any()


@pytest.mark.parametrize("sources", [None, as_table([[20, 16]])])
def test_a_constant_frame_with_errors_is_all_background(sources):
    result = MCSDeconvolver(PSF)(as_frame(7 * ONES), sources=sources)
    assert_allclose(result.background.data, 7 / 4, atol=1e-4)
    assert len(result.catalog) == (sources is not None)
    assert all(result.catalog["flags"] & SourceFlag.LOW_SIGNIFICANCE)


@pytest.mark.parametrize("shape", [(5, 5), (7, 60), (9, 8)])
def test_the_smallest_frames(shape):
    star = [[shape[1] / 2, shape[0] / 2 - 0.3, 3e3]]
    assert_recovered(MCSDeconvolver(PSF)(as_frame(draw(star, shape))).catalog, star)


def test_progress_must_be_callable():
    with pytest.raises(InputError, match="`progress` must be"):
        MCSDeconvolver(PSF)(as_frame(DATA), progress=True)
