from pathlib import Path

import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from astropy.nddata import InverseVariance, NDData, StdDevUncertainty, VarianceUncertainty
from astropy.table import MaskedColumn
from numpy.testing import assert_allclose, assert_array_equal
from photutils.psf import GriddedPSFModel, ImagePSF

import magain
from magain import InputError, MCSResult
from magain.io.tests.results import (
    ODD_NAMES,
    assert_same_result,
    make_result,
    read_back,
    with_names,
)
from magain.tests.distortions import KINDS
from magain.tests.scenes import SHAPE

#: Simulated, and written by magain 0.1.0. Never write it again: users hold files like it.
FORMAT_1 = Path(__file__).parent / "data" / "result_format_1.fits.gz"


def assert_round_trip(result, folder, name="result.fits"):
    assert_same_result(read_back(result, folder, name), result)


def gridded_psf():
    grid = {"grid_xypos": [(0, 0), (39.5, 0), (0, 31), (39.5, 31)], "oversampling": (2, 3)}
    return GriddedPSFModel(NDData(np.random.default_rng(0).random((4, 7, 9)), meta=grid), flux=2)


@pytest.mark.parametrize("name", ["result.fits", "result.fits.gz"])
def test_a_result_reads_back_equal(name, tmp_path):
    result = make_result(
        origin=(100, 2000),
        psf_stretch=(1 / 3, -1.2345678901234567e-11, 0.0),
        settings={"gain": None, "smoothing": "evidence", "region": {"file": "é" * 99}},
        notes=("σ is ½.\nEND", "x" * 300 + " "),
    )
    assert_round_trip(result, tmp_path, name)


def test_other_programs_can_read_it(tmp_path):
    result = make_result(settings={"oversampling": 2})
    result.write(tmp_path / "result.fits")
    with fits.open(tmp_path / "result.fits", checksum=True) as hdus:
        hdus.verify("exception")
        header = hdus[0].header
        assert (header["MCSFMT"], header["MCSVERS"]) == (1, magain.__version__)
        assert "rescaled" in str(header["COMMENT"])
        assert list(header["HISTORY"]) == ["oversampling = 2"]
        assert hdus[1].name == "DECONVOLVED"
        for name in "deconvolved", "background", "model", "residual", "psf":
            assert_array_equal(hdus[name].data, getattr(result, name).data)
        assert u.Unit(hdus["background"].header["BUNIT"]) == u.electron / u.s
        assert u.Unit(hdus["catalog"].columns["flux_fit"].unit) == u.electron / u.s


@pytest.mark.parametrize("unit", [None, "", "DN", "MJy/sr", "nmgy", "1.23456789012e-3 Jy", "ct/s"])
def test_units_survive(unit, tmp_path):
    result = make_result(model=NDData(np.ones(SHAPE), unit=unit))
    result.catalog["flux_fit"] = np.ones(4) * u.Unit(unit or "")
    result.catalog["mag"] = np.arange(4.0) * u.ABmag
    assert_round_trip(result, tmp_path)


@pytest.mark.parametrize(
    "names",
    [[*ODD_NAMES, ""], np.int8([-128, 5]), np.int16([-32768]), np.uint64([2**64 - 1]), [1.5]],
    ids=["text", "int8", "int16", "uint64", "float"],
)
def test_names_survive(names, tmp_path):
    assert_round_trip(with_names(names), tmp_path)


def test_no_sources_no_data_and_a_users_columns(tmp_path):
    result = make_result(data=None, reduced_chi2=np.nan)
    result.catalog["good"] = MaskedColumn([True, False, True, True], mask=[0, 0, 1, 0])
    result.catalog["B"] = MaskedColumn([1.0, 2, 3, 4], mask=[0, 0, 1, 0], unit="mag")
    assert_round_trip(result, tmp_path)
    assert_round_trip(make_result(catalog=result.catalog[:0]), tmp_path, "empty.fits")


@pytest.mark.parametrize("kind", [StdDevUncertainty, VarianceUncertainty, InverseVariance])
def test_the_data_keep_their_uncertainty_and_header(kind, tmp_path):
    values = np.random.default_rng(0).random(SHAPE)
    header = fits.Header({"OBJECT": "M2", "HIERARCH ESO DET GAIN": 1.5})
    data = NDData(values, kind(values), mask=values > 0.9, unit="adu", meta=header)
    assert_round_trip(make_result(data=data), tmp_path)


def test_psf_models_survive(tmp_path):
    image = ImagePSF(np.eye(5, 6), origin=(1, 2.5), oversampling=(2, 3), fill_value=np.nan)
    assert_round_trip(make_result(psf=image), tmp_path)
    assert_round_trip(make_result(psf=gridded_psf()), tmp_path, "gridded.fits")


