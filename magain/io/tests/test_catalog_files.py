import io

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits, votable
from astropy.table import QTable
from numpy.testing import assert_allclose, assert_array_equal
from regions import Regions

from magain import InputError
from magain.io.tests.results import ODD_NAMES, assert_same_table, make_result, with_names


def valid_votable(result, folder):
    result.write(folder / "catalog.vot")
    report = io.StringIO()
    assert votable.validate(str(folder / "catalog.vot"), output=report), report.getvalue()
    return votable.parse(folder / "catalog.vot")


def in_unit(unit):
    result = make_result()
    for name in "flux_fit", "flux_err":
        result.catalog[name] = result.catalog[name].value * unit
    return result


def test_ecsv_reads_back_equal(tmp_path):
    result = make_result(settings={"oversampling": 2})
    result.write(tmp_path / "catalog.ecsv")
    catalog = QTable.read(tmp_path / "catalog.ecsv", encoding="utf-8")
    assert_same_table(catalog, result.catalog)
    assert catalog.meta["notes"] == list(result.notes)
    assert catalog.meta["settings"] == result.settings
    assert "settings" not in result.catalog.meta


def test_the_fits_catalogue_is_a_plain_table(tmp_path):
    result = in_unit(u.Jy)
    result.write(tmp_path / "catalog.fits", format="fits.catalog")
    catalog = QTable.read(tmp_path / "catalog.fits")
    assert list(catalog["name"].filled("")) == [r"\u03b1 Cen", "lost", "", ""]
    for name in "id", "flux_fit", "ra", "flags":
        assert_array_equal(catalog[name], result.catalog[name])
    with fits.open(tmp_path / "catalog.fits") as hdus:
        assert [hdu.name for hdu in hdus] == ["PRIMARY", "CATALOG"]


def test_a_votable_validates_and_has_a_coosys_and_units(tmp_path):
    result = in_unit(u.Jy)
    document = valid_votable(result, tmp_path)
    (system,) = document.iter_coosys()
    assert system.system == "ICRS"
    fields = {field.name: field for field in document.get_first_table().fields}
    assert fields["ra"].ref == fields["dec"].ref == system.ID
    assert fields["ra"].ucd == "pos.eq.ra;meta.main"
    assert all(field.ucd for field in fields.values())
    catalog = QTable.read(tmp_path / "catalog.vot")
    assert list(catalog["name"]) == ["α Cen", "lost", "", ""]
    for name in set(fields) - {"name"}:
        assert catalog[name].unit == result.catalog[name].unit
        assert_array_equal(np.asarray(catalog[name]), np.asarray(result.catalog[name]))


def test_a_votable_has_the_settings_and_notes(tmp_path):
    settings = {"oversampling": 2, "gain": None, "smoothing": "evidence", "region": [1, 2]}
    result = make_result(settings=settings, notes=("σ < 3 & more",))
    table = valid_votable(result, tmp_path).get_first_table()
    values = {param.name: param.value for param in table.params}
    assert [values[name] for name in settings] == [2, "null", "evidence", "[1, 2]"]
    assert [info.value for info in table.infos] == ["σ < 3 & more"]


@pytest.mark.parametrize("unit", ["electron / s", "DN", "adu", "ct / s", "nmgy", ""])
def test_a_votable_keeps_units_that_the_standard_lacks(unit, tmp_path):
    field = valid_votable(in_unit(u.Unit(unit)), tmp_path).get_field_by_id("flux_fit")
    assert str(field.unit or "") == unit


def test_a_votable_has_plain_magnitudes_and_deprecated_units(tmp_path):
    result = in_unit(u.erg / u.s / u.cm**2 / u.AA)
    result.catalog["mag"] = np.arange(4.0) * u.ABmag
    document = valid_votable(result, tmp_path)
    assert document.get_field_by_id("mag").unit == u.mag
    assert 'unit="erg.Angstrom**-1.s**-1.cm**-2"' in (tmp_path / "catalog.vot").read_text("utf-8")


@pytest.mark.parametrize("dtype", ["int8", "uint16", "uint64", "float32"])
def test_a_votable_keeps_numbers_as_names(dtype, tmp_path):
    table = valid_votable(with_names(np.array([7, 100], dtype)), tmp_path).get_first_table()
    assert table.array["name"].tolist() == [7, 100, None]


def test_regions_lie_on_the_fitted_sources(tmp_path):
    result = make_result()
    result.catalog["flags"][[0, 2, 3]] = 0, 0, 1
    result.write(tmp_path / "sources.reg")
    points, fitted = Regions.read(tmp_path / "sources.reg"), result.catalog[[0, 2, 3]]
    centres = SkyCoord([point.center for point in points])
    assert centres.separation(SkyCoord(fitted["ra"], fitted["dec"])).max() < 1 * u.uas
    assert [str(point.meta["text"]) for point in points] == ["α Cen", "3", "4"]
    assert [point.visual["color"] for point in points] == ["green", "green", "red"]


def test_regions_with_no_wcs_are_in_pixels(tmp_path):
    result = make_result()
    result.catalog.remove_columns(["ra", "dec", "name"])
    result.write(tmp_path / "sources.reg")
    first = Regions.read(tmp_path / "sources.reg")[0]
    assert_allclose(first.center.xy, list(result.catalog[0]["x_fit", "y_fit"]), atol=1e-9)
    assert not list(valid_votable(result, tmp_path).iter_coosys())


def test_names_stay_text(tmp_path):
    result = with_names(ODD_NAMES)
    expected = [name.replace("\n", r"\n").replace("\0", r"\x00").strip() for name in ODD_NAMES]
    assert list(valid_votable(result, tmp_path).get_first_table().array["name"][:-1]) == expected
    result.write(tmp_path / "catalog.ecsv")
    assert list(QTable.read(tmp_path / "catalog.ecsv", encoding="utf-8")["name"][:-1]) == expected
    result.write(tmp_path / "sources.reg")
    points = Regions.read(tmp_path / "sources.reg")
    assert [type(point).__name__ for point in points] == ["PointSkyRegion"] * len(result.catalog)
    assert points[0].meta["text"] == "a); circle(1,1,5) # ("


def test_an_empty_catalogue(tmp_path):
    result = make_result(catalog=in_unit(u.Jy).catalog[:0])
    valid_votable(result, tmp_path)
    result.write(tmp_path / "catalog.ecsv")
    result.write(tmp_path / "catalog.fits", format="fits.catalog")
    for path in tmp_path.iterdir():
        catalog = QTable.read(path)
        assert (len(catalog), catalog.colnames) == (0, result.catalog.colnames)
    result.write(tmp_path / "sources.reg")
    assert len(Regions.read(tmp_path / "sources.reg")) == 0


@pytest.mark.parametrize("name", ["result.fits", "catalog.vot"])
def test_a_column_that_the_format_cannot_hold_is_named(name, tmp_path):
    result = make_result()
    result.catalog["place"] = SkyCoord(result.catalog["ra"], result.catalog["dec"])
    with pytest.raises(InputError, match=r"'place'.*ECSV"):
        result.write(tmp_path / name)
    assert not list(tmp_path.iterdir())
