"""A background of ridges, such as arcs and arms, which run on beneath the sources."""

import copy

import numpy as np
from scipy.spatial import KDTree

from magain.solver.inference.evidence import best_of, total_cost
from magain.solver.inference.fit import Fit
from magain.solver.inference.smoothing import FINAL_WINDOW
from magain.solver.model import priors
from magain.solver.model.galaxy import describe
from magain.solver.model.penalty import Penalty, isophote_angles
from magain.solver.model.scene import Scene
from magain.solver.problem import Array
from magain.solver.search.surroundings import Surroundings

#: Ridges have flatter spectra than the paper's penalty expects. This power of it is a gradient.
_GRADIENT, _STIFFNESS = 0.5, 50.0
_DIRECTION_SCALE = 0.5  # in FWHM
_ELONGATED, _FAINT, _BESIDE = 0.5, 0.15, 4.0  # an axis ratio, a flux ratio, and in FWHM
_CUSPED = 3.0  # a Sersic index
_ROUNDS, _PATIENCE = 5, 4  # so many times its last fall, a cost may yet fall
_ITERATIONS = 30  # for one step: the next has other directions anyway
_BRIGHT = 20.0  # the signal to noise from which the prior matters to a flux
_LEAST_STRUCTURE = 0.1  # the share of a star that the background takes under some source


def with_ridges(fit: Fit) -> Fit:
    """Give a fit with that prior if it has the higher evidence, or else this one."""
    scene, sources = fit.scene, fit.scene.sources
    is_bright = ~sources.is_galaxy & (scene.signal() > _BRIGHT)
    # What the background takes around a clipped star is the error of the PSF's wings.
    is_bright &= ~scene.exposures.at(scene.exposures.saturated, sources.xy).all(axis=1)
    # What lies beneath a crowd is more stars, which ridges would join into worms.
    around = Surroundings(scene).stars(sources.xy[is_bright])
    if not is_bright.any() or scene.is_crowded or np.median(around) > priors.CROWD:
        return fit
    nodes = scene.grid.node_of(sources.xy[is_bright])
    visible = min(each.visible(each.band.smoothing, nodes).min(initial=1) for each in fit.responses)
    is_arc, is_rough = _may_be_arc(scene, is_bright), visible < 1 - _LEAST_STRUCTURE
    if not (is_rough or is_arc.any()):
        return fit
    costs = {fit: total_cost(fit)}
    del fit.jacobian  # a fit that waits does not need one
    if is_rough:
        other = _copied(fit)
        costs[other] = _as_ridges(other, costs[fit])
    if is_arc.any():
        other = _copied(fit)
        _give_up(other.scene, is_arc)
        other.weigh()
        other.set_smoothing(
            list(np.minimum(scene.early_smoothing, [each.smoothing for each in scene.bands]))
        )
        other.descend(2)
        other.weigh()
        costs[other] = _as_ridges(other, costs[fit])
    return best_of(costs)


def _may_be_arc(scene: Scene, is_bright: Array) -> Array:
    """Pieces of an arc pass for long galaxies or faint points, and leave gaps under its quasars."""
    sources, signal = scene.sources, scene.signal()
    # That of the brightest point nearby.
    near = KDTree(sources.xy[is_bright]).query_ball_point(sources.xy, _BESIDE * scene.grid.fwhm)
    bright = signal[is_bright]
    beside = np.array([bright[rows].max(initial=0) for rows in near])
    is_long = sources.is_galaxy & (describe(sources.shape)[:, 1] < _ELONGATED) & (beside > 0)
    is_faint = ~sources.is_galaxy & ~sources.given & (signal < _FAINT * beside)
    # With no long piece, faint points are companions.
    is_faint &= KDTree(sources.xy[is_long]).query(sources.xy)[0] < 2 * _BESIDE * scene.grid.fwhm
    # A ring flattens the profile of its lens, whose cusp then passes for a point.
    is_cusp = (_hosts(scene) >= 0) & ~sources.given & (signal < beside)
    return is_long | is_faint | is_cusp


def _hosts(scene: Scene) -> Array:
    """Give the row of the galaxy in whose middle each point lies, or -1."""
    sources, galaxies = scene.sources, np.flatnonzero(scene.sources.is_galaxy)
    reach = priors.MIDDLE * scene.grid.fwhm
    nearest = KDTree(sources.xy[galaxies]).query(sources.xy, distance_upper_bound=reach)[1]
    return np.where(sources.is_galaxy, -1, np.append(galaxies, -1)[nearest])


def _give_up(scene: Scene, is_arc: Array) -> None:
    """Leave the light of some sources to the background, and that of a cusp to its galaxy."""
    sources, hosts = scene.sources, _hosts(scene)
    cusps = np.flatnonzero(is_arc & (hosts >= 0))
    sources.fluxes[hosts[cusps]] += sources.fluxes[cusps].mean(axis=1, keepdims=True)
    sources.shape[hosts[cusps], 3] = np.log(_CUSPED)
    scene.sources, scene.has_arcs = sources[~is_arc], True


def _copied(fit: Fit) -> Fit:
    # What the frames hold is only read, and the meter belongs to the caller.
    scene = fit.scene
    kept = scene.grid, scene.meter, scene.settings, scene.exposures.frames, *scene.exposures.frames
    return Fit(copy.deepcopy(scene, {id(each): each for each in kept}))


def _as_ridges(fit: Fit, goal: float) -> float:
    """Stiffen the background along its isophotes, and find those anew in each round.

    Give the cost, and give up once it falls too slowly to reach ``goal``.
    """
    scene, grid, cost = fit.scene, fit.scene.grid, np.inf
    for n in range(_ROUNDS):
        angles = isophote_angles(grid, scene.light.sum(axis=0), _DIRECTION_SCALE * grid.fwhm)
        fit.set_penalty(Penalty(grid, _GRADIENT, angles, _STIFFNESS))
        fit.step(0.02, 2.0, _ITERATIONS)
        before, cost = cost, total_cost(fit)
        if n == _ROUNDS - 1 or cost - _PATIENCE * max(before - cost, 5) > goal:
            break
        fit.set_smoothing(fit.new_smoothing(FINAL_WINDOW))
    del fit.jacobian
    return cost
