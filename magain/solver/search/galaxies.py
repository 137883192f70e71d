"""Telling galaxies from point sources, by the evidence for each."""

import numpy as np
from scipy import ndimage
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from magain.solver.inference.evidence import cost_map, total_cost
from magain.solver.inference.fit import Fit
from magain.solver.inference.smoothing import FINAL_WINDOW
from magain.solver.model.scene import Scene
from magain.solver.problem import Array
from magain.solver.search.peaks import looks_wide, split_sources
from magain.solver.search.pruning import significance, steady
from magain.solver.search.ridges import follow_ridges
from magain.solver.search.rounds import add_sources, prune_sources, relax_background, settle

_LOOSENING_COST = 6.0  # of a new patch of low lambda, in minus twice the log evidence
_SUSPECT_LIGHT, _HALO_LIGHT = 0.15, 0.4  # of a source's own flux
CLOSE_CALL = 10.0  # in minus twice the log evidence
CLUMP_COST = 4.0  # for each source: galaxies are far commoner than knots of stars
_FAINT = 4.0  # times the threshold
_ROUGH = 0.6  # of a star's power that the background leaves
_SPIKE_SHARE = 0.85  # of a peak's light that lies in its core; a point has 1.1


def dissolve_extended(fit: Fit, suspects: Array, margin: float = 0.0) -> bool:
    """Leave to the background each group of suspects that it explains better; say if any went."""
    scene = fit.scene
    if not suspects.any():
        return False
    # Lambda must be as free on both sides, or its freedom alone would win.
    kept, trial = without_sources(fit, suspects & False), without_sources(fit, suspects)
    loss, groups, regions = _compare(kept, trial, scene.sources.xy[suspects])
    # Where the background is loose already, no new patch of low lambda has to be paid for.
    visible = fit.response.visible(scene.smoothing, scene.grid.node_of(scene.sources.xy[suspects]))
    members = np.bincount(groups)
    loss += _LOOSENING_COST * (np.bincount(groups, visible) / members) ** 4
    loss -= CLUMP_COST * (members - 1)
    scene.sources.ambiguous[suspects] = loss[groups] < CLOSE_CALL
    extended = np.r_[loss < -margin, False]
    if not extended.any():
        return False
    suspects[suspects] = extended[groups]
    scene.dissolved = np.r_[scene.dissolved, scene.sources.xy[suspects]]
    scene.sources = scene.sources[~suspects]
    scene.galaxies = np.maximum(scene.galaxies, _adopt(fit, trial.scene, extended[regions]))
    return True


def condense_compact(fit: Fit) -> bool:
    """Give back to sources each spike or knot that they explain better; say if any went."""
    scene, grid = fit.scene, fit.scene.grid
    spikes, flux = _spikes(fit)
    xy = np.r_[spikes, scene.knots]
    if not len(xy):
        return False
    rival = scene.copy()
    rival.sources += rival.new_sources(xy, np.r_[flux, np.zeros(len(xy) - len(flux))][:, None])
    rival.dissolved, rival.galaxies, rival.refine_psf = xy[:0], 0 * scene.galaxies, False
    rival.draw_points()
    # Give those places the background and the lambda that surround them.
    near = np.zeros(grid.shape)
    near[grid.node_of(xy)] = 1
    away = ndimage.distance_transform_edt(near == 0) > 2 * grid.fwhm * grid.sampling
    image, logs = grid.image(scene.background), np.log(scene.smoothing)
    for values in image, logs:
        around = grid.blur(values * away, 2 * grid.fwhm) / (
            grid.blur(away * 1.0, 2 * grid.fwhm) + 1e-12
        )
        values[~away] = around[~away]
    rival.background, rival.smoothing = (
        grid.spectrum(image),
        np.exp(np.maximum(logs, np.log(scene.smoothing))),
    )
    rival.draw_background()
    trial = Fit(rival)
    if len(scene.knots):
        trial.descend(1)
        _search_knots(trial)
    trial = without_sources(trial, np.zeros(len(rival.sources), bool))
    loss, _, regions = _compare(fit, trial, xy)
    old, new = (regions[grid.node_of(each.sources.xy)] for each in (scene, trial.scene))
    more = np.bincount(new, minlength=len(loss) + 1) - np.bincount(old, minlength=len(loss) + 1)
    compact = np.r_[loss + CLUMP_COST * np.maximum(more[:-1] - 1, 0) < -CLOSE_CALL, False]
    if not compact.any():
        return False
    own, others = scene.sources, trial.scene.sources
    scene.sources = own[own.given | ~compact[old]] + others[~others.given & compact[new]]
    scene.dissolved, scene.knots = (
        each[~compact[regions[grid.node_of(each)]]] for each in (scene.dissolved, scene.knots)
    )
    scene.galaxies = scene.galaxies * (1 - _adopt(fit, trial.scene, compact[regions]))
    return True


