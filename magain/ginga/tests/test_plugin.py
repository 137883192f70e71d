import subprocess
import sys
import threading

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import QTable
from numpy.testing import assert_allclose, assert_array_equal

import magain
from magain.datasets import make_blended_field

FIELD = make_blended_field(shape=(32, 48), n_pairs=1)
STARS = np.array([FIELD.truth["x"].value, FIELD.truth["y"].value]).T
CENTRE = STARS.mean(axis=0).round()
BAD_X, BAD_Y = (CENTRE + 6).astype(int)


@pytest.fixture
def files(tmp_path):
    """A file whose second chip is the field, with errors and a bad pixel, and a PSF."""
    header = FIELD.frame.wcs.to_header()
    header["BUNIT"] = FIELD.frame.unit.to_string()
    flags = np.zeros(FIELD.frame.shape, "i2")
    flags[BAD_Y, BAD_X] = 1
    errors = FIELD.frame.uncertainty.array
    chips = {
        1: (FIELD.frame.data[::-1], 9 * errors, 0 * flags),
        2: (FIELD.frame.data, errors, flags),
    }
    hdus = [fits.PrimaryHDU()]
    for version, arrays in chips.items():
        for name, array in zip(["SCI", "ERR", "DQ"], arrays, strict=True):
            hdus.append(fits.ImageHDU(array, header, name=name, ver=version))
    fits.HDUList(hdus).writeto(tmp_path / "chips.fits")
    fits.writeto(tmp_path / "psf.fits", FIELD.psf.data)
    return tmp_path


def image_without_file():
    from ginga.AstroImage import AstroImage

    image = AstroImage()
    image.load_hdu(FIELD.frame.to_hdu()[0])
    image.set(name="in memory")
    return image


def circles(viewer):
    drawn = viewer.get_canvas().get_object_by_tag("magain-fitted").objects
    return np.array([(each.x, each.y) for each in drawn if each.kind == "circle"])


def displayed_frame(user):
    from magain.ginga.frames import DisplayedImage

    return DisplayedImage.of(user.channel.get_current_image()).frame()


def test_entry_point_and_plugin_load_no_fitting_code(shell):
    code = (
        "import sys, importlib.metadata, ginga.toolkit; ginga.toolkit.use('pyside6');"
        "[entry] = importlib.metadata.entry_points(group='ginga.rv.plugins', name='magain');"
        "importlib.import_module(entry.load()().module); print(*sys.modules)"
    )
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    loaded = set(run.stdout.split())
    assert "magain.ginga.plugin" in loaded
    assert not loaded & {"numba", "photutils", "magain.solver"}


def test_extended_objects_are_outlined(user, files):
    from magain.ginga.display import draw_sources
    from magain.tests.test_extended import ANGLE, ORIGIN, RADIUS, X, Y, fitted

    user.open(f"{files / 'chips.fits'}[SCI,2]")
    draw_sources(user.viewer, fitted(), ORIGIN, oversampling=2)
    ellipse = user.viewer.get_canvas().get_object_by_tag("magain-fitted").objects[0]
    found = ellipse.x, ellipse.y, ellipse.xradius, ellipse.yradius, ellipse.rot_deg
    assert_allclose(found, [2 * X + 0.5, 2 * Y + 0.5, 2 * RADIUS, RADIUS, ANGLE], atol=0.6)


def test_from_marks_to_a_saved_catalogue(user, files):
    user.open(f"{files / 'chips.fits'}[SCI,2]")
    user.drag("Draws a rectangle", CENTRE - 7.4, tuple(CENTRE + 7.4))
    for position in STARS[0] + 0.4, (1, 1), STARS[1] - 0.4:
        user.drag("Adds a source", position)
    user.drag("Removes a source", (1.3, 1))
    user.press("search")
    user.type(psf_file=files / "psf.fits", psf_oversampling=4, oversampling=3)
    assert user.finish("run") == "Done", user.messages

    result = user.plugin.result
    fitted = np.array([result.catalog["x_fit"].value, result.catalog["y_fit"].value]).T
    assert_allclose(fitted, STARS, atol=0.2)
    assert_allclose(result.catalog["flux_fit"], FIELD.truth["flux"], rtol=0.1)
    assert_allclose(circles(user.viewer), fitted)
    assert "Sources: 2." in user.messages

    x0, y0 = (CENTRE - 7).astype(int)
    errors = FIELD.frame.uncertainty.array[y0 : y0 + 15, x0 : x0 + 15]
    assert_allclose(np.nanmedian(result.data.uncertainty.array / errors), 1, atol=0.05)
    assert np.argwhere(result.data.mask).tolist() == [[BAD_Y - y0, BAD_X - x0]]

    sky = FIELD.frame.wcs.pixel_to_world_values(*fitted[0])
    for part, side in ("deconvolved", 45), ("background", 45), ("residual", 15):
        image = user.output(part).get_current_image()
        assert image.shape == (side, side)
        assert_array_equal(image.get_data(), getattr(result, part).data)
        circle = circles(user.output(part).fitsimage)[0]
        assert_allclose(image.pixtoradec(*circle), sky, rtol=0, atol=1e-8)

    user.press("view_catalogue")
    assert len(user.output("catalog").viewer.get_dataobj().get_data()) == 2
    user.press("mark_fitted")
    assert_allclose(user.plugin.marks.sources(), fitted)

    path = files / "catalog.ecsv"
    path.write_text("earlier work")
    user.type(output=path)
    assert user.finish("save") == "Failed"
    assert "tick Overwrite" in user.messages
    assert path.read_text() == "earlier work"
    user.press("overwrite")
    assert user.finish("save") == "Done"
    assert_array_equal(QTable.read(path)["flux_fit"], result.catalog["flux_fit"])
    user.type(output=files / "chips.fits")
    assert user.finish("save") == "Failed"
    assert "is an input" in user.messages

    # A second fit, of the background alone, replaces all that the first one showed.
    user.press("clear_sources")
    user.drag("Draws a circle", (24, 16), (24, 22.5))
    user.type(oversampling=1)
    assert user.finish("run") == "Done", user.messages
    assert user.output("background").get_current_image().shape == (13, 13)
    assert not user.output("background").fitsimage.get_canvas().has_tag("magain-fitted")
    assert not user.shell.has_channel(f"{user.channel.name}_catalog")


