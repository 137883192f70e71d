from concurrent.futures import BrokenExecutor, ThreadPoolExecutor
from dataclasses import asdict

import numpy as np
import pytest
from astropy.nddata import NDData, StdDevUncertainty
from astropy.table import Table
from photutils.psf import CircularGaussianPRF, GriddedPSFModel, MoffatPSF
from scipy import ndimage
from scipy.spatial import KDTree

from magain import (
    InputError,
    MagainError,
    MagainWarning,
    MCSDeconvolver,
    MCSResult,
    MultiFrameMCSDeconvolver,
    SourceFlag,
)
from magain.calibration.stars import find_stars
from magain.inputs.psf import parse_psf
from magain.inputs.tiles import obstacle_to_tiling
from magain.solver.problem import Frame, NoiseLevels, Settings, Start
from magain.tests.scenes import PSF, as_frame, as_table, draw, measured, tangent_wcs
from magain.tiling import solve
from magain.tiling.checkpoint import Checkpoint
from magain.tiling.layout import Box, Layout
from magain.tiling.pieces import Problem, solve_piece

#: With this size the cores meet at x = 31.5 and 63.5, and y = 31.5.
SHAPE, TILE = (64, 96), 32
STARS = np.array(
    [
        [31.5, 31.5, 1e5],  # a bright star on one corner
        [62.3, 30.6, 4e3],  # and a blend on the other
        [64.6, 32.4, 3e3],
        [31.5, 10.2, 600],
        [80.3, 31.5, 600],
        [12.4, 50.7, 2e3],
        [84.2, 8.8, 1e3],
        [50.6, 52.1, 1e3],
    ]
)
Y, X = np.indices(SHAPE)
SKY = 100 + 0.05 * X + 8 * np.exp(-((X - 55) ** 2 + (Y - 25) ** 2) / 400)
FRAME = as_frame(draw(STARS, SHAPE, sky=SKY))
#: Little to calibrate or to search for, where the test is not about the fit.
QUICK = MCSDeconvolver(PSF, smoothing=100.0, refine_psf=False, psf_error=0)


@pytest.fixture(autouse=True)
def only_threads(monkeypatch):
    """Another process would not see what the tests patch."""
    monkeypatch.setattr("magain.parallel.processes._LONG_RUN", np.inf)


def quick(frame=FRAME, deconvolver=QUICK, **arguments):
    return deconvolver(frame, **{"sources": as_table(STARS), "tile_size": TILE} | arguments)


def assert_alike(tiled, whole, within=0.25, errors_within=0.1):
    """Check that the catalogues hold the same sources, to a fraction of their errors."""
    (values, errors), (expected, expected_errors) = measured(tiled), measured(whole)
    assert len(values) == len(expected)
    rows = KDTree(values[:, :2]).query(expected[:, :2])[1]
    np.testing.assert_array_less(np.abs(values[rows] - expected), within * expected_errors)
    np.testing.assert_allclose(errors[rows], expected_errors, rtol=errors_within)


def assert_identical(one, other):
    np.testing.assert_array_equal(one.catalog.as_array(), other.catalog.as_array())
    for name in "background", "deconvolved", "model":
        np.testing.assert_array_equal(getattr(one, name).data, getattr(other, name).data)
    np.testing.assert_array_equal(one.data.uncertainty.array, other.data.uncertainty.array)
    assert (one.notes, one.normalization_err) == (other.notes, other.normalization_err)


@pytest.fixture(scope="module")
def searched():
    deconvolver = MCSDeconvolver(PSF, covariance=True, threshold=5)  # the noise has a 4-sigma peak
    return deconvolver(FRAME, tile_size=TILE), deconvolver(FRAME)


@pytest.fixture(scope="module")
def unbroken():
    return quick(workers=1)


def test_a_search_finds_each_source_once_with_the_untiled_flux(searched):
    tiled, whole = searched
    assert "3 x 2 tiles" in " ".join(tiled.notes)
    assert len(tiled.catalog) == len(STARS)
    assert_alike(tiled.catalog, whole.catalog)