def search_again(fit: Fit, strictness: float = 1.5) -> Fit:
    """Look for stars that a looser background held, and keep them if the evidence rises."""
    trial = Fit(fit.scene.copy())
    changed = not trial.scene.penalty.stiffness and condense_compact(trial)
    trial.scene.knots = fit.scene.knots = fit.scene.knots[:0]
    if not (add_sources(trial, strictness * fit.settings.threshold) or changed):
        return fit
    settle(trial, changed, FINAL_WINDOW, 3)
    return trial if total_cost(trial) < total_cost(fit) else fit


def _search_knots(fit: Fit) -> None:
    """Search with the noise model and lambda held."""
    for _ in range(5):
        fit.descend(3)
        prune_sources(fit)
        if not split_sources(fit.scene, fit.settings.threshold) + add_sources(
            fit, fit.settings.threshold
        ):
            break
    fit.descend(3)
    while prune_sources(fit):
        fit.descend(2)


def _spikes(fit: Fit) -> tuple[Array, Array]:
    """Find the bright peaks of the background that are about as sharp as it can draw a star."""
    scene, grid = fit.scene, fit.scene.grid
    image, core = grid.image(scene.background), 0.4 * grid.fwhm
    peak = (grid.blur(image, core) - grid.blur(image, 2.5 * grid.fwhm))[grid.inside]
    flux = 2 * np.pi * core**2 * peak
    precision = fit.response.star_precision(np.full(grid.shape, np.inf))[grid.inside]
    tops = peak == ndimage.maximum_filter(peak, 2 * int(grid.fwhm * grid.sampling) + 1)
    y, x = np.nonzero(tops & (flux * np.sqrt(precision) > 3 * scene.settings.threshold))
    xy, flux = (np.column_stack([x, y]) + 0.5) / grid.sampling - 0.5, flux[y, x]
    sharp = flux > _SPIKE_SHARE * light_around(scene, image, xy)
    if len(scene.sources):
        sharp &= KDTree(scene.sources.xy).query(xy)[0] > grid.fwhm
    return xy[sharp], flux[sharp]


def _compare(fit: Fit, rival: Fit, xy: Array) -> tuple[Array, Array, Array]:
    """Give what the rival loses around each group of positions, and the labels of `_groups`."""
    groups, regions = _groups(fit.scene, xy)
    loss = np.bincount(regions.ravel(), (cost_map(rival) - cost_map(fit)).ravel())[:-1]
    return loss, groups, regions


def without_sources(fit: Fit, dropped: Array, reset_psf: bool = False) -> Fit:
    """Fit a copy of the scene in which the background must hold some sources' light."""
    scene = fit.scene.copy()
    if dropped.any():  # as a first guess it holds that light, a little blurred
        blur = np.exp(-2 * (0.25 * np.pi * scene.grid.fwhm * scene.grid.frequency) ** 2)
        scene.background = scene.background + blur * scene.spectrum_of(scene.sources[dropped])
    scene.sources, scene.refine_psf = scene.sources[~dropped], False
    if reset_psf:
        scene.reset_psf()
    scene.draw_points()
    scene.draw_background()
    trial = Fit(scene)
    trial.weigh()
    if dropped.any():
        trial.update_smoothing(FINAL_WINDOW)
    if scene.penalty.stiffness:
        follow_ridges(trial, 3)
    else:
        relax_background(trial, FINAL_WINDOW, 6, enough=0.1)
    return trial


