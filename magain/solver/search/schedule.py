"""The order of the work. Whatever is fitted first keeps the light that others could explain too."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from magain.solver.inference.chi2_rule import follow_chi2_rule
from magain.solver.inference.positivity import keep_from_ringing, keep_positive
from magain.solver.inference.smoothing import SEARCH_WINDOW
from magain.solver.model import priors
from magain.solver.numerics.meter import Meter
from magain.solver.problem import Frame, Progress, Settings, Solution, Start
from magain.solver.search.rivals import (
    as_blend,
    as_galaxies,
    as_hosted,
    doubt_lone_source,
)
from magain.solver.search.rounds import settle
from magain.solver.search.sites import in_crowd
from magain.solver.search.stages import add_crowd, refine, share_out
from magain.solver.search.start import first_fit
from magain.solver.search.surroundings import Surroundings
from magain.solver.search.wandering import join_wanderers
from magain.solver.solution import solution_of

_DENSE = 1.5 * priors.CROWD


def solve(
    frames: Sequence[Frame], settings: Settings, start: Start, progress: Progress | None = None
) -> Solution:
    """Fit one scene to the frames."""
    meter = Meter(progress)
    meter.begin("finding sources" if start.search else "fitting sources", until=0.6)
    restart = partial(first_fit, start=start, meter=meter)
    fit = restart(frames, settings)
    share_out(fit)
    settle(fit, SEARCH_WINDOW)
    crowd = Surroundings(fit.scene).crowd(_DENSE)
    # The first stars of a tight cluster are blends, and so too few to show it.
    if fit.scene.is_searched and len(crowd) and np.mean(in_crowd(fit.scene, crowd)) < 0.5:
        fit.scene.crowd = np.r_[fit.scene.crowd, crowd]
        add_crowd(fit)
        settle(fit, SEARCH_WINDOW)
    if start.search:
        fit = as_blend(fit, restart)
    fit = as_galaxies(fit, restart)
    meter.begin("fitting the background", until=0.85)
    fit = as_hosted(refine(fit), restart)
    scene, converged = fit.scene, fit.has_settled
    scene.found_may_sink = len(scene.bands) > 1
    converged &= fit.converge()
    if settings.is_adaptive and settings.smoothing != "evidence":
        converged = follow_chi2_rule(fit, local=settings.smoothing == "local_chi2")
    if settings.positive and scene.held_background is None:
        converged &= keep_positive(fit)
    elif settings.chooses_prior:
        keep_from_ringing(fit)
    doubt_lone_source(scene)
    join_wanderers(fit)
    meter.begin("computing errors", until=1.0)
    solution = solution_of(fit, converged, start.search)
    meter.begin("done", until=1.0)
    return solution
