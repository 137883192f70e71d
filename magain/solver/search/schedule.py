"""The order of the work: rounds that fit, learn and search, until little changes."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from magain.solver.inference import freedom, noise_levels, smoothing
from magain.solver.inference.evidence import psf_cost, sources_cost, total_cost
from magain.solver.inference.fit import Fit
from magain.solver.inference.jacobian import Jacobian
from magain.solver.inference.positivity import keep_positive
from magain.solver.inference.smoothing import FINAL_WINDOW, SEARCH_WINDOW
from magain.solver.inference.star_shapes import fit_own_shapes, measure_shapes
from magain.solver.model import parameters as own
from magain.solver.model import priors
from magain.solver.model.components import Analytic
from magain.solver.model.scene import Scene
from magain.solver.model.wings import first_psf
from magain.solver.numerics.meter import Meter
from magain.solver.numerics.sky import rough_sky
from magain.solver.problem import Array, Frame, Progress, Settings, Solution, Start
from magain.solver.search.defects import find_outliers, find_saturated, hidden_cores
from magain.solver.search.edits import edit_sources
from magain.solver.search.peaks import residual_peaks
from magain.solver.search.surroundings import Surroundings
from magain.solver.solution import solution_of

_FIRST_CUTOFF = 8.0  # in FWHM: the shortest wave that the first background follows
_MOST_ROUNDS = 20
_NARROWER, _NARROWEST = 0.7, 1.3  # the share of a blend's width to try for its stars; pixels
_ONE_BLEND = 0.6  # of what the stars say of the PSF
_FASTEST_FALL = 10.0  # of lambda in one round


def solve(
    frames: Sequence[Frame], settings: Settings, start: Start, progress: Progress | None = None
) -> Solution:
    """Fit one scene to the frames."""
    meter = Meter(progress)
    meter.begin("finding sources" if start.search else "fitting sources", until=0.6)
    # Sources that were not asked for are still better drawn as what they are.
    search = start.search or settings.chooses_prior
    fit = _begin(frames, settings, start, search, meter)
    _settle(fit, search, SEARCH_WINDOW)
    if start.search and (most := _worth_of_psf(fit)):
        fit = _as_blend(fit, [_narrowed(each) for each in frames], start, most)
    scene = fit.scene
    meter.begin("fitting the background", until=0.85)
    _round(fit, False, FINAL_WINDOW)
    scene.sources.tried[:], scene.tried_in_vain = 0, scene.tried_in_vain[:0]
    converged = _settle(fit, search, FINAL_WINDOW) & fit.converge()
    if settings.is_adaptive and settings.smoothing != "evidence":
        converged = _follow_chi2_rule(fit, local=settings.smoothing == "local_chi2")
    if settings.positive and scene.held_background is None:
        converged &= keep_positive(fit)
    meter.begin("computing errors", until=1.0)
    solution = solution_of(fit, converged, start.search)
    meter.begin("done", until=1.0)
    return solution


def _worth_of_psf(fit: Fit) -> float:
    """Give what a PSF's odd shape has cost, if it may as well be the shape of one blend."""
    scene, sources, psfs = fit.scene, fit.scene.sources, fit.scene.exposures.psfs
    power = scene.signal() ** 2 * ~sources.is_galaxy
    if not power.any() or not freedom.may_refine(scene).all():
        return 0.0
    near = np.hypot(*(sources.xy - sources.xy[power.argmax()]).T) < 2 * scene.grid.fwhm
    merit = power * scene.exposures.at(scene.fair_weight, sources.xy).sum(axis=1)
    if merit[near].sum() < _ONE_BLEND * merit.sum() or (
        psfs.is_guess.any() and psfs.fwhm.min() < _NARROWEST / _NARROWER
    ):
        return 0.0
    fit.descend(1)
    cost, threshold = psf_cost(fit), scene.settings.threshold
    return cost if cost > priors.price(np.sqrt(power.max()) / 2, False, threshold) else 0.0


def _as_blend(fit: Fit, frames: Sequence[Frame], start: Start, most: float) -> Fit:
    """Search afresh with a plain PSF, and keep the better fit. Points may cost ``most`` more."""
    other = _begin(frames, fit.settings, start, True, fit.scene.meter, trusts_psf=True)
    for _ in range(_MOST_ROUNDS):
        edits, change = _round(other, True, SEARCH_WINDOW)
        if sources_cost(other.scene) > sources_cost(fit.scene) + most:
            return fit
        if not edits and change < 1:
            break
    other.scene.trusts_psf = False
    _settle(other, True, SEARCH_WINDOW)
    other.descend(1)
    return other if total_cost(other) < total_cost(fit) - priors.CLOSE_CALL else fit


def _narrowed(frame: Frame) -> Frame:
    if frame.psf_detail is None:
        return frame
    fwhm = _NARROWER * min(frame.psf_detail, frame.psf.fwhm)
    return replace(frame, psf=first_psf(fwhm**2 * np.eye(2)), psf_detail=fwhm)