def on_peaks(scene: Scene) -> Array:
    """Pick the sources that sit on a peak or a ridge of the background."""
    light = light_around(scene, scene.grid.image(scene.light), scene.sources.xy)
    return _with_peers(scene, light > _SUSPECT_LIGHT * scene.sources.flux)


def in_halos(scene: Scene) -> Array:
    """Pick the brightest sources if there is nearly as much light again close around them."""
    grid, flux, first = scene.grid, scene.sources.flux, scene.exposures[0]
    rest = first.blur.locate(first.used * first.residual) * grid.sampling**2
    # Epsilon lets a source fit its halo and overshoot its core. Only the core's share is its own.
    core = grid.blur(rest, 0.25 * grid.fwhm)[grid.node_of(scene.sources.xy)]
    overshoot = np.clip(-core / (0.7 * first.psf.profile.samples.max()), 0, flux)
    light = (
        light_around(scene, grid.image(scene.background) + rest, scene.sources.xy) + 0.6 * overshoot
    )
    bright = flux > 0.2 * flux.max(initial=0)
    return _with_peers(scene, bright & (light > _HALO_LIGHT * (flux - overshoot)))


def in_clumps(fit: Fit) -> Array:
    """Pick the faint sources that lie side by side, on rough ground, or look a little wide."""
    scene, sources, grid = fit.scene, fit.scene.sources, fit.scene.grid
    nodes = grid.node_of(sources.xy)
    faint = significance(scene, fit.response) < _FAINT * scene.settings.threshold
    crowd = KDTree(sources.xy).query_ball_point(sources.xy, 2.5 * grid.fwhm, return_length=True)
    rough = fit.response.visible(scene.smoothing, nodes) < _ROUGH
    return _with_peers(scene, faint & ((crowd > 1) | rough) | looks_wide(scene))


def light_around(scene: Scene, image: Array, xy: Array) -> Array:
    """Measure the light within about two FWHM of each place, over that of its surroundings."""
    grid, inner = scene.grid, 0.9 * scene.grid.fwhm
    peak = grid.blur(image, inner) - grid.blur(image, 2.5 * grid.fwhm)
    return 2 * np.pi * inner**2 * peak[grid.node_of(xy)]


def _with_peers(scene: Scene, suspects: Array) -> Array:
    grid, sources = scene.grid, scene.sources
    a, b = KDTree(sources.xy).query_pairs(2 * grid.fwhm, output_type="ndarray").T
    a, b = np.r_[a, b], np.r_[b, a]
    suspects[b[suspects[a] & (sources.flux[b] < 4 * sources.flux[a])]] = True
    return suspects & ~sources.given & steady(scene)


def _groups(scene: Scene, xy: Array) -> tuple[Array, Array]:
    """Label chains of close positions, and the nodes around each; the others get the last label."""
    grid, tree = scene.grid, KDTree(xy)
    count, groups = connected_components(tree.sparse_distance_matrix(tree, 3 * grid.fwhm) != 0)
    seeds = np.full(grid.shape, -1)
    seeds[grid.node_of(xy)] = groups
    distance, nearest = ndimage.distance_transform_edt(seeds < 0, return_indices=True)
    regions = np.where(distance < 4 * grid.fwhm * grid.sampling, seeds[tuple(nearest)], count)
    regions[-1, -1] = count
    return groups, regions


def _adopt(fit: Fit, rival: Scene, where: Array) -> Array:
    """Take the rival's background and lambda in some places, and give its share at each node."""
    scene, grid = fit.scene, fit.scene.grid
    share = grid.blur(where * 1.0, grid.fwhm / 2)
    if scene.penalty.stiffness:
        scene.penalty = scene.penalty.blended(rival.penalty, share > 0.5)
    change = share * grid.image(rival.background - scene.background)
    scene.background = scene.background + grid.spectrum(change)
    scene.smoothing = scene.smoothing * (rival.smoothing / scene.smoothing) ** share
    scene.draw_points()
    scene.draw_background()
    fit.weigh()
    fit.descend(2)
    return share
