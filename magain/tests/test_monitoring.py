"""Light curves of a target in larger frames: comparison stars, files and the checkpoint."""

import subprocess
import sys
from dataclasses import replace
from functools import partial

import astropy.units as u
import numpy as np
import pytest
from astropy.nddata import CCDData, StdDevUncertainty
from astropy.table import Table
from numpy.testing import assert_allclose, assert_array_equal
from photutils.psf import CircularGaussianPRF
from regions import PixCoord

from magain import (
    InputError,
    MagainWarning,
    MCSDeconvolver,
    MultiFrameMCSDeconvolver,
    SourceFlag,
    read_frame,
)
from magain.calibration.aperture import corrected, from_wings
from magain.inputs.psf import parse_psf
from magain.pipeline import night as nights
from magain.pipeline.observer import Observer
from magain.solver.problem import ProfileGrid
from magain.tests.scenes import PSF, STARS, as_frame, draw, tangent_wcs

SHAPE = 64, 96
TARGET = np.array([48.3, 31.6, 2e4])
FIELD = np.array(
    [
        [10.2, 12.7, 3e4],
        [26.5, 50.1, 2e4],
        [27.8, 14.4, 1e4],
        [9.6, 44.3, 2e4],
        [69.1, 11.9, 3e4],
        [70.4, 51.2, 1e4],
        [85.7, 30.5, 2e4],
        [86.3, 52.8, 2e4],
    ]
)
ARGUMENTS = {
    "target": PixCoord(48, 32),
    "size": 18,
    "sources": Table({"x": [48], "y": [32]}),
    "workers": 1,
}


def night(seed, transparency=1.0, fwhm=3.0, drift=0.0):
    y, x = np.indices(SHAPE)
    image, wcs = np.random.default_rng(seed).normal(100, 2, SHAPE), tangent_wcs()
    for x_0, y_0, flux in np.vstack([TARGET, FIELD]):
        image += PSF.evaluate(x, y, transparency * flux, x_0 + drift, y_0, fwhm)
    wcs.wcs.crpix += drift, 0
    errors = StdDevUncertainty(np.full(SHAPE, 2.0))
    return CCDData(image, errors, wcs=wcs, unit="adu", meta={"MJD-OBS": 6e4 + seed})


def fit(frames, psf=None, **arguments):
    return MultiFrameMCSDeconvolver(psf, variable=True)(frames, **(ARGUMENTS | arguments))


def test_a_poor_reference_and_a_drift_of_half_the_frame():
    transparency = np.array([0.05, 1, 0.8, 0.9])
    frames = [night(0, 0.05, 4.0), night(1), night(2, 0.8, drift=39), night(3, 0.9, 2.6, -39)]
    stages = []
    result = fit(frames, flux_scale="stars", progress=lambda *told: stages.append(told))
    assert_allclose(result.frames["flux_scale"], transparency / 0.05, rtol=0.04)
    flux = result.light_curves["flux"].value
    assert_allclose(flux[1:], flux[1], rtol=0.006)
    assert {f"frame {n} of 4" for n in (1, 2, 3, 4)} <= {stage for _, stage in stages}
    assert np.all(np.diff([done for done, _ in stages]) >= 0)


def test_a_frame_without_comparison_stars_harms_no_other():
    frames = [night(0), night(1), night(2, 0.7)]
    frames[1].mask = np.abs(np.indices(SHAPE)[1] - 48) > 12
    with pytest.warns(MagainWarning, match="Frame 1 is skipped. It shows no comparison star"):
        curves = fit(frames, PSF, flux_scale="stars").light_curves
    assert_array_equal(curves["flags"], [0, SourceFlag.FRAME_SKIPPED, 0])
    assert_array_equal(
        curves["flux"][::2], fit(frames[::2], PSF, flux_scale="stars").light_curves["flux"]
    )


@pytest.fixture
def wrong_wings(monkeypatch):
    """Have the measured PSFs miss 0, 15 and -10% of the light, as real wings can make them."""
    errors, plan = iter([1.0, 1.15, 0.9]), nights.plan_measurement

    def measure(fit, error, **how):
        found = fit(**how)
        psf = replace(found.fit.psf, samples=found.fit.psf.samples * error)
        return replace(
            found,
            fit=replace(found.fit, psf=psf, psf_grid=None),
            flux=found.flux / error,
            normalization_error=0.1,
        )

    monkeypatch.setattr(
        nights, "plan_measurement", lambda *a, **k: partial(measure, plan(*a, **k), next(errors))
    )


@pytest.mark.parametrize("flux_scale", [[1, 0.7, 0.85], "stars"])
@pytest.mark.usefixtures("wrong_wings")
def test_a_psf_s_normalisation_is_not_taken_for_transparency(flux_scale):
    result = fit([night(0), night(1, 0.7, 3.8), night(2, 0.85, 2.5)], flux_scale=flux_scale)
    assert_allclose(result.light_curves["flux"].value, TARGET[2], rtol=0.005)
    assert_allclose(result.frames["flux_scale"], [1, 0.7, 0.85], rtol=0.005)


