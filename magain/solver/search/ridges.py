"""Other priors for the background than the paper's, and whether the evidence prefers them."""

from magain.solver.inference.evidence import total_cost
from magain.solver.inference.fit import Fit, change_penalty
from magain.solver.inference.smoothing import FINAL_WINDOW
from magain.solver.model.penalty import Penalty, isophote_angles

#: Arms, rings and arcs have flatter spectra than the paper's penalty expects. This power of it is
#: a gradient, which a lambda that varies makes edge-preserving.
GRADIENT = 0.5
_STIFFNESS = 50.0
_DIRECTION_SCALE = 0.5  # in FWHM
_DIRECTION_COST = 0.5  # for each degree of freedom: the directions are fitted to the noise too


def follow_ridges(fit: Fit, rounds: int) -> None:
    """Stiffen the background along its isophotes, and find those anew in each round."""
    scene, grid = fit.scene, fit.scene.grid
    for _ in range(rounds):
        angles = isophote_angles(grid, scene.light, _DIRECTION_SCALE * grid.fwhm)
        change_penalty(fit, Penalty(grid, GRADIENT, angles, _STIFFNESS))
        fit.descend(1)
        fit.update_smoothing(FINAL_WINDOW)
    fit.descend(2)


def try_ridges(fit: Fit) -> Fit:
    """Try whether the background is made of ridges, which then run on beneath the sources."""
    trial = Fit(fit.scene.copy())
    follow_ridges(trial, 3 if fit.scene.penalty.stiffness else 4)
    if fit.scene.penalty.stiffness:
        return trial
    freedom = trial.response.freedom(trial.scene.smoothing)[0][trial.scene.grid.inside].sum()
    return trial if total_cost(trial) + _DIRECTION_COST * freedom < total_cost(fit) else fit
