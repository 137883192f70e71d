"""However a frame, a PSF and a source list are saved or passed, the catalogue is the same."""

import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from astropy.nddata import CCDData, InverseVariance, NDData, StdDevUncertainty, VarianceUncertainty
from astropy.table import QTable, Table
from photutils.psf import ImagePSF
from regions import PixCoord, PointPixelRegion, PointSkyRegion, Regions

from magain import MCSDeconvolver, read_frame, read_psf, read_sources
from magain.cli import main
from magain.tests.scenes import PSF, SHAPE, STARS, assert_recovered, draw, measured, tangent_wcs

SIGMA = 4.0
# Whole numbers, so that every pixel type holds them exactly.
IMAGE = np.round(SIGMA * draw())
ERROR = np.full(SHAPE, SIGMA)
BAD = np.zeros(SHAPE, bool)
BAD[22, 10] = BAD[5, 3:8] = True
IMAGE[BAD] += 100  # too little for an outlier in the star's core, so a lost mask shows
WCS = tangent_wcs()
X, Y = np.round(STARS[:, :2]).T
SKY = WCS.pixel_to_world(X, Y)


def psf_image(oversampling=4):
    offsets = np.arange(-8 * oversampling, 8 * oversampling + 1) / oversampling
    return PSF(*np.meshgrid(offsets, offsets))


def psf_file(name="psf.fits", image=None):
    return plain(name, psf_image() if image is None else image, {"OVERSAMP": 4})


def header(unit="adu"):
    return fits.Header([*WCS.to_header().cards, ("BUNIT", unit)])


def save(name, *hdus):
    empty = [] if isinstance(hdus[0], fits.PrimaryHDU) else [fits.PrimaryHDU()]
    fits.HDUList([*empty, *hdus]).writeto(name)
    return name


def plain(name, array, cards=None):
    return save(name, fits.PrimaryHDU(array, fits.Header(cards or {})))


def chip(image=IMAGE, error=ERROR, *, kind=fits.ImageHDU, version=1):
    hdus = [
        kind(image, header(), name="SCI"),
        kind(error.astype(image.dtype).reshape(image.shape), name="ERR"),
        kind(BAD.astype("i2").reshape(image.shape), name="DQ"),
    ]
    for hdu in hdus:
        hdu.header["EXTVER"] = version
    return hdus


def with_maps(hdu, kind="error", values=ERROR):
    maps = [f"--{kind}", plain("noise.fits", values), "--mask", plain("bad.fits", BAD.astype("u1"))]
    return [save("image.fits", hdu), *maps]


def scaled_integers():
    hdu = fits.PrimaryHDU(IMAGE.copy(), header())
    hdu.scale("int16", bscale=0.5, bzero=1000)
    return hdu


def ccd(uncertainty=None, cls=CCDData):
    uncertainty = uncertainty or StdDevUncertainty(ERROR)
    return cls(IMAGE, uncertainty=uncertainty, mask=BAD, unit="adu", wcs=WCS)


def written(thing, name, **options):
    thing.write(name, **options)
    return [name]


def typed(name, head, row, encoding="utf-8", columns=(X, Y)):
    lines = [head, *(row.format(*values) for values in zip(*columns, strict=True))]
    with open(name, "w", encoding=encoding) as file:  # noqa: PTH123
        print(*lines, sep="\n", file=file)
    return [name]


def xy():
    return Table({"x": X, "y": Y})


def points(sky=False):
    if sky:
        return Regions([PointSkyRegion(place) for place in SKY])
    return Regions([PointPixelRegion(place) for place in PixCoord(X, Y)])