def _begin(
    frames: Sequence[Frame],
    settings: Settings,
    start: Start,
    search: bool,
    meter: Meter,
    trusts_psf: bool = False,
) -> Fit:
    """Fit the given sources and the clearest others on a stiff background."""
    scene = Scene(frames, settings, is_sharp=bool(start.components))
    scene.meter, scene.trusts_psf = meter, trusts_psf
    scene.found_are_variable &= start.search
    fit, grid, exposures = Fit(scene), scene.grid, scene.exposures
    if settings.is_adaptive:
        fit.set_smoothing(
            [
                np.full(grid.shape, smoothing.for_cutoff(each, _FIRST_CUTOFF * grid.fwhm))
                for each in fit.responses
            ]
        )
    elif settings.background_is_free:
        fine = np.broadcast_to(settings.smoothing, np.multiply(grid.frame_shape, grid.oversampling))
        fit.set_smoothing(
            [grid.extend(np.exp(grid.sample_fine(np.log(fine)))) / scene.smoothing_unit]
            * len(scene.bands)
        )
    if settings.background_is_free:
        scene.background = grid.spectrum(np.array([_rough_sky(scene, f) for f in exposures.leads]))
    scene.draw_background()
    scene.sources = sources = scene.new_sources(start.given, given=True)
    if start.variable is not None:
        sources.variable = start.variable & (len(exposures) > len(scene.bands))
    if start.present is not None:
        sources.present = start.present
    if start.priors is not None:
        scene.apply(start.priors)
    if not settings.is_plain:
        find_outliers(scene)
        find_saturated(scene, has_model=False)
    fit.weigh()
    if search:
        _add_first_sources(fit, bool(start.components))
    # Sources with no flux cannot move, and shapes are held: this step is linear.
    components = [Analytic(each, grid, scene.unit) for each in start.components]
    scene.components = [each.with_only_amplitudes_free() for each in components]
    scene.draw_background()
    noise_levels.start_cautiously(scene)
    fit.weigh()
    fit.step(0.01, 1.0)
    scene.components = [each.changed(each.values, each.component.free) for each in scene.components]
    exposures.widths[np.ix_(exposures.psfs.is_guess, own.STRETCH)] = priors.FIRST_STRETCH * (
        not trusts_psf
    )
    fit.weigh()
    # Components take their light before the search or a loose background can.
    fit.descend(
        15 if components or sources.anchored.any() else 3 if exposures.psfs.is_guess.any() else 1
    )
    for f in np.flatnonzero(exposures.psfs.is_guess):
        parameters = exposures.parameters.copy()
        exposures.psfs.restart(f, parameters[f])
        exposures.set_parameters(parameters)
    exposures.widths[:, own.STRETCH] *= priors.MEASURED_STRETCH / priors.FIRST_STRETCH
    fit.weigh(restarted=exposures.psfs.is_guess)
    if exposures.psfs.is_guess.any() and not trusts_psf:
        # Its shape is freed before anything is split.
        _round(fit, False, np.inf, is_early=True)
    if search:
        scene.crowd = Surroundings(scene).crowd()
    # What the first sources leave is likely more stars in a crowd, and extended light elsewhere.
    # Whichever is fitted first keeps what both could explain.
    for window in (np.inf, SEARCH_WINDOW) if len(scene.crowd) else (SEARCH_WINDOW,):
        for n in range(_MOST_ROUNDS):
            edits, change = _round(fit, search, window, is_early=True)
            if np.isfinite(window) and not scene.has_wings and (change < 1.2 or n > 2):
                scene.has_wings = True
                continue
            if edits <= 0.15 * len(scene.sources) and (
                change < 1.5 if np.isinf(window) else change < 0.7 and n
            ):
                break
    scene.has_wings = True
    return fit


def _rough_sky(scene: Scene, f: int) -> Array:
    """Give a low quantile of a frame's blocks, smoothed, on the nodes."""
    grid, exposures = scene.grid, scene.exposures
    side = int(max(5 * exposures.psfs.fwhm[f], 12))
    levels = rough_sky(exposures.crop(exposures.data, f), exposures.crop(exposures.valid, f), side)
    (x, y), m = np.meshgrid(*grid.coordinates), exposures.psfs.optics.registration[f]
    where = [m[n, 0] * x + m[n, 1] * y + m[n, 2] for n in (1, 0)]
    sky = ndimage.map_coordinates(levels, where, order=0, mode="nearest") * exposures.zoom[f] ** 2
    return grid.blur(sky, 1.5 * grid.fwhm)


def _add_first_sources(fit: Fit, has_components: bool) -> None:
    scene, fwhm = fit.scene, fit.scene.grid.fwhm
    if has_components:  # their light is not yet drawn
        return
    peaks = residual_peaks(fit, scene.weight * scene.exposures.residual)
    cores = hidden_cores(scene)
    sure = peaks.gain * peaks.visible > 2 * scene.settings.threshold**2
    sure &= KDTree(cores).query(peaks.xy)[0] > 4 * fwhm
    new = scene.new_sources(cores) + scene.new_sources(
        peaks.xy[sure], 0.5 * peaks.flux[sure][:, scene.exposures.band]
    )
    new.variable[:] = scene.found_are_variable
    scene.sources += new[KDTree(scene.sources.xy).query(new.xy)[0] > 1.5 * fwhm]


