"""PSFs as PSFEx, STPSF and Tiny Tim write them."""

from itertools import product

import numpy as np
import pytest
from astropy.io import fits
from numpy.testing import assert_allclose
from photutils.psf import CircularGaussianPRF, GaussianPRF
from regions import CirclePixelRegion, PixCoord
from scipy.signal import convolve2d

from magain import InputError, MCSDeconvolver, read_frame, read_psf
from magain.inputs.psf import parse_psf
from magain.io.tests.files import extension
from magain.io.tests.test_psf import X, Y, sampled
from magain.tests.scenes import PSF, SHAPE, STARS, as_frame, as_table, draw, real_data

WIDE, TALL = GaussianPRF(x_fwhm=4, y_fwhm=3), GaussianPRF(x_fwhm=3, y_fwhm=4)
POLYNOMIAL = {"POLNAME1": "X_IMAGE", "POLNAME2": "Y_IMAGE", "POLDEG1": 2}
POLYNOMIAL |= {"POLZERO1": 301.0, "POLSCAL1": 600.0, "POLZERO2": 151.0, "POLSCAL2": 300.0}


def psfex(step=0.7, side=31, **cards):
    """A model that widens with x, and grows taller with the square of y."""
    grid = np.meshgrid(*2 * [(np.arange(side) - side // 2) * step])
    terms = np.zeros((6, side, side))  # 1, x, x**2, y, x y, y**2
    terms[0], terms[1], terms[5] = PSF(*grid), WIDE(*grid) - PSF(*grid), TALL(*grid) - PSF(*grid)
    terms = terms if cards else terms[:1]
    size = f"({side},{side},{len(terms)})"
    column = fits.Column("PSF_MASK", f"{terms.size}E", dim=size, array=terms[None])
    return fits.BinTableHDU.from_columns([column], fits.Header({"PSF_SAMP": step, **cards}))


@pytest.mark.parametrize(("step", "side"), [(0.7, 31), (0.5, 40), (1.0, 21), (1.146, 25)])
def test_psfex(save, step, side):
    model = read_psf(save(psfex(step, side, **POLYNOMIAL)))
    dx, dy = np.meshgrid(*2 * [np.arange(-4, 5)])
    for x, y in (0, 0), (600, 0), (0, 300), (230, 110):
        u, v = (x - 300) / 600, (y - 150) / 300
        expected = (1 - u - v**2) * PSF(dx, dy) + u * WIDE(dx, dy) + v**2 * TALL(dx, dy)
        assert_allclose(model.evaluate(x + dx, y + dy, 1, x, y), expected, atol=4e-4)
    assert "PSFEx" in parse_psf(model, SHAPE).notes[0]


def test_psfex_with_its_variables_swapped(save):
    swapped = read_psf(
        save(psfex(**POLYNOMIAL | {"POLNAME1": "YWIN_IMAGE", "POLNAME2": "X_IMAGE"}))
    )
    expected = (PSF(X, Y) + WIDE(X, Y)) / 2
    assert_allclose(swapped.evaluate(150 + X, 600 + Y, 1, 150, 600), expected, atol=2e-4)


def test_psfex_of_a_mosaic_and_its_refusals(save):
    path = save(psfex(), psfex(**POLYNOMIAL | {"POLNAME2": "MAG_AUTO"}), psfex(-1))
    assert_allclose(read_psf(path, hdu=1)(X, Y), PSF(X, Y), atol=2e-4)
    for arguments, message in [
        ({}, "HDUs 1, 2, 3.*hdu="),
        ({"hdu": 2}, "varies with X_IMAGE, MAG_AUTO"),
        ({"hdu": 3}, "PSF_SAMP"),
        ({"hdu": 1, "oversampling": 2}, "Leave out oversampling="),
    ]:
        with pytest.raises(InputError, match=message):
            read_psf(path, **arguments)


def test_real_psfex():
    psf = parse_psf(read_psf(real_data("formats/90prime_psfex.psf")), (100, 100))
    assert 4 < psf.fwhm < 5.5


def width_at(x, y):
    return 2 + x / 2000 + y / 500


def stpsf_grid(save, version="1.2.1", columns=(0.0, 1000.0, 2000.0), rows=(0.0, 1500.0)):
    places = list(product(columns, rows))
    cards = {f"DET_YX{n}": str((y, x)) for n, (x, y) in enumerate(places)}
    if version != "1.2.1":
        places.sort(key=lambda place: place[::-1])
    planes = [sampled(2, 41, CircularGaussianPRF(fwhm=width_at(*place))) for place in places]
    return read_psf(
        save(data=np.array(planes), name="grid.fits", OVERSAMP=2, VERSION=version, **cards)
    )


@pytest.mark.parametrize("version", ["1.2.1", "1.3.0", "2.1.0"])
@pytest.mark.parametrize("rows", [(0.0, 1500.0), (0.0, 1000.0, 2000.0)])
def test_stpsf_grid_is_y_then_x(save, version, rows):
    model = stpsf_grid(save, version, rows=rows)
    for x, y in (2000, 0), (0, rows[-1]):
        expected = CircularGaussianPRF(fwhm=width_at(x, y))(X, Y)
        assert_allclose(model.evaluate(x + X, y + Y, 1, x, y), expected, atol=2e-4)


@pytest.mark.parametrize("region", [None, CirclePixelRegion(PixCoord(20, 16), 12)])
@pytest.mark.parametrize(
    "cards", [{"SUBSTRT1": 981, "SUBSTRT2": 1485}, {"LTV1": -980.0, "LTV2": -1484.0, "LTM1_1": 1.0}]
)
def test_a_subarray_gets_its_part_of_the_grid(save, cards, region):
    y, x = np.indices(SHAPE)
    star = 1e5 * CircularGaussianPRF(fwhm=width_at(1000, 1500))(x - 20, y - 16)
    path = save(extension(draw([]) + star, "SCI", **cards), extension(np.ones(SHAPE), "ERR"))
    deconvolve = MCSDeconvolver(stpsf_grid(save), refine_psf=False)
    result = deconvolve(read_frame(path, region=region), sources=as_table([[20, 16]]))
    assert result.catalog["flux_fit"].value[0] == pytest.approx(1e5, rel=3e-3)
    assert "begins at (980, 1484)" in " ".join(result.notes)
    # The result's PSF is in the file's own pixels, and is not moved again.
    again = MCSDeconvolver(result.psf, refine_psf=False)(read_frame(path), sources=result.catalog)
    assert "begins at" not in " ".join(again.notes)


def optical(oversampling, side=75):
    """The light in each sample alone."""
    return sampled(1, side, CircularGaussianPRF(fwhm=3 * oversampling))


@pytest.mark.parametrize(
    ("cards", "integrate"), [({"SPHERICL": 0.0, "X_CLOVER": 0.0}, None), ({}, True)]
)
def test_a_model_without_the_pixels_response(save, cards, integrate):
    path = save(data=optical(5), PIXSCALE=0.01, **cards)
    frame, sources = as_frame(draw(STARS[:1], seed=None)), as_table(STARS[:1])
    fluxes = [
        MCSDeconvolver(
            read_psf(path, oversampling=5, integrate=each), refine_psf=False, psf_error=0
        )(frame, sources=sources, background="flat").catalog["flux_fit"][0]
        for each in (integrate, False)
    ]
    assert float(fluxes[0]) == pytest.approx(STARS[0, 2], rel=2e-3)
    assert float(fluxes[1]) < 0.99 * STARS[0, 2]


def test_an_unknown_model_gets_advice(save):
    model = read_psf(save(data=optical(5), OVERSAMP=5))
    assert "integrate=True" in parse_psf(model, SHAPE).notes[0]


def test_tiny_tims_charge_diffusion(tmp_path):
    kernel = np.outer([0.1, 0.8, 0.1], [0.15, 0.7, 0.15])
    header = fits.Header()
    for line in (
        "This PSF is subsampled, so the charge diffusion kernel was",
        "NOT applied.  After you rebin this PSF to normal sampling,",
        "you should convolve it with the following kernel :",
        *("   {:f} {:f} {:f}".format(*row) for row in kernel),
    ):
        header.add_comment(line)
    fits.writeto(path := tmp_path / "psf.fits", optical(4, 64), header)
    expected = convolve2d(PSF(X.T, Y.T).T, kernel, "valid")
    assert_allclose(read_psf(path, oversampling=4)(X, Y)[1:-1, 1:-1], expected, atol=2e-5)
    with pytest.raises(InputError, match=r"subsampled.*oversampling="):
        read_psf(path)
