"""A source that moves a little between frames, by refraction or by its own motion.

The model has one place for a source, so the search follows such a one with several variable points
that pass its light between them.
"""

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from magain.solver.inference.fit import Fit

_REACH = 0.6  # in FWHM
_CLEARLY_NEGATIVE = 4.0  # standard deviations


def join_wanderers(fit: Fit) -> None:
    """List as one source each such group. The model's image stays that of its points.

    Real sources side by side may also vary against each other, but none sinks below zero.
    """
    scene, sources = fit.scene, fit.scene.sources
    rows = np.flatnonzero(sources.variable & ~sources.given)
    tree = KDTree(sources.xy[rows])
    near = tree.sparse_distance_matrix(tree, _REACH * scene.grid.fwhm)
    labels, kept = sparse.csgraph.connected_components(near)[1], np.ones(len(sources), bool)
    for label in np.flatnonzero(np.bincount(labels) > 1):
        group = rows[labels == label]
        fluxes, unknowns = sources.fluxes[group], fit.jacobian.layout.of_flux[group]
        errors = np.sqrt(fit.jacobian.normal.inverse_entries(unknowns, unknowns))
        is_traded = fluxes.sum(axis=0).var() < fluxes.var(axis=1).sum()
        if is_traded and np.any(fluxes < -_CLEARLY_NEGATIVE * errors):
            sources.xy[group[0]] = np.average(sources.xy[group], 0, np.abs(sources.flux[group]))
            sources.fluxes[group[0]], kept[group[1:]] = fluxes.sum(axis=0), False
            sources.close_calls[group[0]] = sources.move[group[0]] = 0
    if not kept.all():
        scene.sources = sources[kept]
        scene.place_windows()
