import numpy as np
import pytest
from astropy.io import fits
from numpy.testing import assert_allclose, assert_array_equal
from photutils.psf import CircularGaussianPSF
from regions import PixCoord, RectanglePixelRegion

from magain import MultiFrameMCSDeconvolver
from magain.calibration import registration
from magain.calibration.correlation import match_images
from magain.calibration.placement import Reference, place_frame
from magain.calibration.star_patterns import match_few
from magain.inputs.affine import Affine
from magain.inputs.frame import parse_frame
from magain.inputs.surroundings import parse_surroundings
from magain.tests.scenes import as_frame, as_table, real_data, tangent_wcs

SAME = np.eye(2)
FLIPS = [SAME, -SAME, np.diag([-1.0, 1]), np.diag([1.0, -1])]
QUAD = np.array([[17, 16, 9e3], [23.3, 17.4, 7e3], [13.2, 22, 5e3], [20, 24.6, 2e3]])


def register(reference, other, fwhm, guess):
    fields = map(registration.Starfield.of, (reference, other))
    return registration.register(*fields, fwhm, guess, np.zeros(2))


def turn(degrees, scale=1.0):
    cos, sin = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    return scale * np.array([[cos, -sin], [sin, cos]])


def field(count, side, seed=0):
    rng = np.random.default_rng(seed)
    return np.column_stack([rng.uniform(0, side, (count, 2)), 10 ** rng.uniform(2, 4, count)])


def pixels(stars, side, fwhm=3.0, seed=0):
    sigma = fwhm / 2.355
    x, y = (np.exp(-0.5 * ((np.arange(side) - stars[:, [i]]) / sigma) ** 2) for i in (0, 1))
    noise = np.random.default_rng(seed).normal(100, size=(side, side))
    return (y.T * stars[:, 2]) @ x / (2 * np.pi * sigma**2) + noise


def image(data, **keywords):
    return parse_frame(as_frame(data, **keywords))


def moved(stars, side, matrix, shift, new_side=None):
    """Return the stars turned about the frame's centre and shifted, and the map's offset."""
    offset = ((new_side or side) - 1) / 2 - matrix @ np.full(2, (side - 1) / 2) + shift
    return np.column_stack([stars[:, :2] @ matrix.T + offset, stars[:, 2]]), offset


def assert_carries(found, stars, targets, tolerance=1.0):
    matrix, offset = found
    assert np.hypot(*(stars[:, :2] @ matrix.T + offset - targets[:, :2]).T).max() < tolerance


@pytest.mark.parametrize("matrix", [SAME, turn(40, 0.7), turn(-100, 2.5) @ FLIPS[2]])
@pytest.mark.parametrize("error", [(0.6, -1.3), (-9, 7)])
def test_a_guess_is_corrected_despite_seeing_and_variability(matrix, error):
    scale = np.sqrt(abs(np.linalg.det(matrix)))
    stars, offset = moved(QUAD, 40, matrix, (1.4, -2.2), side := int(44 * scale))
    stars[:, 2] *= [0.3, 0.5, 0.4, 0.6]
    other = image(pixels(stars, side, 4.5 * scale, seed=1))
    found = match_images(image(pixels(QUAD, 40)), other, 3, Affine(matrix, offset + matrix @ error))
    assert_allclose(found[0], matrix)
    assert_carries(found, QUAD, stars, scale)


@pytest.mark.parametrize(
    "matrix", [*FLIPS, turn(0.7), turn(179), turn(33, 0.5), turn(250, 3) @ FLIPS[2]]
)
def test_star_patterns_give_the_whole_map(matrix):
    scale = np.sqrt(abs(np.linalg.det(matrix)))
    stars = field(60, 200)
    targets, _ = moved(stars, 200, matrix, (31.3, -12.6), side := int(200 * scale))
    other = image(pixels(targets, side, 3.6 * scale, seed=1))
    assert_carries(register(image(pixels(stars, 200)), other, 3, None), stars, targets, scale)


def test_a_cut_out_is_found_in_a_larger_frame():
    stars = field(300, 500)
    targets, _ = moved(stars, 500, turn(70), (60, -90), 170)
    found = register(image(pixels(stars, 500)), image(pixels(targets, 170, seed=1)), 3, None)
    assert_carries(found, stars, targets)


