"""Known positions, fluxes and backgrounds."""

import astropy.units as u
import numpy as np
import pytest
from astropy.nddata import NDData
from astropy.table import MaskedColumn, Table
from numpy.testing import assert_allclose, assert_array_equal, assert_array_less
from regions import PixCoord, RectanglePixelRegion

from magain import (
    InputError,
    MagainWarning,
    MCSDeconvolver,
    MultiFrameMCSDeconvolver,
    read_sources,
)
from magain.inputs.background import parse_background
from magain.inputs.frame import parse_frame
from magain.inputs.priors import parse_priors
from magain.inputs.sources import parse_sources
from magain.tests.scenes import (
    PSF,
    SHAPE,
    STARS,
    as_frame,
    as_table,
    assert_recovered,
    draw,
    measured,
    tangent_wcs,
)

FRAME = as_frame(draw())
Y, X = np.indices(SHAPE)
PART = RectanglePixelRegion(PixCoord(27.5, 12.5), 18, 16)


def known(shift=(0, 0), **columns):
    table = Table(STARS[:, :2] - shift, names=("x", "y"))
    for name, values in columns.items():
        table[name] = values
    return table


def fit(frame=FRAME, *, several=False, **arguments):
    if several:
        return MultiFrameMCSDeconvolver(PSF)([frame, as_frame(draw(sky=70, seed=1))], **arguments)
    return MCSDeconvolver(PSF)(frame, **arguments)


def priors(table, frame=FRAME):
    image = parse_frame(frame)
    sources = parse_sources(table, image, 3)
    return parse_priors(table, sources, image, np.zeros(len(table), bool), True)


@pytest.mark.parametrize("several", [False, True])
@pytest.mark.parametrize("column", [{"fix_position": True}, {"position_sigma": 0.01}], ids=str)
def test_known_positions_give_the_offset(column, several):
    result = fit(sources=known((0.6, -0.4), **column), several=several)
    error = np.array(result.offset_error)
    assert_array_less(np.abs(np.subtract(result.offset, (0.6, -0.4))), 4 * error)
    assert_array_less(error, 0.02)
    assert_recovered(result.catalog)
    if "fix_position" in column:
        assert_allclose(
            measured(result.catalog)[0][:, :2], STARS[:, :2] - (0.6, -0.4) + result.offset
        )


def test_forced_photometry_of_blank_sky():
    y, x = np.mgrid[4:60:8, 4:60:8].reshape(2, -1) + 0.3
    sources = Table({"x": x, "y": y, "fix_position": np.ones(len(x), bool)})
    result = fit(as_frame(draw([], (60, 60))), sources=sources, fit_offset=False)
    values, errors = measured(result.catalog)
    assert_allclose(values[:, :2], np.column_stack([x, y]))
    pulls = values[:, 2] / errors[:, 2]
    assert abs(pulls.mean()) < 3 / np.sqrt(len(x))
    assert 0.7 < pulls.std() < 1.3
    assert result.offset is None


@pytest.mark.parametrize("several", [False, True])
def test_known_fluxes(several):
    free = fit(sources=known(), several=several).catalog
    flux, error = np.array(free["flux_fit"]), np.array(free["flux_err"])
    sources = known(
        flux_prior=[flux[0] + 2 * error[0], 5001, np.nan],
        flux_sigma=[error[0], np.nan, np.nan],
        fix_flux=[False, True, False],
    )
    catalog = fit(sources=sources, several=several).catalog
    # A prior as strong as the data meets them half-way.
    assert_allclose(catalog["flux_fit"][0], flux[0] + error[0], atol=0.2 * error[0])
    assert_allclose(catalog["flux_err"][0], error[0] / np.sqrt(2), rtol=0.15)
    assert_allclose(catalog["flux_fit"][1], 5001)
    assert catalog["flux_err"][1] < 1e-4 * error[1]
    assert catalog["flux_err"][2] < error[2]


def test_a_catalogue_s_own_columns_are_no_priors():
    assert priors(known(x_err=0.1, y_err=0.1, flux=1.0, flux_fit=1.0, flux_err=0.1)) is None
    with pytest.warns(MagainWarning, match="not used without"):
        assert priors(known(flux=1.0, flux_sigma=0.1)) is None


def test_blanks_are_free_and_unusable_rows_are_dropped():
    table = known(
        position_sigma=MaskedColumn([0.2, 0.3, 0.4], mask=[False, True, False]),
        X_SIGMA=[0.1, np.nan, 0.5],
        fix_position=MaskedColumn([False, True, True], mask=[False, True, False]),
    )
    assert_array_equal(priors(table).position_sigma, [[0.1, 0.2], [np.inf, np.inf], [0, 0]])
    table["x"][0] = np.nan
    assert_array_equal(priors(table).position_sigma, [[np.inf, np.inf], [0, 0]])


def test_units_of_a_list_for_a_surface_brightness(tmp_path):
    path = tmp_path / "stars.csv"
    path.write_text(
        "X;Y;Position Sigma (MAS);flux_prior [mJy];flux_sigma [uJy];Fix Flux\n"
        "9,3;21,6;50;2,5;;yes\n27,2;10,4;;1,5;20;\n"
    )
    found = priors(read_sources(path), as_frame(draw(), unit="MJy/sr", wcs=tangent_wcs()))
    pixel = (u.MJy / u.sr * (0.2 * u.arcsec) ** 2).to_value(u.mJy)
    assert_allclose(found.position_sigma, [[0.25, 0.25], [np.inf, np.inf]], rtol=1e-5)
    assert_allclose(found.flux * pixel, [2.5, 1.5], rtol=1e-5)
    assert_allclose(found.flux_sigma * pixel, [0, 0.02], rtol=1e-5)