def test_search_on_an_image_without_a_file(user, files):
    user.show(image_without_file())
    user.type(psf_file=files / "psf.fits", psf_oversampling=4)
    assert user.finish("run") == "Done", user.messages
    catalog = user.plugin.result.catalog
    assert not np.ma.is_masked(FIELD.compare(catalog)["x_fit"])
    assert catalog["flux_fit"].unit == FIELD.frame.unit
    assert "ra" in catalog.colnames
    assert len(circles(user.viewer)) == len(catalog)

    user.open(files / "psf.fits")
    user.wait(lambda: not user.viewer.get_canvas().has_tag("magain-fitted"))


def test_errors_and_warnings_are_messages(user, files):
    user.press("run")
    assert "Error: This channel shows no monochrome image" in user.messages

    fits.writeto(files / "sky.fits", np.random.default_rng(0).normal(size=(32, 32)))
    user.open(files / "sky.fits")
    user.type(threshold="five")
    user.press("run")
    assert "Error: Threshold must be a number" in user.messages

    user.type(threshold="", psf_file=files / "missing.fits")
    assert user.finish("run") == "Failed"
    assert "missing.fits" in user.messages

    user.type(psf_file="")  # so it is measured, from no stars
    fits.writeto(files / "other.fits", np.ones((32, 32)))
    (files / "other.fits").replace(files / "sky.fits")
    assert user.finish("run") == "Failed"
    warning, error = user.messages.strip().splitlines()
    assert warning.startswith("Warning: The displayed pixels are fitted without")
    assert error.startswith("Error:")
    assert "star" in error


@pytest.mark.parametrize("button", ["cancel", "close"])
def test_a_fit_runs_off_the_gui_thread_and_can_be_stopped(user, files, monkeypatch, button):
    from magain.ginga.task import Task

    # Hold the real fit at its first step, for as long as the viewer takes to show that.
    report, pressed = Task._report, threading.Event()

    def report_and_hold(self, fraction, stage):
        report(self, fraction, stage)
        if fraction > 0:
            pressed.wait(60)

    monkeypatch.setattr(Task, "_report", report_and_hold)
    user.show(image_without_file())
    user.type(psf_file=files / "psf.fits", psf_oversampling=4)
    user.press("run")
    user.wait(lambda: user.widgets["progress"].get_widget().value() > 0)
    user.press(button)
    if button == "close":
        user.start()
    pressed.set()
    user.wait()
    assert user.widgets["stage"].get_text() == "Cancelled"
    assert user.plugin.result is None


def test_the_displayed_plane_of_a_cube_is_read(user, tmp_path):
    cube = np.random.default_rng(0).normal(size=(2, 3, 8, 9))
    hdus = [fits.PrimaryHDU(cube), fits.ImageHDU(np.abs(cube), name="ERR")]
    fits.HDUList(hdus).writeto(tmp_path / "cube.fits")
    user.open(tmp_path / "cube.fits")
    user.channel.get_current_image().set_naxispath([2, 0])
    frame = displayed_frame(user)
    assert_array_equal(frame.data, cube[0, 2])
    assert_array_equal(frame.uncertainty.array, np.abs(cube[0, 2]))


def test_a_compressed_image_is_read_with_its_mask(user, tmp_path):
    counts = FIELD.frame.data.astype("u2")
    counts[3, 4] = 65535
    fits.HDUList([fits.PrimaryHDU(), fits.CompImageHDU(counts)]).writeto(tmp_path / "packed.fits")
    user.open(tmp_path / "packed.fits")
    assert np.argwhere(displayed_frame(user).mask).tolist() == [[3, 4]]


def test_a_deleted_file_leaves_the_displayed_pixels(user, files):
    user.open(files / "chips.fits")
    (files / "chips.fits").unlink()
    with pytest.warns(magain.MagainWarning, match="without their file's errors.*chips.fits"):
        assert_array_equal(displayed_frame(user).data, FIELD.frame.data[::-1])


def test_a_stray_click_keeps_the_region(user):
    user.show(image_without_file())
    user.drag("Draws a rectangle", (20, 12), (4, 2))
    user.drag("Draws a rectangle", (30, 30))
    region = user.plugin.marks.region()
    assert (*region.center.xy, region.width, region.height) == (12, 7, 16, 10)
    user.press("clear_region")
    assert user.plugin.marks.region() is None
    assert not user.plugin.marks.canvas.objects
