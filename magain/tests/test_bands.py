import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from astropy.modeling.models import Sersic2D
from astropy.nddata import CCDData, StdDevUncertainty
from astropy.table import Table
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal, assert_array_less
from photutils.psf import CircularGaussianPRF
from scipy.signal import fftconvolve

from magain import (
    InputError,
    MagainWarning,
    MCSDeconvolver,
    MCSResult,
    MultiFrameMCSDeconvolver,
    SourceFlag,
)
from magain.cli import main
from magain.tests.scenes import tangent_wcs
from magain.visualization.plots.light_curves import plot_each_band

WCS = tangent_wcs()
#: Three stars in a blend, and one that only the last band shows.
XY = np.array([[14.2, 15.1], [17.3, 16.4], [15.4, 19.0], [24.6, 8.3]])
FLUX = {
    "g": np.array([6000.0, 1500, 2500, 0]),
    "r": np.array([4000.0, 3000, 2500, 0]),
    "i": np.array([2500.0, 5000, 2500, 1500]),
}
PSFS = {"g": 6.0, "r": 4.0, "i": 2.5}
PSFS = {band: CircularGaussianPRF(fwhm=fwhm) for band, fwhm in PSFS.items()}
SOURCES = Table(XY, names=["x", "y"])


def frame(band, seed=0, *, flux=None, unit=u.ct, scale=1.0, xy=XY, side=32, **meta):
    y, x = np.indices((side, side))
    stars = zip(FLUX[band] if flux is None else flux, xy, strict=True)
    light = sum(each * PSFS[band](x - x0, y - y0) for each, (x0, y0) in stars)
    data = np.random.default_rng([seed, ord(band)]).normal(100 + light, 2)
    error = StdDevUncertainty(np.full(data.shape, 2 * scale))
    return CCDData(data * scale, error, unit=unit, wcs=WCS, meta={"FILTER": band, **meta})


def fit(frames, settings=None, **arguments):
    psfs = [None if each is None else PSFS[each.meta["FILTER"]] for each in frames]
    deconvolver = MultiFrameMCSDeconvolver(psfs, **settings or {})
    return deconvolver(frames, **{"bands": "header", **arguments})


def by_star(catalog):
    distances = np.hypot(catalog["x_fit"] - XY[:, :1], catalog["y_fit"] - XY[:, 1:])
    assert len(catalog) == len(XY)
    return catalog[distances.argmin(axis=1)]


def pulls(catalog, band, truth):
    return (catalog[f"flux_{band}"].value - truth) / catalog[f"flux_err_{band}"].value


@pytest.fixture(scope="module")
def blends():
    settings = {"zero_point": {"g": 25, "i": 24}}
    return [fit([frame(band, seed) for band in FLUX], settings) for seed in range(4)]


def test_colours_are_within_their_errors(blends):
    catalogs = [by_star(each.catalog) for each in blends]
    truth = 1 - 2.5 * np.log10(FLUX["g"][:3] / FLUX["i"][:3])
    colours = [
        (each["mag_g"] - each["mag_i"] - truth * u.mag)
        / np.hypot(each["mag_err_g"], each["mag_err_i"])
        for each in (catalog[:3] for catalog in catalogs)
    ]
    assert np.abs(colours).max() < 3
    # These include the last star, in the bands that do not show it.
    of_fluxes = [pulls(each, band, FLUX[band]) for each in catalogs for band in FLUX]
    assert 0.6 < np.sqrt(np.mean(np.square(of_fluxes))) < 1.3
    assert "mag_r" not in catalogs[0].colnames


def test_the_sharpest_band_parts_the_blend_for_the_worst(blends):
    alone = [MCSDeconvolver(PSFS["g"])(frame("g", seed), sources=SOURCES[:3]) for seed in range(4)]
    apart = [each.catalog["flux_fit"].value - FLUX["g"][:3] for each in alone]
    joint = [by_star(each.catalog)["flux_g"].value[:3] - FLUX["g"][:3] for each in blends]
    assert 2 * np.linalg.norm(joint) < np.linalg.norm(apart)