@pytest.mark.parametrize("matrix", FLIPS)
@pytest.mark.parametrize("fwhm", [2.5, 4.5])
def test_a_few_sources_give_the_flip(matrix, fwhm):
    stars, _ = moved(QUAD, 40, matrix, (3.4, -2.2))
    found = register(image(pixels(QUAD, 40)), image(pixels(stars, 40, fwhm, seed=1)), 3, None)
    assert_carries(found, QUAD, stars)


@pytest.mark.parametrize("flux", [100, 1e5])
def test_a_lone_star_is_not_flipped(flux):
    star = np.array([[14.2, 17.7, flux]])
    for seed in range(1, 11):
        target, _ = moved(star, 32, SAME, np.random.default_rng(seed).uniform(-4, 4, 2))
        found = register(image(pixels(star, 32)), image(pixels(target, 32, seed=seed)), 3, None)
        assert_array_equal(found[0], SAME)
        assert_carries(found, star, target)


@pytest.mark.parametrize("guess", [None, Affine.shift()])
def test_cosmic_rays_and_masks_do_not_mislead(guess):
    stars, _ = moved(QUAD, 40, SAME, (2.5, 1.2))
    data, mask = pixels(stars, 40, seed=1), np.zeros((40, 40), bool)
    data[5, 5:12] = data[33, 30] = 1e6
    mask[:, :6] = mask[:, 22] = True
    data[mask] = 1e9
    found = match_images(image(pixels(QUAD, 40)), image(data, mask=mask), 3, guess)
    assert_carries(found, QUAD, stars)


@pytest.mark.parametrize("guess", [None, Affine.shift()])
def test_an_empty_frame_matches_nothing(guess):
    quad, flat = image(pixels(QUAD, 40)), image(np.ones((40, 40)))
    assert register(quad, flat, 3, guess) is None
    for seed in range(1, 11):
        empty = image(pixels(QUAD[:0], 40, seed=seed))
        assert register(quad, empty, 3, guess) is None
        assert register(empty, quad, 3, guess) is None


def test_another_field_matches_nothing():
    reference = image(pixels(field(40, 150), 150))
    for seed in range(1, 6):
        other = image(pixels(field(40, 150, seed), 150, seed=seed))
        assert register(reference, other, 3, None) is None
        assert register(reference, other, 3, Affine.shift()) is None


@pytest.mark.parametrize("width", [0.5, 3.0], ids=["sharp", "like stars"])
def test_hot_pixels_do_not_hold_a_drifting_frame_in_place(width):
    stars, hot = field(40, 250), field(150, 250, seed=9)
    defects = pixels(np.rint(hot), 250, width, seed=2)
    targets, _ = moved(stars, 250, SAME, (120.4, -7.7))
    first, second = (pixels(each, 250, seed=n) + defects for n, each in enumerate([stars, targets]))
    assert_carries(register(image(first), image(second), 3, None), stars, targets, 0.5)


def test_more_hot_pixels_than_peaks_are_kept():
    stars, hot = field(30, 400) * [1, 1, 0.2], np.zeros((400, 400))
    hot[::9, ::9] = 3e3
    targets, _ = moved(stars, 400, SAME, (20.4, -7.7))
    first, second = (pixels(each, 400, seed=n) + hot for n, each in enumerate([stars, targets]))
    assert_carries(register(image(first), image(second), 3, None), stars, targets, 0.5)


@pytest.mark.parametrize(("trail", "depth"), [(12, 1), (1, 0.008)], ids=["trailed", "shallow"])
def test_a_poor_reference_will_do(trail, depth):
    stars = field(80, 250)
    steps = np.linspace(-0.5, 0.5, trail) * (trail - 1)
    smeared = np.concatenate([(stars + np.r_[s, s / 3, 0]) * [1, 1, depth / trail] for s in steps])
    targets, _ = moved(stars, 250, SAME, (40.4, -7.7))
    found = register(image(pixels(smeared, 250)), image(pixels(targets, 250, seed=1)), 3, None)
    assert_carries(found, stars, targets)