def test_the_images_show_no_seam(searched):
    tiled, whole = searched
    difference = tiled.background.data - whole.background.data
    sky = ndimage.zoom(SKY, 2, order=1, mode="nearest", grid_mode=True) / 4
    assert np.std(tiled.background.data - sky) < 1.3 * np.std(whole.background.data - sky)
    for axis, border in (1, 64), (1, 128), (0, 64):
        step = np.abs(np.diff(difference, axis=axis)).max(axis=1 - axis)
        assert step[border - 1] < 1.5 * np.delete(step, border - 1).max()
    assert np.abs(tiled.model.data - whole.model.data)[8:-8, 8:-8].max() < 0.5
    np.testing.assert_allclose(tiled.deconvolved.data.sum(), whole.deconvolved.data.sum(), 1e-4)


def test_a_blend_on_a_corner_keeps_its_covariance(searched):
    values = []
    for result in searched:
        one, two = KDTree(measured(result.catalog)[0][:, :2]).query(STARS[1:3, :2])[1]
        covariance = result.flux_covariance.toarray()
        np.testing.assert_array_equal(covariance, covariance.T)
        np.testing.assert_allclose(covariance.diagonal(), result.catalog["flux_err"].value ** 2)
        values.append(covariance[one, two])
    np.testing.assert_allclose(*values, rtol=0.1)


def test_given_sources_keep_their_order_and_priors():
    sources = as_table(STARS)
    sources["flux_prior"], sources["fix_flux"] = STARS[:, 2], np.arange(len(STARS)) == 2
    smoothing = np.kron(50.0 + X, np.ones((2, 2)))
    deconvolver = MCSDeconvolver(PSF, smoothing=smoothing, covariance=True)
    tiled, whole = (deconvolver(FRAME, sources=sources, tile_size=size) for size in (TILE, None))
    values, errors = measured(whole.catalog)
    np.testing.assert_array_less(np.abs(measured(tiled.catalog)[0] - values), 0.1 * errors + 1e-3)
    np.testing.assert_allclose(tiled.smoothing.value, smoothing)
    assert tiled.flux_covariance.shape == (len(STARS),) * 2


def test_a_held_background_is_cut_for_each_tile():
    tiled, whole = quick(background=SKY), quick(background=SKY, tile_size=None)
    np.testing.assert_allclose(tiled.background.data, whole.background.data)
    assert_alike(tiled.catalog, whole.catalog, 0.05)


def test_what_cannot_be_tiled_is_fitted_whole():
    assert "With a flat background, the frame is fitted whole" in " ".join(
        quick(background="flat").notes
    )


def test_the_overlap_takes_in_a_bright_star_whose_wings_reach_the_tile():
    psf = parse_psf(MoffatPSF(alpha=2.5, beta=2.5), SHAPE).profile
    stops = []
    for flux in 1e3, 1e7:
        data = MoffatPSF(flux=flux, x_0=50, y_0=15, alpha=2.5, beta=2.5)(X, Y)
        frames = [Frame(data, np.ones(SHAPE), psf)]
        stars = [find_stars(data, frames[0].variance)]
        stops.append(Layout.for_frames(frames, stars, TILE).window(0).stop[0])
    assert stops[0] < 50 < stops[1] - 3


def test_the_psf_and_a_guessed_noise_are_those_of_the_whole_frame():
    image = np.random.default_rng(1).poisson(2 * draw(STARS, SHAPE, sky=SKY, seed=None)) / 2
    deconvolver = MCSDeconvolver(CircularGaussianPRF(fwhm=2.8), gain=2, smoothing=1e3)
    tiled, whole = (quick(image, deconvolver, tile_size=size) for size in (TILE, None))
    assert tiled.psf_stretch[0] == pytest.approx(3 / 2.8 - 1, abs=0.01)
    ratio = tiled.data.uncertainty.array / whole.data.uncertainty.array
    assert np.abs(ratio - 1).max() < 0.25
    assert_alike(tiled.catalog, whole.catalog, 0.4)