def test_each_band_is_a_result_of_its_own(blends):
    result = blends[0]
    assert list(result.bands) == ["g", "r", "i"]
    assert_array_equal(result.catalog["flux_fit"], result.catalog["flux_g"])
    for index, (label, band) in enumerate(result.bands.items()):
        assert_array_equal(band.catalog["flux_fit"], result.catalog[f"flux_{label}"])
        assert_array_equal(band.catalog["x_fit"], result.catalog["x_fit"])
        assert band.frames["frame"].tolist() == [index]
        assert [each is not None for each in band.model] == [n == index for n in range(3)]
        is_faint = by_star(band.catalog)["flags"][3] & SourceFlag.LOW_SIGNIFICANCE
        assert bool(is_faint) == (label != "i")
        assert f"frame {index}" in str(band)


@pytest.mark.parametrize("scale", [1e-12, 1e9])
def test_each_band_keeps_its_unit(blends, scale):
    result = fit([frame("g"), frame("r", unit=u.Jy, scale=scale), frame("i")])
    ours, usual = result.bands["r"], blends[0].bands["r"]
    assert ours.catalog["flux_fit"].unit == ours.background.unit == u.Jy
    for name in "flux_fit", "flux_err":
        assert_allclose(ours.catalog[name].value / scale, usual.catalog[name].value, 0.01, 0.5)
    assert_allclose(ours.deconvolved.data / scale, usual.deconvolved.data, 0.01, 0.1)
    errors = (each.background.uncertainty.array for each in (ours, usual))
    assert_allclose(next(errors) / scale, next(errors), 0.05)
    assert_allclose(ours.smoothing.value * scale**2, usual.smoothing.value, 0.1)
    assert ours.reduced_chi2 == pytest.approx(usual.reduced_chi2, 0.01)
    assert "mag_r" in result.catalog.colnames


def test_a_band_with_other_pixels_is_drawn_on_the_reference_grid():
    psf, (y, x) = CircularGaussianPRF(fwhm=5), np.indices((64, 64))
    stars = zip(FLUX["i"], 2 * XY + 0.5, strict=True)
    light = sum(flux * psf(x - x0, y - y0) for flux, (x0, y0) in stars)
    wcs = tangent_wcs(arcsec=(0.1, 0.1))
    wcs.wcs.crpix = 2 * WCS.wcs.crpix - 0.5
    data, error = np.random.default_rng(0).normal(25 + light), StdDevUncertainty(np.ones(x.shape))
    fine = CCDData(data, error, unit="Jy / arcsec2", wcs=wcs)
    deconvolver = MultiFrameMCSDeconvolver([PSFS["r"], psf])
    result = deconvolver([frame("r"), fine], bands=["r", "i"], sources=SOURCES)
    assert_array_less(abs(pulls(result.catalog, "i", FLUX["i"] * 0.1**2)), 3.5)
    band = result.bands["i"]
    assert band.background.data.shape == result.background.data.shape
    assert np.median(band.background.data) == pytest.approx(25, abs=0.2)
    assert band.plot(figure=Figure()).axes[1].get_xlim() == (-0.5, 31.5)


def test_each_band_has_its_light_curves_and_exposure_time():
    change = np.array([1, 1.5, 1, 1])
    frames = [
        frame("r", EXPTIME=10),
        frame("i", EXPTIME=100),
        None,
        frame("r", 1, flux=FLUX["r"] * change, EXPTIME=10),
        frame("i", 1, flux=FLUX["i"] / change, scale=3, EXPTIME=300),
    ]
    with pytest.warns(MagainWarning, match="Frame 2 is skipped"):
        result = fit(frames, {"variable": True}, bands=[*"riiri"], reference=3, sources=SOURCES)
    assert result.settings["band"] == "r"
    assert result.bands["i"].frames["used"].tolist() == [True, False, True]
    for band, indices, later in ("r", [0, 3], change), ("i", [1, 4], 1 / change):
        curves = result.bands[band].light_curves
        curves = curves[curves["frame"] != 2]
        assert curves["frame"].tolist() == indices * 4
        truth = np.c_[FLUX[band], FLUX[band] * later].ravel()
        error = np.hypot(curves["flux_err"], curves["flux_err_common"]).value
        assert_array_less(abs(curves["flux"].value - truth), 4 * error)


