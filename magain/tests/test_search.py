"""The search tells points from galaxies, arcs and defects, whatever else the frame holds."""

import numpy as np
import pytest
from astropy.modeling.models import Ring2D, Sersic2D
from numpy.testing import assert_allclose, assert_array_less
from photutils.psf import CircularGaussianPRF
from scipy.spatial import KDTree

from magain import MCSDeconvolver, MultiFrameMCSDeconvolver, SourceFlag
from magain.tests.scenes import measured
from magain.tests.sky import (
    blurred,
    exposed,
    gaussian,
    moffat,
    nine_stars,
    ring,
    rows_of,
    stamp,
    starlight,
)

PSF = moffat(beta=3.5)
#: The last two are a blend.
STARS = np.array(
    [
        [11.3, 12.6, 6e4],
        [50.8, 10.1, 4e4],
        [12.4, 51.2, 3e4],
        [33.7, 29.5, 5e4],
        [31.1, 8.9, 900],
        [9.6, 32.2, 2e3],
        [30.2, 50.4, 8e3],
        [33.1, 52.3, 3e3],
    ]
)
GALAXY = Sersic2D(1, 3, 1, 52.3, 31.6, ellip=0.4, theta=1)


def search(light, psf=PSF):
    return MCSDeconvolver(stamp(psf, 41))(exposed(light))


def field(stars, shape=(64, 64)):
    return starlight(PSF, stars, shape) + blurred(PSF, GALAXY, 6e3, shape)


def assert_found(catalog, stars):
    """Check that the rows are these stars, to four standard errors."""
    values, errors = measured(rows_of(catalog, stars))
    assert_array_less(np.abs(values - stars) / errors, 4)
    assert_array_less(errors[:, 2], 0.2 * values[:, 2])


def assert_agree(first, second, stars, added=()):
    """Check that the shared stars agree within a third of their errors."""
    values, errors = measured(rows_of(first.catalog, stars))
    others = measured(rows_of(second.catalog, [*stars, *added]))[0][: len(stars)]
    errors[:, 2] = np.hypot(errors[:, 2], first.normalization_err * values[:, 2])
    assert_array_less(np.abs(others - values) / errors, 1 / 3)


def test_two_more_pixels_a_side_change_nothing():
    stars = np.r_[STARS, nine_stars(1e3, 3e4) * [3, 2, 1] + [40, 90, 0]]
    light = field(stars, (230, 230))
    assert_agree(search(light[:228, :228]), search(light), stars)


def test_blank_sky_changes_nothing():
    light = field(STARS, (128, 160))
    assert_agree(search(light[:64, :64]), search(light), STARS)


def test_a_ninth_source_changes_nothing():
    ninth = [[52.6, 53.3, 5e3]]
    assert_agree(search(field(STARS)), search(field([*STARS, *ninth])), STARS, ninth)


@pytest.mark.parametrize("given", [None, stamp(moffat(3.2, 3.5))], ids=["measured", "too wide"])
def test_a_fifth_psf_star_changes_nothing(given):
    # It is the faintest, since a bright one would rightly improve the PSF.
    four, fifth = STARS[:4], [[52.6, 53.3, 1e4]]
    results = (MCSDeconvolver(given)(exposed(field(stars))) for stars in (four, [*four, *fifth]))
    assert_agree(*results, four, fifth)


@pytest.mark.parametrize("given", [stamp(PSF, 41), None], ids=["given", "measured"])
def test_faint_galaxies_beside_stars_are_listed_as_extended(given):
    stars = np.r_[STARS[:4], [[52.6, 53.3, 2e4], [31.1, 8.9, 2e3]]]
    galaxies = [
        (Sersic2D(1, 2.5, 1, 18.2, 17.4, ellip=0.2), 3e3),
        (Sersic2D(1, 4, 1, 51.3, 31.6, ellip=0.6, theta=1), 3e3),
        (Sersic2D(1, 3, 3, 31.5, 50.8, ellip=0.3, theta=2), 5e3),
    ]
    light = starlight(PSF, stars) + sum(blurred(PSF, *galaxy) for galaxy in galaxies)
    result = MCSDeconvolver(given)(exposed(light))
    rows_of(result.catalog, stars)
    assert len(result.extended) == len(galaxies)
    listed = KDTree(np.column_stack([result.extended["x"], result.extended["y"]]))
    distances, rows = listed.query([(model.x_0.value, model.y_0.value) for model, _ in galaxies])
    assert_array_less(distances, 1)
    assert_allclose(result.extended["flux"][rows], [flux for _, flux in galaxies], rtol=0.35)


@pytest.mark.parametrize("index", [1, 2.5])
@pytest.mark.parametrize(
    "points",
    [[[37.1, 35.2, 4e3]], [[32.3, 31.6, 2e4]], [[37.1, 35.2, 4e3], [32.3, 31.6, 2e4]]],
    ids=["supernova", "nucleus", "both"],
)
def test_points_on_a_galaxy_stay_points(points, index):
    stars = np.r_[points, STARS[:3]]
    host = blurred(PSF, Sersic2D(1, 7, index, 32.3, 31.6, ellip=0.3, theta=0.5), 1e5)
    assert_found(search(starlight(PSF, stars) + host).catalog, stars)


