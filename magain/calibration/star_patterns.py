"""The shift, rotation, mirroring and scale between two lists of stars, from their places alone.

Positions are complex, ``x + iy``, so that the map is ``factor * z + shift``.
"""

from collections.abc import Iterator
from itertools import combinations

import numpy as np
from scipy.spatial import KDTree
from scipy.special import pdtrc

from magain.inputs.affine import Affine
from magain.solver.problem import Array

#: How many of the brightest stars to compare. Deeper lists are for frames that share few.
_DEPTHS = 10, 30, 100, 300
_MIN_STARS = 5
_NEIGHBOURS = 5
_SHAPE_TOLERANCE = 0.03
_MAX_SCALE = 10.0
_MAX_TRIALS = 100
_FALSE_ALARM = 1e-4
_FEW = 20
_IN_PLACE = 0.5  # pixels
#: None, a meridian flip, and the two mirrors: the likeliest first.
FLIPS = (1.0, 1.0), (-1.0, -1.0), (-1.0, 1.0), (1.0, -1.0)


def match_stars(
    reference: Array, stars: Array, tolerance: float, moved_away: Array, moved_in: Array
) -> Affine | None:
    """Return the map that carries ``reference`` to ``stars``, if chance would not.

    Both lists have the brightest first. ``tolerance`` is a distance among ``stars``. Hot pixels
    match as well as stars do, so those that have moved on the detector are tried first.
    """
    lists = list(_brightest(reference, stars))
    if np.sum(~moved_in) >= _MIN_STARS:
        lists[:0] = _brightest(reference[moved_away], stars[moved_in])
    for bright, others in lists:
        tree, triangles = KDTree(_xy(others)), _triangles(others)
        for sign, mirror in (1, np.asarray), (-1, np.conj):
            moved = _best_trial(mirror(bright), triangles, tree, tolerance)
            if moved is None:
                continue
            start = mirror(reference)
            factor, shift = _fit(*_pairs(mirror(bright), moved, others, tolerance))
            for _ in range(2):
                factor, shift = _fit(*_pairs(start, factor * start + shift, stars, tolerance))
            matrix = np.array([[factor.real, -factor.imag], [factor.imag, factor.real]])
            return Affine(matrix * [1, sign], np.array([shift.real, shift.imag]))
    return None


def match_few(reference: Array, stars: Array, tolerance: float) -> Affine | None:
    """Return a shift and flip that pair the lists better than they lie, if chance would not.

    With no rotation or scale to find, three stars can make a pattern.
    """
    reference, stars = reference[:_FEW], stars[:_FEW]
    if min(len(reference), len(stars)) < 3:
        return None
    tree, found, most = KDTree(_xy(stars)), None, 2
    density = len(stars) / (6 * np.var(stars))
    for x, y in FLIPS:
        start = x * reference.real + 1j * y * reference.imag
        shifts = np.subtract.outer(stars, start).ravel()
        counts = _count_partners(start + shifts[:, None], tree, tolerance)
        old, new = _pairs(start, start + shifts[counts.argmax()], stars, tolerance)
        count, shift = counts.max(), np.mean(new - old)
        scatter = np.abs(new - old - shift).max()
        # A shift must stand out from that scatter, and a flip outdo what a slight shift pairs.
        near = min(max(3 * scatter, _IN_PLACE), tolerance) if x == y == 1 else tolerance
        in_place = len(_pairs(reference, reference, stars, near)[0])
        # One pair comes free, and each leads to the same shift.
        if count > max(most, in_place + 1):
            expected = (len(start) - 1) * density * np.pi * scatter**2
            if len(shifts) / count * pdtrc(count - 2, expected) < _FALSE_ALARM:
                most, found = count, Affine(np.diag([x, y]), _xy(shift))
    return found


def _brightest(first: Array, second: Array) -> Iterator[tuple[Array, Array]]:
    """Give ever deeper lists: equally long, and equally dense in case one shows far more sky."""
    if min(len(first), len(second)) < _MIN_STARS:
        return
    areas = np.var(first) + 1, np.var(second) + 1
    for depth in _DEPTHS:
        yield first[:depth], second[:depth]
        if depth >= max(len(first), len(second)):
            return
        if max(areas) > 2 * min(areas):
            one, two = (int(depth * area / min(areas)) for area in areas)
            yield first[:one], second[:two]