def test_a_transparency_that_the_stars_deny_is_kept_with_a_warning():
    with pytest.warns(MagainWarning, match="Frame 2: Its stars are 2.00 times"):
        result = fit([night(0), night(1), night(2)], flux_scale=[1, 1, 0.5])
    assert_allclose(result.light_curves["flux"].value, [2e4, 2e4, 4e4], rtol=0.01)


def test_wings_that_were_measured_well_are_left_alone():
    psf = replace(parse_psf(PSF, SHAPE), is_measured=True)
    sure, unsure = (replace(corrected(psf, 0.9), normalization_error=e) for e in (0.001, 0.1))
    assert_allclose(from_wings([psf, psf, psf, sure, unsure]), [1, 1, 1, 1, 1 / 0.9], atol=0.002)


def test_given_comparison_stars_decide_alone():
    frames = [night(0), night(1, 0.8)]
    frames[1].data[:, 60:] = night(1, 0.5).data[:, 60:]
    stars = frames[0].wcs.pixel_to_world(*np.r_[FIELD[:3, :2], [[500, 500]]].T)
    result = fit(frames, PSF, comparison=stars)
    assert_allclose(result.frames["flux_scale"], [1, 0.8], rtol=0.004)


def test_a_checkpoint_reads_only_what_is_new_or_changed(tmp_path, monkeypatch):
    paths, seen = [tmp_path / f"{n}.fits" for n in range(3)], []
    for n, path in enumerate(paths):
        night(n, 1 - n / 10).write(path)

    original = Observer._read
    monkeypatch.setattr(Observer, "_read", lambda self, n: seen.append(n) or original(self, n))

    def run(paths, psf=PSF, checkpoint=tmp_path / "kept", read=read_frame):
        seen.clear()
        return fit(paths, psf, read=read, flux_scale="stars", checkpoint=checkpoint)

    run(paths[:2])
    resumed = run(paths)
    assert seen == [2]
    fresh = run(paths, checkpoint=None)
    assert seen == [0, 1, 2]
    for name in "flux", "flux_err", "time":
        assert np.all(resumed.light_curves[name] == fresh.light_curves[name])
    assert_allclose(resumed.catalog["ra"].value, fresh.catalog["ra"].value, atol=1e-11, rtol=0)
    assert_array_equal(resumed.frames["note"], fresh.frames["note"])

    night(1, 0.5).write(paths[1], overwrite=True)
    assert run(paths).frames["flux_scale"][1] == pytest.approx(0.5, rel=0.01)
    assert seen == [1]
    run(paths, [PSF, PSF, CircularGaussianPRF(fwhm=3.01)])
    assert seen == [2]
    run(paths[:2], read=partial(read_frame, saturation=1e9))
    assert seen == [0, 1]
    assert len(list((tmp_path / "kept").iterdir())) == 3


def test_a_checkpoint_knows_what_a_reader_uses(tmp_path):
    paths = [tmp_path / f"{n}.fits" for n in range(2)]
    for n, path in enumerate(paths):
        night(n).write(path)

    def flatten(frame):
        frame.data = frame.data / flat
        return frame

    for flat in 1.0, 2.0:
        result = fit(paths, PSF, read=lambda path: flatten(read_frame(path)), checkpoint=tmp_path)
        assert_allclose(result.light_curves["flux"].value, TARGET[2] / flat, rtol=0.01)


def test_a_small_cut_out_keeps_only_the_corners_of_a_varying_psf():
    psf, places = parse_psf(PSF, SHAPE), np.array([-1, 0.2, 1])
    samples = (1 + 0.01 * places[:, None] + 0.02 * places)[..., None, None] * psf.profile.samples
    psf = replace(psf, grid=ProfileGrid(samples, places, places))
    light = nights._lightened(psf, np.empty((16, 50)), np.empty(SHAPE))
    assert light.grid.samples.nbytes == samples.nbytes / 3
    assert_allclose(light.grid.samples, samples[::2], atol=1e-8)
    assert_allclose(light.profile.samples, psf.profile.samples, atol=1e-8)


def test_a_checkpoint_knows_frames_in_memory_and_repeats_their_warnings(tmp_path, monkeypatch):
    frames = [night(0), night(1)]
    frames[1].meta["EXPTIME"] = 30
    with pytest.warns(MagainWarning, match="Frame 1 and the reference"):
        first = fit(frames, checkpoint=tmp_path)
    monkeypatch.setattr(nights, "find_spikes", lambda *_: 1 / 0)
    with pytest.warns(MagainWarning, match="Frame 0 and the reference"):
        second = fit(frames[::-1], reference=1, checkpoint=tmp_path)
    assert_array_equal(second.light_curves["flux"][::-1], first.light_curves["flux"])
    frames[0].data[0, 0] += 1
    with pytest.raises(ZeroDivisionError):
        fit(frames, checkpoint=tmp_path)


