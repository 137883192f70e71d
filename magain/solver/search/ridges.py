"""A background of ridges, such as arcs and arms, which run on beneath the sources."""

import copy

from magain.solver.inference.evidence import total_cost
from magain.solver.inference.fit import Fit
from magain.solver.inference.smoothing import FINAL_WINDOW
from magain.solver.model import priors
from magain.solver.model.penalty import Penalty, isophote_angles

#: Ridges have flatter spectra than the paper's penalty expects. This power of it is a gradient.
_GRADIENT, _STIFFNESS = 0.5, 50.0
_DIRECTION_SCALE = 0.5  # in FWHM
_ROUNDS = 5
_BRIGHT = 20.0  # the signal to noise from which the prior matters to a flux
_LEAST_STRUCTURE = 0.1  # the share of a star that the background takes under some source


def _follow_ridges(fit: Fit) -> None:
    """Stiffen the background along its isophotes."""
    scene, grid = fit.scene, fit.scene.grid
    angles = isophote_angles(grid, scene.light.sum(axis=0), _DIRECTION_SCALE * grid.fwhm)
    fit.set_penalty(Penalty(grid, _GRADIENT, angles, _STIFFNESS))


def with_ridges(fit: Fit) -> Fit:
    """Give a fit with that prior if it has the higher evidence, or else this one."""
    scene, grid = fit.scene, fit.scene.grid
    nodes = grid.node_of(scene.sources.xy[~scene.sources.is_galaxy & (scene.signal() > _BRIGHT)])
    visible = min(each.visible(each.band.smoothing, nodes).min(initial=1) for each in fit.responses)
    # Beneath a crowd lie more stars, and beneath a smooth background no prior changes a flux.
    if scene.is_crowded or visible > 1 - _LEAST_STRUCTURE:
        return fit
    # What the frames hold is only read, and the meter belongs to the caller.
    kept = scene.grid, scene.meter, scene.settings, scene.exposures.frames, *scene.exposures.frames
    rival = Fit(copy.deepcopy(scene, {id(each): each for each in kept}))
    for _ in range(_ROUNDS):
        _follow_ridges(rival)
        rival.step(0.01, 0.5)
        rival.set_smoothing(rival.new_smoothing(FINAL_WINDOW))
    rival.descend(2)
    freedom = sum(
        each.freedom(each.band.smoothing)[0][grid.inside].sum() for each in rival.responses
    )
    gain = total_cost(fit) - total_cost(rival) - priors.DIRECTION * freedom
    return rival if gain > 0 else fit