@pytest.mark.parametrize(
    ("matrix", "shift", "centre"),
    [(SAME, (420, 30), 150.0), (-SAME, (5, 3), 150.0), (SAME, (5, 3), 170.0)],
    ids=["drift", "flip", "elsewhere"],
)
def test_a_stale_wcs_does_not_hide_the_target_in_a_large_frame(matrix, shift, centre):
    stars, wcs = field(250, 1100), tangent_wcs(centre=(150.0, 60.0))
    targets, offset = moved(stars, 1100, matrix, shift)
    first = as_frame(pixels(stars, 1100), wcs=wcs)
    second = as_frame(pixels(targets, 1100, seed=1), wcs=tangent_wcs(centre=(centre, 60.0)))
    part = parse_frame(first, region := RectanglePixelRegion(PixCoord(200.5, 220.5), 40, 40))
    wide = parse_surroundings(first, region, part)
    reference = Reference(part, wide, part.masked, 3.0, registration.Starfield.of(wide).stars)
    placed = place_frame(second, reference, "Frame 1")
    corner = placed.affine(np.zeros(2)) + placed.image.origin
    assert_allclose(corner, matrix @ part.origin + offset, atol=0.1)
    assert placed.image.shape == part.shape
    assert "its WCS is off" in placed.notes[0]


def test_a_guess_that_suits_the_target_is_kept_in_a_distorted_field():
    stars = field(150, 400)
    stars[:, 2] *= 1 + 30 * (stars[:, 0] > 300)
    bent = stars + np.outer(np.clip(stars[:, 0] - 200, 0, 100) / 25, [1, 0, 0]) + [7, 3, 0]
    first, second, guess = pixels(stars, 400), pixels(bent, 400, seed=1), Affine.shift((7, 3))
    assert register(image(first), image(second), 3, guess) is guess


@pytest.mark.parametrize("count", [4, 9])
def test_a_meridian_flip_with_an_unchanged_wcs(count):
    grid = 12 + 20 * np.array(list(np.ndindex(3, 3))) + field(9, 10)[:, :2] - 5
    stars = np.column_stack([grid, np.linspace(2e3, 9e3, 9)])[:count]
    both = stars, moved(stars, 64, -SAME, (0, 0))[0]
    frames = [as_frame(pixels(each, 64, seed=n), wcs=tangent_wcs()) for n, each in enumerate(both)]
    result = MultiFrameMCSDeconvolver(CircularGaussianPSF(fwhm=3), variable=True)(
        frames, sources=as_table(stars)
    )
    assert_allclose(result.light_curves["flux"], np.repeat(stars[:, 2], 2), rtol=0.03)
    assert "registered by its stars" in result.frames["note"][1]


@pytest.mark.parametrize("part", [np.s_[:, :], np.s_[400:650, 530:780]], ids=["whole", "core"])
def test_the_faint_exposures_of_m13(part):
    first, second, third = (
        fits.getdata(real_data(f"astropy_data/M13_blue_000{number}.fits"))[part]
        for number in (1, 2, 3)
    )
    reference, centre = parse_frame(first), (np.array(first.shape[::-1]) - 1) / 2
    # The shifts of the isolated star at (1200, 468).
    for data, sign, shift in (second, 1, (-13, 1)), (third[::-1, ::-1], -1, (-25, 2)):
        matrix, offset = register(reference, parse_frame(data), 10, None)
        assert_allclose(matrix, sign * SAME, atol=0.005)
        assert_allclose(sign * (matrix @ centre + offset - centre), shift, atol=2.5)
    _, offset = register(reference, parse_frame(second), 10, Affine.shift())
    assert_allclose(offset, (-13, 1), atol=2.5)


@pytest.mark.parametrize("count", [3, 6, 20])
def test_a_few_unrelated_stars_make_no_pattern(count):
    lists = np.random.default_rng(count).uniform(0, 40, (100, 2, count, 2)) @ [1, 1j]
    assert not any(match_few(first, second, 1.0) for first, second in lists)


def test_a_shift_within_the_scatter_of_a_few_objects_is_none():
    galaxies = np.array([5 + 8j, 25 + 24j, 41 + 10j])
    centres = galaxies + np.array([0.06 - 0.04j, 0.27 + 0.63j, 0.82 - 0.09j])
    assert match_few(galaxies, centres, 1.7) is None
    assert_allclose(match_few(galaxies, centres + 5, 1.7).offset, [5.38, 0.17], atol=0.01)
