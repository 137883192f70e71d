import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from magain.inputs.frame import parse_frame
from magain.tests.scenes import as_frame, draw

SHAPE = 64, 64
Y, X = np.indices(SHAPE)
BORDERS = {
    "left": X < 25,
    "most": Y > 15,
    "one row": Y == 63,
    "corner": (X > 50) & (Y > 40),
    "slanted": X + 0.4 * Y < 18,
    "all round": np.hypot(X - 30, Y - 30) > 28,
    "gap between chips": (abs(X - 45) < 5) | (Y < 2),
}


def noisy(sky=0.0):
    return sky + 3 * draw(shape=SHAPE, sky=0)


@pytest.mark.parametrize("border", BORDERS)
@pytest.mark.parametrize(("sky", "value"), [(0, 0), (100, 0), (100, 100), (0, -999), (100, 65535)])
def test_a_constant_border_is_masked(border, sky, value):
    data = np.where(BORDERS[border], value, noisy(sky))
    for frame in data, as_frame(data, 3):
        image = parse_frame(frame)
        assert_array_equal(image.masked, BORDERS[border])
        assert_allclose(np.sqrt(image.variance[~image.masked]), 3, rtol=0.2)
        assert f"is {value} was masked as padding" in image.meta.notes[0]


def test_padding_inside_a_masked_border():
    data = np.select([BORDERS["all round"], X < 20], [np.nan, 0], noisy())
    assert_array_equal(parse_frame(data).masked, BORDERS["all round"] | (X < 20))


def test_padding_of_whole_numbers_takes_few_others_with_it():
    masked = parse_frame(np.where(X < 25, 0, noisy().round())).masked
    assert masked[:, :25].all()
    assert masked[:, 25:].sum() < 20


@pytest.mark.parametrize(
    "frame",
    [
        np.minimum(draw([[1, 30, 1e8]], SHAPE), 1e3),
        (draw(shape=SHAPE) / 3).round(),
        np.maximum(noisy(), 0),
        as_frame(draw(shape=SHAPE, seed=None)),
        as_frame(draw(shape=SHAPE, seed=None).astype("f4")),
        as_frame(draw(shape=SHAPE, seed=None).round()),
        as_frame(np.random.default_rng(0).poisson(draw(shape=SHAPE, sky=0, seed=None))),
    ],
    ids=["clipped", "coarse", "positive", "noiseless", "single", "rounded", "no sky"],
)
def test_what_else_is_constant_is_kept(frame):
    assert not parse_frame(frame).masked.any()