# A list is a file and its options, for the command line; anything else goes to the Python API.
FRAMES = {
    "SCI, ERR, DQ": lambda: [save("image.fits", *chip())],
    "float32": lambda: [save("image.fits", *chip(IMAGE.astype("f4")))],
    "gzipped": lambda: [save("image.fits.gz", *chip())],
    "tiled": lambda: [save("image.fits.fz", *chip(IMAGE.astype("i4"), kind=fits.CompImageHDU))],
    "axes of length one": lambda: [save("image.fits", *chip(IMAGE[None, None]))],
    "second chip": lambda: [
        save("image.fits", *chip(IMAGE[::-1], 9 * ERROR), *chip(version=2)),
        *("--hdu", "SCI,2"),
    ],
    "CCDData's layout": lambda: written(ccd(), "image.fits"),
    "CCDData's layout, weights": lambda: written(ccd(InverseVariance(ERROR**-2)), "image.fits"),
    "image, mask, variance": lambda: [
        save(
            "image.fits",
            fits.ImageHDU(IMAGE, header(), name="IMAGE"),
            fits.ImageHDU(BAD.astype("i4"), name="MASK"),
            fits.ImageHDU(ERROR**2, name="VARIANCE"),
        )
    ],
    "error file": lambda: with_maps(fits.PrimaryHDU(IMAGE, header())),
    "variance file": lambda: with_maps(fits.PrimaryHDU(IMAGE, header()), "variance", ERROR**2),
    "weight file": lambda: with_maps(fits.PrimaryHDU(IMAGE, header()), "weight", ERROR**-2),
    "unsigned": lambda: with_maps(fits.PrimaryHDU(IMAGE.astype("u2"), header("ADU"))),
    "scaled": lambda: with_maps(scaled_integers()),
    "unit given": lambda: [*with_maps(fits.PrimaryHDU(IMAGE, WCS.to_header())), "--unit", "adu"],
    "plane of a cube": lambda: [
        *with_maps(fits.PrimaryHDU(np.array([IMAGE[::-1], IMAGE]), header())),
        *("--plane", "1"),
    ],
    "NaN for a mask": lambda: [save("image.fits", *chip(np.where(BAD, np.nan, IMAGE))[:2])],
    "read_frame": lambda: read_frame(save("image.fits", *chip())),
    "NDData": lambda: ccd(cls=NDData),
    "variance": lambda: ccd(VarianceUncertainty(ERROR**2)),
    "zero weight for a mask": lambda: NDData(
        IMAGE, uncertainty=InverseVariance(~BAD / ERROR**2), unit="adu", wcs=WCS
    ),
}
PSFS = {
    "unit sum": lambda: [psf_file(image=psf_image() / 16)],
    "sum of 1600": lambda: [psf_file(image=100 * psf_image())],
    "gzipped": lambda: [psf_file("psf.fits.gz")],
    "extension": lambda: [
        save("psf.fits", fits.ImageHDU(np.eye(9)), fits.ImageHDU(psf_image(), name="B")),
        *("--psf-hdu", "B", "--psf-oversampling", "4"),
    ],
    "plane": lambda: [psf_file(image=np.array([np.eye(65), psf_image()])), "--psf-plane", "1"],
    "oversampled 3 times": lambda: [plain("psf.fits", psf_image(3), {"OVERSAMP": 3})],
    "fractional": lambda: [plain("psf.fits", psf_image(3.5)), "--psf-oversampling", "3.5"],
    "not oversampled": lambda: [plain("psf.fits", psf_image(1))],
    "read_psf": lambda: read_psf(psf_file()),
    "ImagePSF": lambda: ImagePSF(psf_image(), oversampling=4),
}
LISTS = {
    "FITS": lambda: written(xy(), "list.fits"),
    "VOTable": lambda: written(xy(), "list.vot", format="votable"),
    "CSV": lambda: written(xy(), "list.csv"),
    "typed": lambda: typed("list.txt", "My stars\n\nX  Y", "{:g}\t{:g}\n"),
    "spreadsheet": lambda: typed("list.csv", "x;y", "{:.0f},0;{:.0f},0", "utf-16"),
    "photutils": lambda: typed("list.csv", "x_centroid,y_centroid", "{},{}"),
    "SExtractor": lambda: typed(
        "list.cat", "# 1 X_IMAGE\n# 2 Y_IMAGE", "{} {}", columns=(X + 1, Y + 1)
    ),
    "1-based": lambda: [
        *typed("list.csv", "x,y", "{},{}", columns=(X + 1, Y + 1)),
        *("--sources-origin", "1"),
    ],
    "degrees": lambda: typed("list.csv", "RA,Dec", "{},{}", columns=(SKY.ra.deg, SKY.dec.deg)),
    "sexagesimal": lambda: typed(
        "list.txt", "ra dec", "{}", columns=[SKY.to_string("hmsdms", sep=":", precision=6)]
    ),
    "Galactic column": lambda: written(QTable({"position": SKY.galactic}), "list.ecsv"),
    "DS9 pixels": lambda: written(points(), "list.reg"),
    "DS9 sky": lambda: written(points(sky=True), "list.reg"),
    "read_sources": lambda: read_sources(*written(xy(), "list.csv")),
    "SkyCoord": lambda: SKY,
    "regions": points,
}
WAYS = {"frame": FRAMES, "psf": PSFS, "sources": LISTS}


def from_python(frame=None, psf=None, sources=None):
    deconvolver = MCSDeconvolver(PSF if psf is None else psf)
    frame = ccd() if frame is None else frame
    return deconvolver(frame, sources=xy() if sources is None else sources).catalog


def from_command_line(frame=None, psf=None, sources=None):
    frame = frame or [save("image.fits", *chip())]
    psf = psf or [psf_file()]
    sources = sources or written(xy(), "list.ecsv")
    assert main(["deconvolve", *frame, "--psf", *psf, "--sources", *sources, "-o", "out"]) == 0
    return QTable.read("out/catalog.ecsv")


@pytest.fixture(scope="module")
def expected():
    catalog = from_python()
    assert_recovered(catalog, STARS * [1, 1, SIGMA])
    return catalog


@pytest.mark.parametrize(("part", "way"), [(part, way) for part in WAYS for way in WAYS[part]])
def test_same_catalogue(part, way, expected, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("magain.cli.deconvolve.write_pictures", lambda *_, **__: [])  # slow
    given = WAYS[part][way]()
    catalog = (from_command_line if isinstance(given, list) else from_python)(**{part: given})

    assert capsys.readouterr().err == ""
    (values, errors), (true_values, true_errors) = measured(catalog), measured(expected)
    # With three samples across its FWHM, a PSF's quintic spline gives fluxes to 0.02%.
    tolerance = (0.2 if way == "not oversampled" else 0.05) * true_errors
    np.testing.assert_array_less(np.abs(values - true_values), tolerance)
    np.testing.assert_allclose(errors, true_errors, rtol=0.05)
    np.testing.assert_array_equal(catalog["flags"], expected["flags"])
    assert catalog["flux_fit"].unit == u.adu
    for name in "ra", "dec":
        assert u.allclose(catalog[name], expected[name], rtol=0, atol=4 * u.mas)  # 0.01 pixel