@pytest.mark.parametrize("count", [1, 3])
def test_several_frames_need_no_new_format(count, tmp_path):
    tables = KINDS["lookup tables"]
    images = [NDData(np.ones(SHAPE), wcs=tables()), None, NDData(np.eye(9), wcs=tables())][:count]
    if count == 3:
        images[2].wcs.cpdis1 = images[2].wcs.cpdis2
    result = make_result(
        data=images,
        model=images,
        residual=images,
        psf=[make_result().psf, None, gridded_psf()][:count],
        psf_error=[0.01, np.nan, 0.03][:count],
        psf_stretch=[(0.1, 0.0, 0.0), (np.nan,) * 3, (0.0, 0.2, 0.0)][:count],
        origin=[(0, 0), (1, 2), (3, 4)][:count],
    )
    assert_round_trip(result, tmp_path)
    assert fits.getdata(tmp_path / "result.fits", ("MODEL", count)).shape == images[-1].data.shape


def test_unknown_extensions_and_cards_are_ignored(tmp_path):
    make_result().write(path := tmp_path / "result.fits")
    with fits.open(path, mode="update") as hdus:
        hdus[0].header["OBSERVER"] = "anyone"
        hdus.insert(3, fits.BinTableHDU(np.zeros(3, [("time", float)]), name="LIGHT_CURVES"))
    assert_same_result(MCSResult.read(path), make_result())


def test_a_file_of_format_1_still_opens(tmp_path):
    result = MCSResult.read(FORMAT_1)
    star = result.catalog[0]
    assert result.catalog["name"].tolist() == ["α Cen", "lost", None]
    assert_allclose([star["x_fit"], star["y_fit"]], [5.3, 6.6], atol=0.02)
    assert u.isclose(star["flux_fit"], 3000 * u.electron / u.s, rtol=0.01)
    for image, factor in (result.data, 1), (result.deconvolved, 2):
        pixel = (factor * (star[name] + 0.5) - 0.5 for name in ("x_fit", "y_fit"))
        sky = image.wcs.pixel_to_world(*pixel)
        assert_allclose([sky.ra.deg, sky.dec.deg], [star["ra"].value, star["dec"].value], 1e-11)
    sigma = result.data.uncertainty.represent_as(StdDevUncertainty).array
    used = ~result.residual.mask
    residual = (result.data.data - result.model.data) / sigma
    assert_allclose(residual[used], result.residual.data[used])
    assert result.reduced_chi2 == pytest.approx(np.mean(residual[used] ** 2))
    assert result.settings["oversampling"] == 2
    assert_round_trip(result, tmp_path)


def test_a_newer_format_asks_for_an_upgrade(tmp_path):
    fits.PrimaryHDU(header=fits.Header({"MCSFMT": 2, "CREATOR": "magain 9.0"})).writeto(
        tmp_path / "result.fits"
    )
    with pytest.raises(InputError, match=r"format 2, from magain 9\.0.*Upgrade"):
        MCSResult.read(tmp_path / "result.fits")


def test_other_files_are_refused_by_name(tmp_path):
    make_result().write(tmp_path / "catalog.fits", format="fits.catalog")
    make_result().write(tmp_path / "catalog.ecsv")
    causes = {"catalog.fits": "not a magain result", "catalog.ecsv": "QTable", "no": "Cannot open"}
    for name, cause in causes.items():
        with pytest.raises(InputError, match=f"{name}.*{cause}|{cause}.*{name}"):
            MCSResult.read(tmp_path / name)


@pytest.mark.parametrize("name", ["result.fits", "result.fits.gz"])
def test_any_truncated_file_is_an_input_error(name, tmp_path):
    MCSResult.read(FORMAT_1).write(path := tmp_path / name)
    whole = path.read_bytes()
    lengths = [0, 1, len(whole) - 1, *np.random.default_rng(0).integers(len(whole), size=60)]
    if name.endswith(".fits"):  # between two extensions, what is left is a valid FITS file
        with fits.open(path) as hdus:
            lengths += [hdu.fileinfo()["hdrLoc"] for hdu in hdus] + [len(whole) - 2880]
    for length in lengths:
        path.write_bytes(whole[:length])
        with pytest.raises(InputError, match=name):
            MCSResult.read(path)


def test_changed_data_and_missing_extensions_are_noticed(tmp_path):
    make_result().write(path := tmp_path / "result.fits")
    whole = bytearray(path.read_bytes())
    with fits.open(path) as hdus:
        whole[hdus["MODEL"].fileinfo()["datLoc"] + 100] ^= 1
        del hdus["RESIDUAL_MASK"]
        hdus.writeto(tmp_path / "less.fits")
    path.write_bytes(whole)
    with pytest.raises(InputError, match=r"MODEL.*DATASUM"):
        MCSResult.read(path)
    with pytest.raises(InputError, match="RESIDUAL_MASK"):
        MCSResult.read(tmp_path / "less.fits")