def test_only_positions_on_the_sky_allow_another_reference():
    frames, on_sky = [None, night(0), night(1)], tangent_wcs().pixel_to_world(48, 32)
    with pytest.warns(MagainWarning, match="Frame 0 is skipped"):
        result = fit(frames, PSF, reference=None, target=on_sky, sources=on_sky)
    assert result.settings["reference"] == 1
    with pytest.raises(InputError, match="Choose another"):
        fit(frames, PSF, reference=None, target=on_sky)


def test_one_frame_and_a_target_on_the_sky():
    frame = night(0)
    result = MCSDeconvolver(PSF)(
        frame, target=frame.wcs.pixel_to_world(48, 32), size=3.4 * u.arcsec
    )
    assert (result.origin, result.model.data.shape) == ((40, 24), (17, 17))
    assert_allclose(result.catalog["flux_fit"].value, TARGET[2], rtol=0.005)


def test_19_and_20_frames_give_the_same_sources():
    stars = np.vstack([STARS, [20.4, 26.2, 14]])  # the last is too faint for any one frame
    frames = [as_frame(draw(stars, seed=n), wcs=tangent_wcs()) for n in range(20)]
    fewer, more = (
        MultiFrameMCSDeconvolver(PSF, variable=True)(frames[:count]).catalog for count in (19, 20)
    )
    assert len(fewer) == len(more) == len(stars)
    assert_allclose(sorted(fewer["x_fit"]), sorted(more["x_fit"]), atol=0.2)


def test_another_process_finds_the_checkpoint(tmp_path):
    code = (
        "import pathlib, functools, numpy, regions, magain\n"
        "import astropy.coordinates as c, photutils.psf as p\n"
        "from magain.inputs.target import parse_area\n"
        "from magain.pipeline.cache import FrameCache\n"
        "read = functools.partial(magain.read_frame, hdu=1)\n"
        "area = parse_area(None, c.SkyCoord(1, 2, unit='deg'), 9)\n"
        "ring = regions.CirclePixelRegion(regions.PixCoord(1, 2), 3)\n"
        f"cache = FrameCache(pathlib.Path({str(tmp_path)!r}), 'frames')\n"
        "print(cache.entry('a.fits', read, area, ring | ring, p.ImagePSF(numpy.ones((5, 5)))))"
    )
    first, second = (subprocess.check_output([sys.executable, "-c", code]) for _ in range(2))
    assert first == second


def test_a_bright_star_has_the_errors_of_an_aperture():
    """Its PSF errors move light between pixels, and leave the sum as it is."""
    random, star = np.random.default_rng(0), draw([[12.3, 11.6, 1e5]], (24, 24), sky=0, seed=None)
    frames = []
    for seed in range(16):
        image = star * random.normal(1, 0.04, star.shape)
        frames.append(as_frame(image * 1e5 / image.sum() + draw([], (24, 24), seed=seed)))
    curves = MultiFrameMCSDeconvolver(PSF, variable=True, refine_psf=False)(
        frames, sources=Table({"x": [12], "y": [12]})
    ).light_curves
    assert np.std(curves["flux"]) < 300
    assert np.median(curves["flux_err"]) < 400  # a weighted fit would have 900


def test_a_variable_pair_is_not_taken_for_the_shape_of_a_measured_psf():
    frames, second = [night(seed) for seed in range(4)], np.array([6e3, 1.6e4, 1e4, 1.3e4])
    for frame, flux in zip(frames, second, strict=True):
        frame.data += draw([[51.2, 32.5, flux]], SHAPE, sky=0, seed=None)
    curves = fit(frames, sources=None, flux_scale="stars").light_curves["flux"].value
    assert_allclose(np.sort(curves.reshape(2, 4), axis=0), [second, [2e4] * 4], rtol=0.02)


def test_a_source_that_moves_keeps_its_light_curve():
    flux, steps = 2e4 + 4e3 * np.sin(np.arange(10)), np.linspace(-0.8, 0.8, 10)
    frames = [
        as_frame(draw([[14 + steps[n], 15.2, flux[n]], [34, 8, 2e5], [33, 25, 2e5]], seed=n))
        for n in range(10)
    ]
    for frame in frames:
        frame.wcs = tangent_wcs()
    result = MultiFrameMCSDeconvolver(PSF, variable=True)(frames)
    (row,) = np.flatnonzero(np.abs(result.catalog["x_fit"] - 14) < 5)
    assert_allclose(result.light_curves["flux"].reshape(-1, 10)[row], flux, rtol=0.02)