@pytest.mark.parametrize("how", ["stars", "fit"])
def test_each_band_has_its_transparency_and_zero_point(how):
    xy = np.array([[12.2, 14.1], [50.3, 12.4], [32.4, 31.7], [13.6, 49.3], [49.1, 51.8]])
    flux = {"r": np.array([2, 3, 1, 4, 5]) * 1e4, "i": np.array([9, 5, 8, 7, 3]) * 1e4}
    nights = enumerate([("r", 1), ("i", 1), ("r", 0.8), ("i", 0.4)])
    frames = [frame(b, n, flux=clear * flux[b], xy=xy, side=64) for n, (b, clear) in nights]
    stars = Table(xy, names=["x", "y"])
    stars["mag"], stars["mag_i"] = 25 - 2.5 * np.log10(flux["r"]), 23 - 2.5 * np.log10(flux["i"])
    result = fit(frames, flux_scale=how, comparison=stars if how == "stars" else None)
    for band, clear, zero_point in ("r", 0.8, 25), ("i", 0.4, 23):
        assert_allclose(result.bands[band].frames["flux_scale"], [1, clear], 0.005)
        assert_allclose(np.sort(result.catalog[f"flux_{band}"].value), np.sort(flux[band]), 0.01)
        if how == "stars":
            assert_allclose(result.bands[band].catalog.meta["zero_point"], zero_point, atol=0.01)


def test_a_flux_prior_holds_in_the_reference_band_alone():
    sources = Table(SOURCES)
    sources["flux_prior"], sources["fix_flux"] = [4010, *[np.nan] * 3], [True, *[False] * 3]
    catalog = fit([frame("i"), frame("r")], sources=sources, reference=1).catalog
    assert catalog["flux_r"][0].value == pytest.approx(4010, abs=0.1)
    assert_array_less(abs(pulls(catalog, "i", FLUX["i"])), 3.5)


@pytest.mark.parametrize("order", ["ri", "ir"])
def test_a_blank_band_gives_limits(order):
    frames = {"r": frame("r", flux=np.zeros(4)), "i": frame("i")}
    catalog = by_star(fit([frames[each] for each in order]).catalog)
    assert_array_less(abs(pulls(catalog, "r", 0)), 3.5)
    assert_array_less(catalog["flux_err_r"].value, 40)


@pytest.mark.parametrize("empty", [1, 3])
def test_an_empty_frame_is_skipped_in_any_band(empty):
    frames = [frame("i"), *(frame("r", seed) for seed in range(3))]
    frames[empty] = frame("r", 7, flux=np.zeros(4))
    with pytest.warns(MagainWarning, match=f"Frame {empty} is skipped. It is empty"):
        result = fit(frames, sources=SOURCES)
    assert list(result.bands["r"].frames["used"]) == [n != empty for n in (1, 2, 3)]
    assert_array_less(np.abs(pulls(result.catalog, "r", FLUX["r"])), 4)


def test_galaxies_alone_in_three_bands_give_no_swarm_of_stars():
    y, x = np.indices((40, 40))
    shapes = [(3, 1, 13, 19, 0.5, 1), (4, 2, 27, 21, 0.3, 0), (1.5, 1, 29, 25, 0, 0)]
    frames = []
    for band, colours in zip(FLUX, [(3, 1, 1), (2, 2, 0.6), (1, 3, 0.3)], strict=True):
        light = sum(Sersic2D(60 * a, *each)(x, y) for a, each in zip(colours, shapes, strict=True))
        frames.append(frame(band, flux=np.zeros(4), side=40))
        frames[-1].data += fftconvolve(
            light, PSFS[band](x[:21, :21] - 10, y[:21, :21] - 10), "same"
        )
    result = fit(frames)
    assert np.sum(result.catalog["flags"] == 0) <= 2
    assert len(result.extended) >= 2


def test_the_checkpoint_follows_the_labels(tmp_path):
    frames = [frame("i", EXPTIME=1), frame("i", 1, scale=2, EXPTIME=2)]
    fit(frames, bands=["a", "a"], sources=SOURCES, checkpoint=tmp_path)
    catalog = fit(frames, bands=["a", "b"], sources=SOURCES, checkpoint=tmp_path).catalog
    assert_allclose(catalog["flux_b"] / catalog["flux_a"], 2, 0.05)