def _xy(points: Array) -> Array:
    return np.stack([points.real, points.imag], axis=-1)


def _triangles(stars: Array) -> Array:
    """Return triangles of neighbours, each with the ends of its longest side first."""
    count = min(_NEIGHBOURS + 1, len(stars))
    near = KDTree(_xy(stars)).query(_xy(stars), count)[1]
    triples = near[:, [(0, *pair) for pair in combinations(range(1, count), 2)]].reshape(-1, 3)
    corners = stars[np.unique(np.sort(triples), axis=0)]
    opposite = np.abs(np.roll(corners, 1, axis=1) - np.roll(corners, -1, axis=1))
    return np.take_along_axis(corners, np.argsort(opposite), axis=1)


def _shapes(triangles: Array) -> Array:
    first, second, third = triangles.T
    return _xy((third - first) / (second - first))


def _best_trial(start: Array, triangles: Array, tree: KDTree, tolerance: float) -> Array | None:
    """Map ``start`` by each pair of similar triangles; return the outcome that convinces."""
    own = _triangles(start)
    misfit, partner = KDTree(_shapes(triangles)).query(_shapes(own), 2)
    order = np.argsort(misfit, axis=None)[: np.sum(misfit < _SHAPE_TOLERANCE)]
    old, new = own[order // 2], triangles[partner.ravel()[order]]
    turn = np.log((new[:, 1] - new[:, 0]) / (old[:, 1] - old[:, 0]))
    trials = np.flatnonzero(np.abs(turn.real) < np.log(_MAX_SCALE))
    if not len(trials):
        return None
    # True pairs agree on the rotation and scale.
    turns = np.column_stack([turn.real, np.cos(turn.imag), np.sin(turn.imag)])[trials]
    support = KDTree(turns).query_ball_point(turns, _SHAPE_TOLERANCE, return_length=True)
    kept = trials[np.argsort(-support, kind="stable")[:_MAX_TRIALS], None]
    moved = np.exp(turn[kept]) * (start - old.mean(axis=1)[kept]) + new.mean(axis=1)[kept]
    counts = _count_partners(moved, tree, tolerance)
    best, count = moved[counts.argmax()], counts.max()
    # The density is the local one, since a cluster's core matches anything.
    reach = tree.query(_xy(best), _MIN_STARS)[0][:, -1]
    expected = np.sum(np.minimum((_MIN_STARS - 1) * (tolerance / reach) ** 2, 1))
    chance = len(trials) * pdtrc(count - 4, expected) if count > 3 else 1  # three come free
    return best if chance < _FALSE_ALARM else None


def _count_partners(trials: Array, tree: KDTree, tolerance: float) -> Array:
    # A miss has the index tree.n. Stars that crowd on to one partner count once.
    hits = np.sort(tree.query(_xy(trials), distance_upper_bound=tolerance)[1])
    return np.count_nonzero(np.diff(hits, append=tree.n), axis=1)


def _pairs(start: Array, moved: Array, stars: Array, tolerance: float) -> tuple[Array, Array]:
    distance, nearest = KDTree(_xy(stars)).query(_xy(moved))
    return start[distance < tolerance], stars[nearest[distance < tolerance]]


def _fit(old: Array, new: Array) -> tuple[complex, complex]:
    """Fit the factor and the shift, keeping an exact quarter turn if the stars allow it."""
    before, after = old - old.mean(), new - new.mean()
    spread = np.vdot(before, before).real
    factor = np.vdot(before, after) / spread
    variance = np.sum(np.abs(after - factor * before) ** 2) / (2 * len(old) - 4)
    plain = 1j ** round(2 * np.angle(factor) / np.pi)
    if abs(factor - plain) ** 2 * spread <= 16 * variance + 1e-12:
        factor = plain
    return complex(factor), complex(new.mean() - factor * old.mean())