def test_a_wrong_psf_is_refined_once_on_stars_from_all_over_the_frame():
    random, (y, x) = np.random.default_rng(0), np.indices((160, 160))
    xy = np.mgrid[20:160:40, 20:160:60].reshape(2, -1).T + random.uniform(-9, 9, (12, 2))
    light = sum(
        MoffatPSF(flux=flux, x_0=x_0, y_0=y_0, alpha=3.3 + 0.002 * x_0, beta=3.5)(x, y)
        for (x_0, y_0), flux in zip(xy, random.permutation(np.geomspace(1e3, 1e5, 12)), strict=True)
    )
    image = random.poisson(light + 100)
    frame = NDData(image, uncertainty=StdDevUncertainty(np.sqrt(light + 100)))
    deconvolver = MCSDeconvolver(MoffatPSF(alpha=3.6, beta=4.0), threshold=5)
    tiled, whole = (deconvolver(frame, tile_size=size) for size in (80, None))
    assert "varies" in " ".join(tiled.notes)
    assert 0.5 < tiled.normalization_err / whole.normalization_err < 2
    assert len(tiled.catalog) == len(xy)
    assert_alike(tiled.catalog, whole.catalog, within=1, errors_within=0.25)


def test_a_measured_psf_reaches_the_tiles():
    tiled, whole = (
        MCSDeconvolver(threshold=5)(as_frame(draw(STARS[1:], SHAPE)), tile_size=size)
        for size in (48, None)
    )
    assert "2 x 2 tiles" in " ".join(tiled.notes)
    assert tiled.normalization_err == pytest.approx(whole.normalization_err, rel=0.2)
    # A blend's errors are smaller in a tile, which holds the PSF.
    assert_alike(tiled.catalog, whole.catalog, within=1.5, errors_within=0.6)


def test_a_psf_that_is_a_guess_keeps_the_frame_whole():
    psf = parse_psf(PSF, SHAPE).profile
    frames = [Frame(FRAME.data, np.ones(SHAPE), psf, psf_detail=3.0)]
    assert "PSF" in obstacle_to_tiling(frames, Settings(2, psf), Start(STARS[:, :2]))


def test_galaxies_and_unlisted_stars_on_borders_are_counted_once():
    galaxy = 40 * np.exp(-np.hypot(X - 47.5, (Y - 31.5) / 0.7) / 2.5)
    stars = np.array([[15.2, 12.7, 5e3], [47.5, 9.0, 900], [80.0, 31.5, 900]])
    frame = as_frame(draw(stars, SHAPE) + ndimage.gaussian_filter(galaxy, 1.27))
    result = MCSDeconvolver(PSF, threshold=5)(frame, sources=as_table(stars[:1]), tile_size=48)
    (row,) = result.extended
    assert (row["x"], row["y"]) == pytest.approx((47.5, 31.5), abs=0.3)
    assert row["flux"].value == pytest.approx(galaxy.sum(), rel=0.1)
    assert any(note.startswith("2 ") and "point source" in note for note in result.notes)


def test_a_clipped_star_on_a_border_is_flagged():
    stars = np.array([[47.2, 20.3, 1e5], [15.2, 42.7, 5e3], [80.4, 50.1, 5e3]])
    frame = as_frame(np.minimum(draw(stars, SHAPE), 4000))
    catalog = MCSDeconvolver(PSF)(frame, sources=as_table(stars), tile_size=48).catalog
    assert (catalog["flags"] & SourceFlag.SATURATED != 0).tolist() == [True, False, False]
    np.testing.assert_allclose(catalog["flux_fit"], stars[:, 2], rtol=0.01)


