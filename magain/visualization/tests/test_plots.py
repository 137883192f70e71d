import dataclasses
import io
import sys

import astropy.units as u
import numpy as np
import pytest
from astropy.modeling.models import Identity
from astropy.nddata import NDData
from astropy.table import QTable
from astropy.wcs import WCS
from numpy.testing import assert_allclose, assert_array_equal
from photutils.psf import GriddedPSFModel

from magain import InputError
from magain.io.tests.results import make_result, read_back
from magain.io.tests.test_result_wcs import make_gwcs
from magain.tests.scenes import SHAPE, tangent_wcs
from magain.visualization.tests.results import SAMPLES, measured_psf, monitored

pytest.importorskip("matplotlib")

from matplotlib.figure import Figure

from magain.visualization.plots import light_curves
from magain.visualization.plots.compass import draw_scale_and_compass
from magain.visualization.plots.panels import binned, brightness_norm


def texts(ax):
    return [text.get_text() for text in ax.texts]


def pixels(ax):
    return ax.images[0].get_array().filled(np.nan)


def marked(ax):
    return np.concatenate([each.get_offsets() for each in ax.collections])


def render(figure):
    figure.set_layout_engine("none")  # it would take most of the time
    figure.savefig(io.BytesIO(), format="raw", dpi=40)


def test_a_cut_out_from_a_file_is_drawn_in_the_whole_frame_s_pixels(tmp_path):
    result = make_result(origin=(100, 200))
    result.catalog["x_fit"] += 100
    result.catalog["y_fit"] += 200
    result.catalog["name"][0] = "$a_$"  # no valid mathematics
    figure = Figure((10, 8))
    assert read_back(result, tmp_path).plot(figure=figure) is figure
    images = result.data, result.deconvolved, result.background, result.residual
    for ax, image in zip(figure.axes, images, strict=True):
        assert_allclose(ax.images[0].get_extent(), [99.5, 139.5, 199.5, 231.5])
        assert_allclose(pixels(ax), np.where(image.mask, np.nan, image.data))
    assert sorted(texts(figure.axes[1])) == ["$a_$", "3", "4"]
    fitted = result.catalog[[0, 2, 3]]
    assert_allclose(np.sort(marked(figure.axes[1])[:, 0]), np.sort(fitted["x_fit"]))
    assert {"N", "E"} < set(texts(figure.axes[2]))
    render(figure)


def test_of_many_sources_the_brightest_are_marked():
    x, y = np.random.default_rng(0).uniform(0, 31, (2, 10_000))
    ids = np.arange(1, x.size + 1)
    catalog = QTable({"id": ids, "x_fit": x, "y_fit": y, "flux_fit": 1.0 * ids, "flags": 0 * ids})
    figure = make_result(catalog=catalog).plot(figure=Figure(), labels=5)
    assert_array_equal(marked(figure.axes[1])[:, 0], x[::-1][:100])
    assert len(texts(figure.axes[1])) == 5
    assert "10000 sources (the brightest are marked)" in figure.get_suptitle()


def test_no_sources_and_no_data():
    result = make_result(catalog=make_result().catalog[:0], data=None, converged=False)
    figure = result.plot(figure=Figure())
    assert figure.axes[0].get_title() == "Model"
    assert not texts(figure.axes[1])
    assert "DID NOT CONVERGE" in figure.get_suptitle()


def test_bins_keep_levels_and_the_noise_s_sigma():
    noise = np.random.default_rng(0).normal(size=(60, 1000))
    mask = np.broadcast_to(np.arange(1000) < 4, noise.shape)
    values, side = binned(NDData(np.where(mask, 1e9, 7), mask=mask))
    assert (side, values.shape) == (3, (20, 334))
    assert np.isnan(values[:, 0]).all()
    assert_allclose(values[:, 1:], 7)
    assert binned(NDData(noise), in_sigma=True)[0].std() == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("level", [0, -3e-20, np.nan])
def test_a_flat_image_has_a_range(level):
    norm = brightness_norm(np.full((3, 3), level, dtype=float))
    assert norm.vmin < norm.vmax