def test_files_keep_every_band_and_awkward_labels(tmp_path):
    labels = ["Hα [N II]/2", "r", "R"]
    frames = [frame("g"), frame("r", unit=u.Jy), frame("i")]
    result = fit(frames, {"draws": 2, "covariance": True}, bands=labels, reference=1)
    result.write(tmp_path / "result.fits")
    again = MCSResult.read(tmp_path / "result.fits")
    assert list(again.bands) == labels
    assert str(again) == str(result)
    for index, label in enumerate(labels):
        read, band = again.bands[label], result.bands[label]
        assert read.catalog.pformat(max_width=-1) == band.catalog.pformat(max_width=-1)
        assert (read.settings, read.background.unit) == (band.settings, band.background.unit)
        assert_array_equal(read.background.uncertainty.array, band.background.uncertainty.array)
        assert_array_equal(read.residual[index].data, band.residual[index].data)
        assert_array_equal(read.draws.flux, band.draws.flux)
        assert_array_equal(read.flux_covariance.toarray(), band.flux_covariance.toarray())
    for name, how in ("a.ecsv", {"encoding": "utf-8"}), ("a.vot", {"use_names_over_ids": True}):
        result.write(tmp_path / name)
        assert Table.read(tmp_path / name, **how).colnames == result.catalog.colnames


def test_the_picture_shows_red_as_red(blends):
    image, diagram = blends[0].plot_colours(Figure()).axes
    red, _, blue = image.images[0].get_array()[17, 50]
    assert red > 5 * blue
    assert diagram.get_xlabel() == "g − i"
    catalog = blends[0].catalog
    shown = diagram.containers[0][0].get_xdata().astype(float)
    assert np.isfinite(shown).sum() >= 3
    assert np.nanmax(abs(shown - (catalog["mag_g"] - catalog["mag_i"]).value)) < 1e-9
    with pytest.raises(InputError, match="This one has: g, r, i"):
        blends[0].plot_colours(Figure(), bands=["g", "z"])


@pytest.mark.parametrize(
    ("settings", "arguments", "message"),
    [
        ({}, {"bands": "gr"}, "'header' or 2 labels"),
        ({}, {"bands": ["g"]}, "'header' or 2 labels"),
        ({}, {"bands": ["g", None]}, "'header' or 2 labels"),
        *(({}, {"bands": ["g", bad]}, "cannot name a column") for bad in ("", "fit", "err_g")),
        ({}, {"bands": "header"}, "names no filter"),
        ({}, {"background": 0}, "only one of the `bands`"),
        ({}, {"components": Sersic2D()}, "only one of the `bands`"),
        ({"smoothing": 1}, {}, "only one of the `bands`"),
        ({"zero_point": {"z": 25}}, {}, "names the band 'z'"),
        ({"zero_point": {"g": 25}}, {"bands": None}, "needs `bands`"),
    ],
)
def test_bad_arguments_are_refused(settings, arguments, message):
    deconvolver = MultiFrameMCSDeconvolver(PSFS["i"], **settings)
    with pytest.raises(InputError, match=message):
        deconvolver([frame("i").data] * 2, **{"bands": ["g", "r"], **arguments})


def test_a_psf_for_each_label_is_refused():
    with pytest.raises(InputError, match="one for each frame, not a mapping"):
        MultiFrameMCSDeconvolver(PSFS)([frame("g"), frame("r")], bands="header")


@pytest.mark.parametrize("flag", [SourceFlag.NO_OVERLAP, SourceFlag.FULLY_MASKED])
def test_a_source_that_a_band_does_not_cover_has_no_flux_in_it(flag, tmp_path):
    xy = np.array([[6.2, 7.1], [12.3, 16.4], [7.4, 25.0], [28.6, 8.3]])
    whole, part = frame("r", xy=xy, flux=FLUX["i"]), frame("i", xy=xy)
    if flag == SourceFlag.NO_OVERLAP:
        part = part[:, :22]
    else:
        part.mask = np.indices(part.shape)[1] >= 22
    settings = {"zero_point": 25, "draws": 2, "covariance": True}
    result = fit([whole, part], settings, sources=Table(xy, names=["x", "y"]))
    result.write(tmp_path / "result.fits")
    for each in result, MCSResult.read(tmp_path / "result.fits"):
        band = each.bands["i"]
        columns = [each.catalog[f"{name}_i"] for name in ("flux", "flux_err", "mag", "mag_err")]
        for values in *columns, band.draws.flux[0], band.flux_covariance.diagonal():
            assert np.isnan(values).tolist() == [False, False, False, True]
        assert band.catalog["flags"][3] == flag
        assert band.deconvolved.mask[:, 44:].all()
        assert not band.deconvolved.mask[:, :44].any()
        assert np.abs(band.deconvolved.data[:, 44:]).max() < 50
        assert_allclose(each.catalog["flux_r"].value, FLUX["i"], 0.05)
        assert f"Band i: 1 {flag.name}" in str(each)
    for name in "a.ecsv", "a.vot":
        result.write(tmp_path / name)
        assert np.isnan(np.ma.filled(Table.read(tmp_path / name)["flux_i"], np.nan)[3])