def test_photon_noise_follows_a_gain_map_and_light_that_fills_a_tile():
    gain, light = np.where(Y < 32, 2.0, 4.0), 900 / (1 + np.exp((60 - X) / 5))
    psf = parse_psf(PSF, SHAPE).profile
    frame = Frame(100 + light, np.full(SHAPE, 25.0), psf, gain=gain, noise=NoiseLevels())
    problem = Problem([frame], Settings(2, psf, smoothing=1.0), Start(np.empty((0, 2))))
    piece, cut = problem.cut(Box(np.array([70, 16]), np.array([96, 48])))
    expected = (25 + light / gain)[cut.window.slices()]
    np.testing.assert_allclose(solve_piece(piece).frames[0].variance, expected, rtol=0.15)


def test_a_tile_that_is_all_masked_is_passed_over():
    result = quick(as_frame(np.where(X > 48, np.nan, FRAME.data)))
    seen = STARS[:, 0] < 48
    np.testing.assert_allclose(result.catalog["flux_fit"][seen], STARS[seen, 2], rtol=0.05)
    assert np.all(result.catalog["flags"][STARS[:, 0] > 60] == SourceFlag.FULLY_MASKED)
    assert np.isfinite(result.background.data).all()
    assert result.background.mask[:, 98:].all()


def test_a_blank_part_of_a_mosaic_is_not_taken_for_low_noise():
    result = quick(np.where(X > 72, 0, FRAME.data), sources=as_table(STARS[STARS[:, 0] < 72]))
    assert np.median(result.data.uncertainty.array[:, :60]) == pytest.approx(1, abs=0.15)


def test_a_gridded_psf_is_followed_in_each_tile():
    y, x = np.mgrid[-8:8.1:0.25, -8:8.1:0.25]
    planes = [PSF.evaluate(x, y, 1, 0, 0, fwhm) for fwhm in (2.7, 3.3, 2.7, 3.3)]
    nodes = [(0, 0), (95, 0), (0, 63), (95, 63)]
    psf = GriddedPSFModel(NDData(np.array(planes), meta={"grid_xypos": nodes, "oversampling": 4}))
    deconvolver = MCSDeconvolver(psf, smoothing=1e4, refine_psf=False, psf_error=0)
    frame = as_frame(draw([], SHAPE) + sum(psf.evaluate(X, Y, f, x, y) for x, y, f in STARS))
    tiled, whole = (quick(frame, deconvolver, tile_size=size) for size in (TILE, None))
    assert_alike(
        tiled.catalog, whole.catalog, errors_within=0.2
    )  # each has its own fit of the noise


def test_the_number_of_workers_changes_nothing(unbroken):
    assert_identical(quick(workers=3), unbroken)


def test_several_frames():
    wcs, turned = tangent_wcs(turn=0), tangent_wcs(turn=20)
    stars = STARS * [1, 1, 0.5]
    stars[:, :2] = np.transpose(turned.world_to_pixel(wcs.pixel_to_world(*STARS[:, :2].T)))
    stars[1, 2] *= 2
    frames = [
        as_frame(draw(STARS, SHAPE), wcs=wcs),
        as_frame(draw(stars, SHAPE, sky=30, seed=1), wcs=turned),
        as_frame(draw(STARS, SHAPE, seed=2), wcs=wcs, mask=X > 45),
    ]
    sources = as_table(STARS)
    sources["variable"] = np.arange(len(STARS)) == 1
    deconvolver = MultiFrameMCSDeconvolver(PSF, smoothing=1e4, refine_psf=False)
    tiled, whole = (
        deconvolver(frames, sources=sources, flux_scale="fit", tile_size=size)
        for size in (TILE, None)
    )
    np.testing.assert_allclose(tiled.frames["flux_scale"], [1, 0.5, 1], rtol=0.01)
    np.testing.assert_allclose(tiled.frames["reduced_chi2"], whole.frames["reduced_chi2"], 0.03)
    np.testing.assert_allclose(tiled.frames["x_shift"], whole.frames["x_shift"], atol=0.03)
    curves, expected = tiled.light_curves, whole.light_curves
    np.testing.assert_array_equal(curves["flags"], expected["flags"])
    assert np.nanmax(np.abs(curves["flux"] - expected["flux"]) / expected["flux_err"]) < 0.5