@pytest.mark.parametrize("several", [False, True])
@pytest.mark.parametrize("background", ["flat", 100])
def test_a_flat_background(background, several):
    result = fit(sources=as_table(STARS), background=background, several=several)
    assert_recovered(result.catalog)
    assert np.ptp(result.background.data) < 1e-6
    assert_allclose(result.background.data, 25, atol=0.03 if background == "flat" else 1e-6)
    assert any("background was held" in note for note in result.notes)


@pytest.mark.parametrize("unit", ["adu", "MJy/sr"])
def test_a_result_s_background_can_be_passed_back(unit):
    sky = 100 + 30 * np.exp(-((X - 25) ** 2 + (Y - 14) ** 2) / 100)
    frame = as_frame(draw(sky=sky), unit=unit, wcs=tangent_wcs(), mask=X < 2)
    first = fit(frame, sources=as_table(STARS))
    second = fit(frame, sources=as_table(STARS), background=first.background)
    assert_allclose(second.background.data, first.background.data, rtol=1e-5)
    flux, error = first.catalog["flux_fit"].value, first.catalog["flux_err"].value
    assert_array_less(np.abs(second.catalog["flux_fit"].value - flux), 0.3 * error)
    assert_array_less(second.catalog["flux_err"].value, error)


def slope(x, y):
    return 100 + 0.5 * x - 0.2 * y


FINE_Y, FINE_X = np.indices((64, 80)) / 2 - 0.25
SAME_BACKGROUNDS = {
    "frame": slope(X, Y),
    "cut-out": slope(X, Y)[5:21, 19:37],
    "placed cut-out": NDData(slope(X, Y)[2:, 3:], meta={"MCSX0": 3, "MCSY0": 2}),
    "fine frame": slope(FINE_X, FINE_Y) / 4,
    "fine cut-out": slope(FINE_X, FINE_Y)[10:42, 38:74] / 4,
    "quantity": 1e3 * slope(X, Y) * u.mJy,
    "gap elsewhere": NDData(slope(X, Y), mask=X < 5, unit="Jy"),
}


@pytest.mark.parametrize("form", SAME_BACKGROUNDS)
def test_every_form_of_a_background_image(form):
    image = parse_frame(as_frame(draw(), unit="Jy"), PART)
    found = parse_background(SAME_BACKGROUNDS[form], image, 2)
    assert_allclose(found, slope(FINE_X, FINE_Y)[10:42, 38:74])


def test_gaps_in_a_background_are_filled_where_the_frame_is_masked():
    image = parse_frame(as_frame(draw(), mask=X == 7))
    assert_allclose(parse_background(np.where(X == 7, np.nan, 3.0), image, 2), 3)


def test_a_background_whose_shape_fits_two_grids_is_reported():
    image = parse_frame(FRAME, RectanglePixelRegion(PixCoord(19.5, 15.5), 20, 16))
    with pytest.warns(MagainWarning, match="both the whole frame and"):
        parse_background(np.ones(SHAPE), image, 2)


def test_a_positive_background():
    frame = as_frame(draw(sky=20 * np.exp(-((X - 20) ** 2 + (Y - 20) ** 2) / 30) - 0.2))
    assert fit(frame, sources=as_table(STARS)).background.data.min() < -0.03
    result = MCSDeconvolver(PSF, positive=True)(frame, sources=as_table(STARS))
    assert result.background.data.min() >= 0
    # The fit itself obeys, and not only the picture of it.
    assert result.model.data.min() > -0.02
    assert_recovered(result.catalog)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"sources": known(x_sigma=-1.0)}, "'x_sigma' is negative in row 1"),
        ({"sources": known(x_sigma="wide")}, "'x_sigma' must be an array of real numbers"),
        ({"sources": known(position_sigma=[1, 1, 1] * u.mas)}, "no celestial WCS"),
        ({"sources": known(position_sigma=[1, 1, 1] * u.s)}, "pixels or an angle"),
        ({"sources": known(fix_position=2)}, "'fix_position' must have one True or False"),
        ({"sources": known(fix_flux=True)}, "no finite 'flux_prior'"),
        ({"sources": known(flux_prior=1.0)}, "Add a column 'flux_sigma'"),
        ({"sources": known(flux_prior=[1, 1, 1] * u.Jy, fix_flux=True)}, "as plain numbers"),
        (
            {"sources": known(flux_prior=1, flux_sigma=1, variable=[0, 1, 0]), "several": True},
            "row 2 is variable",
        ),
        ({"fit_offset": "no"}, "`fit_offset` must be True or False"),
        ({"background": "smooth"}, "'free', 'flat', a number"),
        ({"background": None}, "'free', 'flat', a number"),
        ({"background": np.nan}, "must be finite"),
        ({"background": 1 * u.Jy}, "does not match the data's"),
        ({"background": np.ones((5, 5))}, r"has shape \(5, 5\)"),
        ({"background": np.where(X == 7, np.nan, 1)}, "not finite on pixels that are fitted"),
        ({"background": NDData(X, meta={"MCSX0": 3})}, "does not cover"),
    ],
)
def test_bad_input_is_refused(arguments, cause):
    with pytest.raises(InputError, match=cause):
        fit(**arguments)


@pytest.mark.parametrize("setting", [{"positive": 1}, {"covariance": "yes"}, {"draws": -1}])
def test_bad_settings_are_refused(setting):
    with pytest.raises(InputError, match=f"`{next(iter(setting))}` must be"):
        MCSDeconvolver(PSF, **setting)
