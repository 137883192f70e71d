"""A few frames that stand in for many, where only the curvature of the objective is wanted."""

import numpy as np

from magain.solver.model.scene import Scene
from magain.solver.problem import Array

MANY_FRAMES = 20
#: The sharpest frames alone show the finest detail, so their groups are the smallest.
_GROUP_ENDS = np.array([0.08, 0.22, 0.45, 0.7])
_MOST_PATTERNS = 3


def presence_patterns(present: Array) -> Array:
    """Label the frames: those in which a source is absent tell it from the background."""
    return np.minimum(np.unique(present.sum(axis=0), return_inverse=True)[1], _MOST_PATTERNS - 1)


def deputy_scene(scene: Scene) -> Scene:
    """Group the frames by seeing, and let one of each group carry the weight of all."""
    exposures = scene.exposures
    widths = np.array([each.fwhm_on_grid for each in exposures])
    totals = np.array([each.weight.sum() for each in exposures])
    patterns = presence_patterns(scene.sources.present)
    deputies, factors = [0], [1.0]  # the first frame defines positions and the sky
    for pattern in np.unique(patterns[1:]):
        alike = 1 + np.flatnonzero(patterns[1:] == pattern)
        alike = alike[np.argsort(widths[alike], kind="stable")]
        for group in np.split(alike, np.ceil(_GROUP_ENDS * len(alike)).astype(int)):
            if len(group):
                seen = np.array([np.count_nonzero(exposures[n].weight) for n in group])
                whole = group[seen >= 0.9 * seen.max()]
                deputies.append(int(whole[int(0.4 * len(whole))]))
                factors.append(totals[group].sum() / totals[deputies[-1]])
    few = scene.subset(deputies)
    for each, factor in zip(few.exposures, factors, strict=True):
        each.weight = each.weight * factor
    return few
