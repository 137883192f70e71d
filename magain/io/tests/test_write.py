import dataclasses

import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from astropy.nddata import NDData
from astropy.table import QTable
from astropy.wcs.wcsapi import SlicedLowLevelWCS
from numpy.testing import assert_array_equal

from magain import InputError, MagainWarning, MCSDeconvolver
from magain._fine_wcs import fine_wcs
from magain.tests.distortions import KINDS, assert_same_sky, from_file
from magain.tests.scenes import PSF, SHAPE, STARS, as_frame, as_table, draw, tangent_wcs


@pytest.fixture(scope="module")
def result():
    sources = as_table([STARS[0], [-50, 0, 0]])
    sources["name"] = ["α Cen", "lost"]
    frame = as_frame(draw(), unit=u.electron / u.s, wcs=tangent_wcs(), mask=np.eye(*SHAPE, -20))
    return MCSDeconvolver(2 * PSF(*np.mgrid[-9:10, -9:10]))(frame, sources=sources, search=True)


def test_fits_holds_the_whole_result(result, tmp_path):
    result.write(tmp_path / "result.fits")
    with fits.open(tmp_path / "result.fits") as hdus:
        hdus.verify("exception")
        for name in "deconvolved", "background", "model", "residual", "psf":
            assert_array_equal(hdus[name].data, getattr(result, name).data)
        assert_array_equal(hdus["mask"].data, result.residual.mask)
        assert_array_equal(hdus["smoothing"].data, result.smoothing.value)
        assert u.Unit(hdus["background"].header["BUNIT"]) == u.electron / u.s
        assert "rescaled" in str(hdus[0].header["COMMENT"])
        catalog = hdus["catalog"]
        assert catalog.columns.names == result.catalog.colnames
        assert u.Unit(catalog.columns["flux_fit"].unit) == u.electron / u.s
        assert list(catalog.data["name"]) == [r"\u03b1 Cen", "lost", "", ""]
        for name in "id", "flux_fit", "ra", "flags":
            assert_array_equal(catalog.data[name], result.catalog[name].value)


def test_ecsv_reads_back_equal(result, tmp_path):
    result.write(tmp_path / "catalog.ecsv")
    catalog = QTable.read(tmp_path / "catalog.ecsv", encoding="utf-8")
    assert catalog.meta["notes"] == list(result.notes)
    for name in result.catalog.colnames:
        assert_array_equal(catalog[name], result.catalog[name])
        assert catalog[name].unit == result.catalog[name].unit


@pytest.mark.parametrize("name", ["empty.fits", "empty.FITS.gz", "empty.ecsv"])
def test_an_empty_catalogue(name, tmp_path):
    result = MCSDeconvolver(PSF)(draw([]), sources=QTable(names=["x", "y", "id"]))
    result.write(tmp_path / name)
    assert QTable.read(tmp_path / name, format=None if "ecsv" in name else "fits").colnames == (
        result.catalog.colnames
    )


@pytest.mark.parametrize("kind", KINDS)
def test_both_grids_keep_their_wcs(kind, result, tmp_path):
    wcs = KINDS[kind]()
    dataclasses.replace(
        result,
        model=NDData(result.model.data, wcs=wcs),
        background=NDData(result.background.data, wcs=fine_wcs(wcs, 2, SHAPE)),
    ).write(tmp_path / "result.fits")
    assert_same_sky(wcs, from_file(tmp_path / "result.fits", "RESIDUAL"), 1)
    assert_same_sky(wcs, from_file(tmp_path / "result.fits", "DECONVOLVED"), 2)


def test_a_wcs_that_fits_cannot_hold_warns(tmp_path):
    wcs = SlicedLowLevelWCS(tangent_wcs(), (slice(1, None), slice(2, None)))
    result = MCSDeconvolver(PSF)(as_frame(draw(), wcs=wcs), sources=as_table(STARS))
    with pytest.warns(MagainWarning, match="not a FITS WCS"):
        result.write(tmp_path / "result.fits")
    assert_array_equal(
        fits.getdata(tmp_path / "result.fits", "CATALOG")["ra"], result.catalog["ra"].value
    )


@pytest.mark.parametrize("name", ["result.fits", "catalog.ecsv"])
def test_nothing_is_overwritten_unasked(name, result, tmp_path):
    path = tmp_path / name
    path.write_bytes(b"old")
    with pytest.raises(FileExistsError, match="overwrite=True"):
        result.write(path)
    assert path.read_bytes() == b"old"
    result.write(str(path), overwrite=True)
    assert path.read_bytes() != b"old"
    assert list(tmp_path.iterdir()) == [path]


def test_an_interrupted_write_leaves_the_old_file(result, tmp_path, monkeypatch):
    def write_half(self, path):
        path.write_bytes(b"half")
        raise KeyboardInterrupt

    monkeypatch.setattr(fits.HDUList, "writeto", write_half)
    path = tmp_path / "result.fits"
    path.write_bytes(b"old")
    with pytest.raises(KeyboardInterrupt):
        result.write(path, overwrite=True)
    assert path.read_bytes() == b"old"
    assert list(tmp_path.iterdir()) == [path]


def test_an_unknown_suffix_needs_a_format(result, tmp_path):
    with pytest.raises(InputError, match="ecsv, fits"):
        result.write(tmp_path / "result.dat")
    result.write(tmp_path / "result.dat", format="ecsv")
    assert (tmp_path / "result.dat").read_bytes().startswith(b"# %ECSV")