@pytest.mark.parametrize("kind", ["equatorial", "galactic", "gwcs"])
def test_compass_and_bar_agree_with_the_wcs(kind):
    if kind == "gwcs":
        wcs = make_gwcs(Identity(1), centre=(10.0, 20.0))
    else:
        wcs = tangent_wcs(axes=("GLON-TAN", "GLAT-TAN")) if kind == "galactic" else tangent_wcs()
    ax = Figure().add_subplot()
    draw_scale_and_compass(ax, wcs, SHAPE)
    bar, *arrows = ax.texts
    middle = np.array([19.5, 15.5])
    start = wcs.pixel_to_world(*middle).icrs
    for arrow in arrows:
        end = wcs.pixel_to_world(*(middle + 0.01 * np.subtract(arrow.xyann, arrow.xy)))
        angle = start.position_angle(end).wrap_at(180 * u.deg).deg
        assert angle == pytest.approx({"N": 0, "E": 90}[arrow.get_text()], abs=0.1)
    end = wcs.pixel_to_world(19.5 + SHAPE[1] * np.ptp(ax.lines[0].get_xdata()), 15.5)
    assert start.separation(end).arcsec == pytest.approx(float(bar.get_text()[:-1]), rel=1e-3)


@pytest.mark.parametrize("wcs", [None, WCS(naxis=2)])
def test_no_compass_without_a_sky(wcs):
    ax = Figure().add_subplot()
    draw_scale_and_compass(ax, wcs, SHAPE)
    assert not ax.texts


def test_a_chosen_frame():
    figure = monitored().plot(figure=Figure(), frame=2, labels=0)
    assert_allclose(pixels(figure.axes[0]), monitored().data[2].data)
    assert_allclose(pixels(figure.axes[3]), monitored().residual[2].data)
    assert not figure.axes[1].collections


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"frame": 1}, "was skipped"),
        ({"frame": 3}, "from 0 to 2"),
        ({"frame": -1}, "from 0 to 2"),
        ({"labels": "all"}, "`labels`"),
        ({"figure": "out.png"}, "matplotlib Figure"),
        ({"figure": Figure().add_subplot().figure}, "already has axes"),
    ],
)
def test_refusals(arguments, cause):
    with pytest.raises(InputError, match=cause):
        monitored().plot(**arguments)


def test_light_curves_are_drawn_with_their_names():
    ax = Figure().add_subplot()
    assert monitored().plot_light_curves(ax=ax, sources=["$a_$", 2]) is ax
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["$a_$", "_b"]
    flux = np.asarray(monitored().time_series(2)["flux"])[[0, 2]]
    assert_allclose(ax.containers[1].lines[0].get_xydata().T, [[60000, 60002], flux], rtol=1e-9)
    render(ax.figure)
    with pytest.raises(InputError, match="No sources have the name"):
        monitored().plot_light_curves(ax=ax, sources="d")
    with pytest.raises(InputError, match="no light curves"):
        make_result().plot_light_curves(ax=ax)


def test_a_variable_comes_first_and_unknown_times_give_frame_numbers(monkeypatch):
    monkeypatch.setattr(light_curves, "_MOST_CURVES", 1)
    curves = monitored().light_curves.copy()
    curves["time"][curves["frame"] == 0] = np.ma.masked
    result = dataclasses.replace(monitored(), light_curves=curves)
    ax = result.plot_light_curves(ax=Figure().add_subplot())
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["c"]
    assert ax.get_legend().get_title().get_text() == "1 of 3"
    assert list(ax.lines[0].get_xdata()) == [0, 2]


def test_a_varying_psf_is_shown_in_the_middle_with_the_used_stars():
    nodes = [(x, y) for y in (0, 10, 20) for x in (0, 10, 20)]
    samples = [SAMPLES**2 if node == (10, 10) else SAMPLES for node in nodes]
    psf = GriddedPSFModel(NDData(np.array(samples), meta={"grid_xypos": nodes, "oversampling": 2}))
    image, _, _, residuals = measured_psf(psf).plot(figure=Figure()).axes
    assert_allclose(pixels(image), (SAMPLES / SAMPLES.max()) ** 2)
    assert_allclose(image.get_xlim(), [-4.75, 4.75])
    assert set(residuals.images[0].get_array().compressed()) == {1, 3}
    assert texts(residuals) == ["1", "3"]


def test_pyplot_holds_the_default_figure():
    from matplotlib import pyplot

    pyplot.switch_backend("agg")
    figure = monitored().plot_light_curves().figure
    assert pyplot.fignum_exists(figure.number)
    pyplot.close(figure)


def test_missing_matplotlib_is_named(monkeypatch):
    for name in [name for name in sys.modules if name.startswith("magain.visualization.plots")]:
        monkeypatch.delitem(sys.modules, name)
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match="pip install matplotlib"):
        measured_psf().plot()


def test_a_series_shows_its_sources_above_the_conditions_and_marks_a_skipped_frame():
    result = monitored()
    *sources, seeing, transparency = result.plot_series(Figure()).axes
    assert [ax.get_title("left").split()[1] for ax in sources] == ["c", "_b", "$a_$"]
    np.testing.assert_array_equal(seeing.lines[0].get_ydata(), result.frames["fwhm"])
    assert transparency.collections[0].get_segments()[0][0, 0] == 60001