def test_other_frames_fill_a_tile_that_the_reference_lacks():
    frames = [as_frame(draw(STARS, SHAPE), mask=X > 45), as_frame(draw(STARS, SHAPE, seed=1))]
    frames = [NDData(each, wcs=tangent_wcs()) for each in frames]
    result = quick(frames, MultiFrameMCSDeconvolver(PSF, smoothing=1e4, refine_psf=False))
    np.testing.assert_allclose(result.catalog["flux_fit"], STARS[:, 2], rtol=0.05)


def test_a_tile_that_the_reference_lacks_has_the_untiled_background_and_mean_fluxes():
    sky = SKY + 60 * np.exp(-((X - 80) ** 2 + (Y - 30) ** 2) / 900)
    frames = [
        as_frame(draw(STARS * [1, 1, scale], SHAPE, sky=sky + more, seed=n), wcs=tangent_wcs())
        for n, (scale, more) in enumerate([(1, 0), (1.5, 40), (0.7, -25)])
    ]
    frames[0] = NDData(frames[0], mask=X > 45)
    deconvolver = MultiFrameMCSDeconvolver(PSF, smoothing=100.0, refine_psf=False, variable=True)
    tiled, whole = (quick(frames, deconvolver, tile_size=size) for size in (TILE, None))
    np.testing.assert_allclose(tiled.background.data[:, 140:], whole.background.data[:, 140:], 0.02)
    lacking = STARS[:, 0] > 64
    for name, tolerance in ("flux_fit", 0.01), ("flux_err", 0.15):
        np.testing.assert_allclose(
            tiled.catalog[name][lacking], whole.catalog[name][lacking], rtol=tolerance
        )


class InterruptionError(Exception):
    pass


def stop_after_two_tiles(_, stage):
    if stage.startswith("2 of"):
        raise InterruptionError


def test_a_resumed_run_equals_an_unbroken_one(tmp_path, monkeypatch, unbroken):
    (tmp_path / "notes.txt").write_text("mine")
    with pytest.raises(InterruptionError):
        quick(checkpoint=tmp_path, progress=stop_after_two_tiles, workers=1)
    saved = sorted(tmp_path.glob("magain-tile-*"))
    assert len(saved) == 2
    saved[0].write_bytes(saved[0].read_bytes()[:-500])

    fits, fit, shares = [], solve.solve_piece, []
    monkeypatch.setattr(solve, "solve_piece", lambda piece: fits.append(1) or fit(piece))
    monkeypatch.setattr(solve, "calibrate", None)
    resumed = quick(checkpoint=tmp_path, progress=lambda share, _: shares.append(share))
    assert len(fits) == 5
    assert_identical(resumed, unbroken)
    assert shares == sorted(shares)
    assert shares[-1] == 1
    assert (tmp_path / "notes.txt").read_text() == "mine"


def test_a_checkpoint_keeps_every_field(tmp_path):
    psf = parse_psf(PSF, SHAPE).profile
    frames = [Frame(FRAME.data[:24, :40], np.ones((24, 40)), psf, noise=NoiseLevels(core=0.01))]
    solution = solve_piece(
        Problem(frames, Settings(2, psf, covariance=True), Start(STARS[3:4, :2]))
    )
    Checkpoint(tmp_path, frames).save("tile-0", solution)
    np.testing.assert_equal(asdict(Checkpoint(tmp_path, frames).load("tile-0")), asdict(solution))


def test_tiles_of_another_run_are_refused(tmp_path):
    with pytest.raises(InterruptionError):
        quick(checkpoint=tmp_path, progress=stop_after_two_tiles)
    for change in (
        {"frame": as_frame(FRAME.data + (X + Y == 0))},
        {"deconvolver": MCSDeconvolver(PSF, smoothing=99.0, refine_psf=False, psf_error=0)},
        {"sources": as_table(STARS[1:])},
        {"tile_size": 48},
    ):
        with pytest.raises(InputError, match="other inputs or settings"):
            quick(checkpoint=tmp_path, **change)