@pytest.mark.parametrize("given", [True, False], ids=["given", "measured"])
@pytest.mark.parametrize("kind", ["hot pixels", "tracks"])
def test_defects_on_an_undersampled_frame_give_no_clean_row(kind, given):
    psf, stars = gaussian(1.6), nine_stars(1e3, 5e4)
    light = starlight(psf, stars)
    if kind == "hot pixels":
        light[[22, 22, 42, 42, 3, 60], [22, 42, 22, 42, 23, 41]] += np.geomspace(100, 2e4, 6)
    else:
        steps = np.arange(9)
        light[20 + steps // 2, 18 + steps] += np.random.default_rng(0).uniform(300, 1500, 9)
        light[42, 39:45] += 800
    catalog = MCSDeconvolver(CircularGaussianPRF(fwhm=1.6) if given else None)(
        exposed(light)
    ).catalog
    rows = rows_of(catalog[catalog["flags"] == 0], stars)
    assert_allclose(measured(rows)[0][:, :2], stars[:, :2], atol=0.2)


@pytest.mark.parametrize("separation", [0.9, 1.1, 1.6])
def test_a_pair_too_close_to_part_says_so(separation):
    """One star fits worse by 12, 26 and 105 in chi-square, so a clean row would mislead."""
    pair = np.array([[32.3, 31.6, 6e3], [32.3 + 0.8 * separation, 31.6 + 0.6 * separation, 4e3]])
    catalog = search(starlight(PSF, [*STARS[:3], *pair])).catalog
    rows = catalog[np.hypot(catalog["x_fit"] - 32.3, catalog["y_fit"] - 31.6) < 6]
    assert len(rows) in (1, 2)
    values, errors = measured(rows)
    assert values[:, 2].sum() == pytest.approx(1e4, rel=0.06)
    covers_a_star = np.all(np.abs(values[:, None] - pair) < 4 * errors[:, None], axis=2).any(axis=1)
    assert np.all(covers_a_star | (rows["flags"] & SourceFlag.MAYBE_EXTENDED > 0))


@pytest.mark.parametrize(
    ("radius", "flux", "width"), [(10, 3e4, 0.5), (10, 1e4, 0.5), (10, 3e4, 1), (10, 1e5, 1.5)]
)
def test_a_thin_arc_through_four_quasars_is_no_chain_of_stars(radius, flux, width):
    angles, shape = np.radians([20, 85, 170, 280]), (40, 40)
    x, y = 19.3 + radius * np.cos(angles), 19.6 + radius * np.sin(angles)
    quasars = np.column_stack([x, y, [5e4, 4e4, 3e4, 1.5e4]])
    arc = blurred(PSF, ring(19.3, 19.6, radius, width), flux, shape)
    result = search(starlight(PSF, quasars, shape) + arc)
    fluxes, errors = (each[:, 2] for each in measured(rows_of(result.catalog, quasars)))
    errors = np.hypot(errors, result.normalization_err * fluxes)
    assert_array_less(np.abs(fluxes - quasars[:, 2]), 4 * errors)


def tight_lens(lens_flux, ring_flux):
    """Return a frame and its quasars, which lie on a ring only 1.5 FWHM from their lens."""
    psf, angles, shape = moffat(4, 3.5), np.radians([20, 110, 190, 280]), (40, 40)
    x, y = 19.3 + 5.8 * np.cos(angles), 19.6 + 5.8 * np.sin(angles)
    quasars = np.column_stack([x, y, [1.6e5, 1e5, 1e5, 7e4]])
    light = starlight(psf, quasars, shape)
    light += blurred(psf, Sersic2D(1, 5, 3, 19.3, 19.6, ellip=0.2), lens_flux, shape)
    light += blurred(psf, ring(19.3, 19.6, 5.9, 1), ring_flux, shape)
    return search(light, psf), quasars


@pytest.mark.parametrize(("lens_flux", "ring_flux"), [(4.5e4, 1.5e4), (4.5e4, 3e4), (1.5e5, 3e4)])
def test_a_ring_under_all_the_quasars_does_not_pass_for_a_wider_psf(lens_flux, ring_flux):
    """Taken for one, it makes them 5 to 25% too bright."""
    result, quasars = tight_lens(lens_flux, ring_flux)
    fluxes = measured(rows_of(result.catalog[result.catalog["flags"] == 0], quasars))[0][:, 2]
    assert_allclose(fluxes, quasars[:, 2], rtol=0.03)


@pytest.mark.slow
def test_the_cusp_of_a_lens_is_no_fifth_quasar():
    """The ring flattens the lens's profile, and many epochs then show what that leaves."""
    random, shape, angles = np.random.default_rng(0), (40, 40), np.radians([20, 110, 190, 280])
    x, y = 19.3 + 5.8 * np.cos(angles), 19.6 + 5.8 * np.sin(angles)
    lens, arc = Sersic2D(1, 5, 3, 19.3, 19.6, ellip=0.2), Ring2D(1, 19.3, 19.6, 4.9, 2)
    psfs, frames = [moffat(fwhm, 3.5) for fwhm in np.linspace(3.2, 6, 8)], []
    for seed, psf in enumerate(psfs):
        quasars = np.column_stack([x, y, [1.6e5, 1e5, 1e5, 7e4] * random.uniform(0.8, 1.2, 4)])
        light = blurred(psf, lens, 1.5e5, shape) + blurred(psf, arc, 3e4, shape)
        frames.append(exposed(starlight(psf, quasars, shape) + light, seed))
    result = MultiFrameMCSDeconvolver([stamp(psf, 41) for psf in psfs], variable=True)(frames)
    rows_of(result.catalog, quasars)
    assert result.extended["sersic_index"].max() > 2