def _round(fit: Fit, search: bool, window: float, is_early: bool = False) -> tuple[int, float]:
    """Update everything once; count the edits, and give the change in the priors and weights.

    While it ``is_early``, many sources and much of the background are missing. That must not be
    taken for noise or for a wrong PSF, and only what is clear is edited.
    """
    scene, settings, exposures = fit.scene, fit.settings, fit.scene.exposures
    fit.descend(2 if is_early else 3)
    if not settings.is_plain:
        if not is_early:
            find_saturated(scene, has_model=True)
        find_outliers(scene)
    weights, widths = scene.weight, exposures.widths
    noise_levels.fit_sky_noise(fit)
    is_settled = noise_levels.fit_light_noise(fit, is_early)
    fit.weigh()
    may_learn = exposures.psfs.is_guess.any() or not is_early or np.isfinite(window)
    jacobian = Jacobian(scene, 4.0, freedom.trial_widths(scene) if may_learn else None)
    unexplained = jacobian.whitened(exposures.residual)
    step = jacobian.project_out(unexplained, jacobian.pull)
    if may_learn:
        freedom.choose_freedom(fit, jacobian, step, unexplained, is_early)
    shapes = measure_shapes(scene)
    fit_own_shapes(scene, shapes, is_real=bool(exposures.widths[:, own.WHOLE :].any()))
    # A background that relaxed at once would swallow the stars that are not yet found.
    new = [
        np.maximum(each, band.smoothing / _FASTEST_FALL)
        for each, band in zip(fit.new_smoothing(window), scene.bands, strict=True)
    ]
    edits = 0
    if search:
        edits, least = edit_sources(
            fit, jacobian, shapes, unexplained * jacobian.root_weight, is_early
        )
        new = list(np.maximum(new, least))
    change = fit.set_smoothing(new)
    exposures.set_parameters(exposures.parameters * (exposures.widths > 0))
    scene.draw_background()
    both = (weights > 0) & (scene.weight > 0)
    noisier = 0.5 * np.quantile(np.abs(np.log(scene.weight[both] / weights[both])), 0.998)
    is_freed = np.any((exposures.widths[:, : own.WHOLE] > 0) & (widths[:, : own.WHOLE] == 0))
    is_freed |= np.any(
        exposures.widths[:, own.WHOLE :].any(axis=1) & ~widths[:, own.WHOLE :].any(axis=1)
    )
    fit.weigh()
    return edits, change if is_early else max(change, noisier, 1.0 * (is_freed or not is_settled))


def _settle(fit: Fit, search: bool, window: float) -> bool:
    """Repeat rounds until little changes, and say whether that came about."""
    counts = []
    for _ in range(_MOST_ROUNDS):
        edits, change = _round(fit, search, window)
        counts.append(len(fit.scene.sources))
        # Sources at the threshold come and go for ever.
        is_steady = (
            len(counts) > 2
            and np.ptp(counts[-3:]) <= 1 + 0.02 * counts[-1]
            and edits <= 2 + 0.1 * counts[-1]
        )
        if change < (0.3 if window == FINAL_WINDOW else 0.6) and (
            edits <= 0.015 * counts[-1] or is_steady
        ):
            return True
    return False


def _follow_chi2_rule(fit: Fit, local: bool) -> bool:
    """Choose lambda by one of the paper's rules.

    They leave some misfit on purpose, which must not be taken for sources or for a wrong PSF. So
    those are kept as the evidence found them.
    """
    scene, shape = fit.scene, fit.scene.grid.shape

    def wanted(local: bool) -> Array:
        return np.array([smoothing.by_chi2(scene, each, local) for each in fit.responses])

    now = np.array(
        [
            np.average(np.log(each.band.smoothing), weights=each.freedom(each.band.smoothing)[0])
            for each in fit.responses
        ]
    )
    low, high = now - np.inf, now + np.inf
    with scene.exposures.holding_psfs():
        for _ in range(_MOST_ROUNDS):
            fit.set_smoothing([np.full(shape, np.exp(each)) for each in now])
            fit.converge(rough=True)
            aim = np.log(wanted(False)[:, 0, 0])
            low, high = np.where(aim > now, now, low), np.where(aim > now, high, now)
            if np.all(np.minimum(np.abs(aim - now), high - low) < 0.02):
                break
            now = np.where(
                np.isfinite(high - low), (np.maximum(low, -99) + np.minimum(high, 99)) / 2, aim
            )
        overall = np.array([each.smoothing for each in scene.bands])
        for _ in range(_MOST_ROUNDS // 2 if local else 0):
            # Where the noise is high by chance, no lambda brings chi-square down to 1.
            aims = np.clip(wanted(True), overall / 1e3, overall * 30)
            fit.set_smoothing(
                [np.sqrt(aim * each.smoothing) for aim, each in zip(aims, scene.bands, strict=True)]
            )
            fit.converge(rough=True)
        return fit.converge()