def test_a_masked_galaxy_has_no_flux_but_a_star_with_bright_wings_has():
    xy, (y, x) = (
        np.array([[6.2, 7.1], [7.4, 30.0], [19.3, 8.4], [19.6, 31.3]]),
        np.indices((40, 40)),
    )
    whole = frame("r", xy=xy, flux=FLUX["i"], side=40)
    whole.data += Sersic2D(30, 3, 1, 32, 20)(x, y)
    part = frame("i", xy=xy, flux=[2500, 5000, 2500, 1e7], side=40)
    part.mask = (x > 25) | (np.hypot(x - 19.6, y - 31.3) < 4.2)
    result = fit([whole, part], {"refine_psf": False}, sources=Table(xy, names=["x", "y"]))
    assert result.catalog["flux_i"][3].value == pytest.approx(1e7, 0.1)
    assert result.extended["flux_r"][0].value > 1000
    assert np.isnan(result.extended["flux_i"][0])


def test_the_summary_and_the_light_curves_show_every_band(blends):
    text = str(blends[0])
    assert "3 of 3 used" in text
    assert "Band r: 1 LOW_SIGNIFICANCE" in text
    assert all(name in text for name in ("mag_g", "flux_r", "mag_i"))
    axes = plot_each_band(blends[0]).axes
    assert [ax.get_title("left") for ax in axes] == ["Band g", "Band r", "Band i"]
    assert_allclose(axes[2].lines[0].get_ydata().astype(float), FLUX["i"].max(), 0.05)


