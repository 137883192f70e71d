from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits
from astropy.nddata import NDData
from photutils.psf import GriddedPSFModel

from magain import InputError, MCSPSFBuilder, MCSPSFResult, read_psf
from magain.psf.tests.fields import lattice
from magain.tests.scenes import as_frame, as_table, draw


@pytest.fixture(scope="module")
def result():
    stars, shape = lattice(3, 2)
    given = as_table([*stars, [900, 5, 0]])
    given["name"] = list("αbcdefg")
    return MCSPSFBuilder(3)(as_frame(draw(stars, shape), unit="adu"), given)


@pytest.fixture
def path(result, tmp_path):
    result.write(tmp_path / "psf.fits")
    return tmp_path / "psf.fits"


@pytest.mark.parametrize(("name", "varies"), [("psf.fits", False), ("grid.fits.gz", True)])
def test_round_trip(result, tmp_path, name, varies):
    if varies:
        planes = np.array([np.roll(result.psf.data, n, axis=0) for n in range(4)])
        meta = {"grid_xypos": [(5, 7), (60, 7), (5, 40), (60, 40)], "oversampling": 3}
        result = replace(result, psf=GriddedPSFModel(NDData(planes, meta=meta)))
    result.write(tmp_path / name)
    back = MCSPSFResult.read(tmp_path / name)
    where = *np.mgrid[15:25, 15:25], 1.0, 20.3, 19.6
    for psf in back.psf, read_psf(tmp_path / name):
        assert type(psf) is type(result.psf)
        np.testing.assert_array_equal(psf.evaluate(*where), result.psf.evaluate(*where))
    for field in "fwhm", "fwhm_error", "ellipticity", "angle", "notes":
        assert getattr(back, field) == getattr(result, field)
    np.testing.assert_array_equal(back.residuals, result.residuals)
    assert back.stars.colnames == result.stars.colnames
    assert back.stars["flux"].unit == "adu"
    for column in result.stars.colnames:
        np.testing.assert_array_equal(back.stars[column], result.stars[column])


def test_nothing_is_overwritten_unasked(result, path):
    with pytest.raises(FileExistsError):
        result.write(path)
    replace(result, fwhm=9.0).write(path, overwrite=True)
    assert MCSPSFResult.read(path).fwhm == 9


def test_unknown_suffix(result, tmp_path):
    with pytest.raises(InputError, match=r"\.fits"):
        result.write(tmp_path / "psf.ecsv")


@pytest.mark.parametrize("read", [MCSPSFResult.read, read_psf])
@pytest.mark.parametrize("fault", ["newer", "cut", "changed"])
def test_unreadable_file(path, read, fault):
    content = path.read_bytes()
    if fault == "newer":
        fits.setval(path, "MCSPSFMT", value=2)
    elif fault == "cut":
        path.write_bytes(content[: -2 * 2880])
    else:
        path.write_bytes(content[:9000] + bytes([content[9000] ^ 1]) + content[9001:])
    with pytest.raises(InputError, match="Upgrade" if fault == "newer" else "damaged|truncated"):
        read(path)


def test_another_programs_psf(tmp_path):
    fits.writeto(tmp_path / "other.fits", np.ones((9, 9)))
    with pytest.raises(InputError, match="read_psf"):
        MCSPSFResult.read(tmp_path / "other.fits")