def test_tiles_of_another_model_are_fitted_anew(tmp_path, monkeypatch, unbroken):
    with pytest.raises(InterruptionError):
        quick(checkpoint=tmp_path, progress=stop_after_two_tiles, workers=1)
    fits, fit = [], solve.solve_piece
    monkeypatch.setattr(solve, "solve_piece", lambda piece: fits.append(1) or fit(piece))
    monkeypatch.setattr("magain.machine.storage.MODEL_NUMBER", -1)
    assert_identical(quick(checkpoint=tmp_path), unbroken)
    assert len(fits) == 6


def test_a_failed_tile_is_flagged_and_the_rest_is_kept(tmp_path, monkeypatch, unbroken):
    fits, fit = [], solve.solve_piece

    def fail_third(piece):
        fits.append(1)
        if len(fits) == 3:
            raise MemoryError("no room")
        return fit(piece)

    monkeypatch.setattr(solve, "solve_piece", fail_third)
    with pytest.warns(MagainWarning, match=r"x 64-95, y 0-31 failed \(MemoryError: no room"):
        result = quick(workers=1)
    flagged = result.catalog["flags"] & SourceFlag.TILE_FAILED != 0
    assert np.flatnonzero(flagged).tolist() == [1, 2, 4, 6]
    assert np.isnan(result.catalog["flux_fit"][6])
    np.testing.assert_array_equal(
        *(each.catalog[~flagged].as_array() for each in (result, unbroken))
    )
    assert result.background.mask[:64, 128:].all()
    assert result.residual.mask[:32, 64:].all()
    assert not result.background.mask[:, :100].any()
    assert result.reduced_chi2 == pytest.approx(unbroken.reduced_chi2, abs=0.05)
    result.write(tmp_path / "result.fits")
    assert MCSResult.read(tmp_path / "result.fits").notes == result.notes


class BreakingPool(ThreadPoolExecutor):
    """Like a pool of processes, one of which is killed after the calibration and three tiles."""

    taken = 0

    def submit(self, call):
        self.taken += 1
        if self.taken > 4:
            raise BrokenExecutor("a process died")
        return super().submit(call)


def test_a_broken_pool_keeps_its_finished_tiles(unbroken):
    with BreakingPool(1) as pool, pytest.warns(MagainWarning, match="died.*less memory") as caught:
        result = quick(workers=pool)
    assert len(caught) == 1
    assert result.catalog["flags"][5] & SourceFlag.TILE_FAILED
    assert result.catalog["flux_fit"][6] == unbroken.catalog["flux_fit"][6]


def test_a_full_disk_does_not_stop_the_run(tmp_path, monkeypatch, unbroken):
    def full(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("os.fsync", full)
    with pytest.warns(MagainWarning, match="cannot be saved in .*No space left") as caught:
        assert_identical(quick(checkpoint=tmp_path, workers=1), unbroken)
    assert len(caught) == 1
    assert not list(tmp_path.iterdir())


def test_failure_of_all_tiles_is_an_error(monkeypatch):
    monkeypatch.setattr(solve, "solve_piece", lambda _: 1 / 0)
    with pytest.raises(MagainError, match="No tile could be fitted: ZeroDivisionError"):
        quick()


def test_with_no_star_the_tiles_fit_a_background_and_measure_the_noise():
    result = quick(draw([], SHAPE, sky=SKY), sources=Table())
    np.testing.assert_allclose(result.data.uncertainty.array, 1, atol=0.1)
    assert len(result.catalog) == 0
    assert np.std(result.model.data - SKY) < 0.5


@pytest.mark.parametrize(
    "arguments",
    [{"tile_size": 8}, {"tile_size": 32.5}, {"checkpoint": 3}, {"checkpoint": __file__}],
)
def test_bad_arguments(arguments):
    with pytest.raises(InputError, match=next(iter(arguments))):
        quick(**arguments)
