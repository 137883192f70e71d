import pytest

from magain.exceptions import InputError
from magain.inputs.ds9 import read_regions
from magain.inputs.region import select_pixels


def read(tmp_path, text, encoding="utf-8"):
    path = tmp_path / "mask.reg"
    path.write_bytes(text.encode(encoding))
    return read_regions(path)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_excluded_circle(tmp_path, encoding):
    (circle,) = read(tmp_path, "# Région\r\nimage;-circle(33,33,3)\r\n", encoding)
    assert (circle.center.xy, circle.radius, circle.meta["include"]) == ((32, 32), 3, 0)


@pytest.mark.parametrize("label", ["007", "1e3", "nan", "a; b # (c", "include=0", "label1"])
def test_labels_stay_text(tmp_path, label):
    text = f"image\npoint(1,2) # text={{{label}}}\n# text(3,4) text={{{label}}}"
    point, note = read(tmp_path, text)
    assert (point.meta["text"], point.meta["include"], note.text) == (label, 1, label)


def test_styles_that_cannot_be_drawn_do_not_matter(tmp_path):
    assert len(read(tmp_path, "image\npoint(1,2) # dash=1\nline(1,2,3,4) # line=1 1")) == 2


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("physical\n-circle(33,33,3)", "'physical' frame"),
        ("image\ncircle(9,9,3)\nphysical\n-circle(33,33,3)", "'physical' frame"),
        ("circle(33,33,3)", "no coordinate frame"),
        ("# Region file format: DS9\nimage\n", "no regions"),
        ("image\ncircle(9,9,3)\npanda(9,9,0,360,4,1,2,1)", "panda"),
        ('image\ncircle(9,9,3)\ncircle(9,9,3")', "angular"),
        ("image\ncircle(9,9,3) -circle(9,9,1)", "joins two shapes"),
        ("image\ncircle(33,33,1", "lacks its"),
        ("image\ncircle(33,33)", "not in DS9's format"),
    ],
)
def test_no_region_is_dropped_in_silence(tmp_path, text, cause):
    with pytest.raises(InputError, match=rf"mask\.reg.*{cause}"):
        read(tmp_path, text)


@pytest.mark.parametrize(
    ("text", "angle"),
    [
        ("image;box(10,10,4,6)", 0),
        ("image\n-ellipse 10 10 4 6 # color=red", 0),
        ("image\nBOX( 10, 10, 4, 6 );", 0),
        ('fk5;ellipse(10:00:00,-02:00:00,4",6")', 0),
        ("image;box(10,10,4,6,30)", 30),
        ("image;ellipse 10 10 4 6 30", 30),
    ],
)
def test_angle_defaults_to_zero(tmp_path, text, angle):
    (shape,) = read(tmp_path, text)
    assert shape.angle.to_value("deg") == angle
    assert float(shape.height / shape.width) == pytest.approx(1.5)


def test_shape_on_the_line_of_its_frame_is_kept(tmp_path):
    assert len(read(tmp_path, "image circle(9,9,3)\nimage -box(9,9,1,1)")) == 2


@pytest.mark.parametrize("shape", ["circle(nan,9,3)", "-circle(inf,9,3)", "polygon(1,1,9,1,nan,9)"])
def test_position_must_be_finite(tmp_path, shape):
    with pytest.raises(InputError, match="not finite"):
        select_pixels(read(tmp_path, f"image;{shape}"), (20, 20), None)


def test_missing_file(tmp_path):
    with pytest.raises(InputError, match=r"Cannot read.*absent\.reg"):
        read_regions(tmp_path / "absent.reg")