def test_the_command_line_takes_a_cube(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    y, x = np.indices((25, 25)) - 12
    fits.writeto("cube.fits", np.array([frame(band).data for band in "ri"]))
    fits.writeto("psf.fits", np.array([PSFS[band](x, y) for band in "ri"]))
    command = ["deconvolve", "cube.fits", "--psf", "psf.fits", "-o", "out", "--bands"]
    assert main([*command, "r,i,z"]) != 0
    assert "no cube of 3 planes" in capsys.readouterr().err
    assert main([*command, "r,i/2", "--zero-point", "r=25,i/2=24", "--variable"]) == 0
    catalog = by_star(Table.read("out/catalog.ecsv"))
    assert_allclose(catalog["mag_i/2"], 24 - 2.5 * np.log10(FLUX["i"]), atol=0.05)
    assert Table.read("out/light_curves_i%2F2.ecsv")["frame"].tolist() == [1] * 4
    assert (tmp_path / "out/colours.png").exists()


def test_opposite_colours_in_a_pair_are_not_taken_for_a_shift():
    xy = np.array([[14.2, 15.1], [16.2, 15.1]])
    frames = [frame("i", xy=xy, flux=[5000, 2500]), frame("r", xy=xy, flux=[2500, 5000])]
    catalog = fit(frames).catalog
    catalog.sort("x_fit")
    assert_allclose(catalog["flux_r"].value, [2500, 5000], rtol=0.1)


def test_a_blank_reference_band_does_not_move_the_stars():
    catalog = by_star(fit([frame("g", flux=np.zeros(4)), frame("i")]).catalog)
    assert_allclose(np.c_[catalog["x_fit"], catalog["y_fit"]], XY, atol=0.1)


@pytest.mark.parametrize("wcs", [WCS, None])
def test_a_band_is_not_moved_onto_a_lone_object(wcs):
    frames = [frame("i", flux=[5000, 0, 0, 0]), frame("r", flux=[0, 0, 0, 5000])]
    for each in frames:
        each.wcs = wcs
    with pytest.warns(MagainWarning, match="tell a shift from a difference of colours"):
        catalog = fit(frames).catalog
    catalog.sort("x_fit")
    assert_allclose(np.c_[catalog["x_fit"], catalog["y_fit"]], XY[[0, 3]], atol=0.1)
    assert_array_less(abs(pulls(catalog, "i", [5000, 0])), 3.5)
    assert_array_less(abs(pulls(catalog, "r", [0, 5000])), 3.5)


@pytest.mark.parametrize("wcs", [WCS, None])
@pytest.mark.parametrize("apart", [4, 12])
def test_a_pair_of_opposite_colours_is_neither_shifted_nor_flipped(wcs, apart):
    xy = np.array([[10.2, 15.1], [10.2 + apart, 15.1]])
    frames = [frame("i", xy=xy, flux=[5000, 1000]), frame("r", xy=xy, flux=[1000, 5000])]
    for each in frames:
        each.wcs = wcs
    catalog = fit(frames).catalog
    catalog.sort("x_fit")
    assert_allclose(catalog["flux_r"].value, [1000, 5000], rtol=0.06)


def test_a_misplaced_blend_whose_centre_falls_on_another_star_gets_a_warning():
    """The prior on the shift then moves 200 of a star's flux to its neighbour."""
    with pytest.warns(MagainWarning, match="only if the frames' WCS agree"):
        fit([frame("i"), frame("g", xy=XY + np.array([2, 0]))])


def test_a_lone_star_that_a_wcs_misplaces_gets_a_warning():
    frames = [frame("i", xy=XY[:1], flux=[500]), frame("r", xy=[(16.2, 15.1)], flux=[500])]
    with pytest.warns(MagainWarning, match="only if the frames' WCS agree"):
        result = fit(frames)
    assert any("objects of frame 1" in note for note in result.bands["r"].notes)


@pytest.mark.parametrize(
    ("wcs", "sign", "shift"), [(WCS, 1, (3.3, -2.1)), (WCS, 1, (1, 0)), (None, -1, (3.3, -2.1))]
)
def test_three_stars_of_any_colours_place_a_band(wcs, sign, shift):
    xy, flux = np.array([[7.2, 9.1], [12.3, 23.4], [23.4, 11.0]]), np.array([9000, 600, 2000])
    moved = 15.5 + sign * (xy - 15.5) + shift
    frames = [frame("i", xy=xy, flux=np.roll(flux, 1)), frame("r", xy=moved, flux=flux)]
    for each in frames:
        each.wcs = wcs
    result = fit(frames, sources=Table(xy, names=["x", "y"]))
    assert_array_less(abs(pulls(result.catalog, "r", flux)), 3.5)
    assert "registered by its stars" in result.bands["r"].frames["note"][0]


@pytest.mark.parametrize("wcs", [WCS, None])
def test_a_lone_star_registers_the_frames_of_one_band(wcs, tmp_path):
    shifts = {"i": [(0, 0)], "r": [(0, 0), (6, -3), (-5, 4)]}
    frames = [
        frame(band, seed, xy=XY[:1] + shift, flux=[5000])
        for band, own in shifts.items()
        for seed, shift in enumerate(own)
    ]
    for each in frames:
        each.wcs = wcs
    for count in 3, 4:  # the last frame is placed on one from the checkpoint
        result = fit(frames[:count], sources=SOURCES[:1], checkpoint=tmp_path)
    table = result.bands["r"].frames
    assert_allclose(np.c_[table["x_shift"], table["y_shift"]], shifts["r"], atol=0.1)
    assert abs(pulls(result.catalog, "r", 5000)) < 3.5


def test_a_shallow_frame_is_judged_by_its_own_band():
    xy, flux = np.array([[7.2, 9.1], [12.3, 23.4], [23.4, 11.0]]), np.array([0, 500, 500])
    frames = [
        frame("i", xy=xy, flux=[3e5, 3000, 3000]),
        frame("r", xy=xy, flux=flux, EXPTIME=100),
        frame("r", 1, xy=xy, flux=flux / 20, EXPTIME=5),
    ]
    result = fit(frames, sources=Table(xy, names=["x", "y"]))
    assert result.bands["r"].frames["used"].all()
    assert_array_less(abs(pulls(result.catalog, "r", flux)), 3.5)
