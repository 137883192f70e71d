"""The edits that a trial makes in its window, and the order in which it makes them."""

from enum import IntFlag
from typing import NamedTuple

import numpy as np

from magain.solver.model import priors
from magain.solver.problem import Array, CloseCall
from magain.solver.search.window import Explanation, Window

_PROMISING = 0.3  # of a price: what an edit must seem to gain to be fitted
_MOST_ADDED = 4  # in one trial; the next round goes on from there
_SIGMA = 0.45  # of a star, in FWHM
_MOST_DEFECTS = 8
_TWIN = 0.1  # the share of its flux from which a hidden companion spoils a row


class Doubt(IntFlag):
    """Why a place is tried."""

    MORE = 1  # there may be another point
    FEWER = 2  # the source may be needless, or one with its neighbour
    EXTENDED = 4  # the light may be a galaxy's, or a galaxy's may be points'
    BENEATH = 8  # there may be a galaxy beneath the points
    DEFECT = 16


class Site(NamedTuple):
    """A place to try; ``row`` is the source there, if any, and ``stretch`` its excess width."""

    xy: Array
    extent: float
    doubt: Doubt
    row: int = -1
    stretch: Array = np.zeros(3)


def explore(window: Window, site: Site) -> tuple[Explanation, Explanation, CloseCall, bool]:
    """Give the present explanation and the best one that a few edits lead to.

    Also give any close call, and whether another explanation came near enough to try again soon.
    """
    start = window.fit(window.start)
    target = int(next(iter(np.flatnonzero(start.rows == site.row)), -1)) if site.row >= 0 else -1
    if target >= 0 and start.is_galaxy[target]:
        return start, _explore_galaxy(window, start, target), CloseCall(0), True
    movable = target >= 0 and not window.is_given(start)[target]
    best, galaxy, pair, defect = start, Explanation(*start[:3]), np.inf, Explanation(*start[:3])
    if site.doubt & Doubt.FEWER and movable:
        best = _cheapest(best, window.fit(_dropped(window, start, target), start.cost))
    if site.doubt & Doubt.DEFECT and movable:
        defect = _as_defect(window, start, target)
    if site.doubt & (Doubt.EXTENDED | Doubt.BENEATH):
        galaxy = _as_galaxy(window, start, target, site)
    if site.doubt & Doubt.MORE and best is start:
        if target >= 0:
            split = window.fit(_split(window, start, target, site.stretch), start.cost)
            best = _cheapest(best, split)
            if split.flux[[target, -1]].min() > _TWIN * start.flux[target]:
                pair = split.cost - split.price + start.price
        elif site.doubt == Doubt.MORE:  # a loose background leaves too little of a star for a peak
            star = np.r_[window.field.precision**-0.5, site.xy, np.zeros(4)], False
            best = _cheapest(best, window.fit(start.edited([], star), start.cost))
        best = _with_more_points(window, best, galaxy)
    winner, calls = _cheapest(best, defect), CloseCall(0)
    if galaxy.cost < winner.cost:
        winner = _without_needless(window, galaxy)
    elif _is_close_call(window, galaxy, winner, site.xy):
        calls |= CloseCall.EXTENDED
    if winner is start and pair < start.cost - priors.UNRESOLVED:
        calls |= CloseCall.EXTENDED
    if winner is start and defect.cost < winner.cost + priors.CLOSE_CALL:
        calls |= CloseCall.DEFECT
    is_near = (
        min(galaxy.cost, defect.cost, pair + priors.UNRESOLVED) < start.cost + 2 * priors.CLOSE_CALL
    )
    return start, winner, calls, bool(is_near or calls or site.doubt & Doubt.FEWER)


def _is_close_call(window: Window, galaxy: Explanation, winner: Explanation, xy: Array) -> bool:
    """Tell whether the light at a place may as well be a galaxy's alone."""
    if np.any(np.hypot(*(galaxy.xy[~galaxy.is_galaxy] - xy).T) < 0.3 * window.fwhm):
        return False
    smaller = window.compact_price(galaxy).sum() - window.compact_price(winner).sum()
    return bool(galaxy.cost - max(smaller, 0) < winner.cost + priors.CLOSE_CALL)


def _cheapest(*explanations: Explanation) -> Explanation:
    return min(explanations, key=lambda each: each.cost)


def _with_more_points(window: Window, best: Explanation, rival: Explanation) -> Explanation:
    """Add points at the residual's peaks, while each pays and the whole may yet beat a rival."""
    least, start = window.field.scene.settings.threshold**2, best
    for _ in range(_MOST_ADDED):
        values, gain = window.best_peak(best)
        is_dearer = rival.cost < np.inf and best.price + least > rival.price + 3 * priors.CLOSE_CALL
        if gain < _PROMISING * least or (is_dearer and window.best_peak(rival)[1] < least):
            break
        more = window.fit(best.edited([], (values, False)), best.cost)
        if more.cost >= best.cost:
            break
        best = more
    return best if best is start else _without_needless(window, best)


def _without_needless(window: Window, best: Explanation) -> Explanation:
    """Drop the points that have faded."""
    for _ in range(len(best.rows)):
        signal = best.values[:, :-6] ** 2 @ window.field.precision
        faded = ~window.is_given(best) & (signal < 2 * window.price(best)) & ~window.varies(best)
        if not faded.any():
            break
        fewer = window.fit(
            _dropped(window, best, np.flatnonzero(faded)[np.argmin(signal[faded])]), best.cost
        )
        if fewer.cost >= best.cost:
            break
        best = fewer
    return best


def _dropped(window: Window, start: Explanation, target: int) -> Explanation:
    """Drop a source, and merge it into its nearest neighbour as far as the two overlap."""
    fewer, own = start.edited([target]), start.values[target]
    distances = np.hypot(*(fewer.xy - start.xy[target]).T)
    if len(distances):
        heir = np.argmin(distances)
        passed = np.maximum(own[:-6], 0) * np.exp(-2 * (distances[heir] / window.fwhm) ** 4)
        fewer.values[heir, :-6] += passed
        if not (fewer.is_galaxy[heir] or window.is_given(fewer)[heir]) and fewer.flux[heir] > 0:
            fewer.xy[heir] += min(passed.sum() / fewer.flux[heir], 1) * (
                start.xy[target] - fewer.xy[heir]
            )
    return fewer


def _excess_moments(window: Window, stretch: Array) -> Array:
    """Give the second moments that a stretch adds to a star."""
    return 2 * (_SIGMA * window.fwhm) ** 2 * np.array([stretch[[0, 2]], stretch[[2, 1]]])


def _split(window: Window, start: Explanation, target: int, stretch: Array) -> Explanation:
    """Part a star along its longer axis. The fainter part goes where the residual is higher."""
    values, axes = np.linalg.eigh(_excess_moments(window, stretch))
    gap = np.clip(np.sqrt(max(values[1], 0) / 0.21), 0.3 * window.fwhm, window.fwhm) * axes[:, 1]
    gap *= 1 if (window.best_peak(start)[0][-6:-4] - start.xy[target]) @ gap > 0 else -1
    twin = start.values[target].copy()
    twin[:-6], twin[-6:-4], twin[-4:] = 0.3 * twin[:-6], twin[-6:-4] + 0.7 * gap, 0
    more = start.edited([], (twin, False))
    more.values[target, :-6] *= 0.7
    more.values[target, -6:-4] -= 0.3 * gap
    more.values[target, -4:] = 0
    return more


def _profile(window: Window, flux: Array, xy: Array, moments: Array) -> tuple[Array, bool]:
    """Make a galaxy's values from its second moments."""
    values, axes = np.linalg.eigh(moments)
    values = np.maximum(values, max((0.2 * window.fwhm) ** 2, values[1] / 9))
    (xx, cross), (_, yy) = (axes * values) @ axes.T / np.sqrt(values.prod())
    shape = 0.25 * np.log(values.prod()) + 0.2, (xx - yy) / 2, cross, 0.0
    return np.concatenate([flux, xy, shape]), True


def _as_galaxy(window: Window, start: Explanation, target: int, site: Site) -> Explanation:
    """Put a profile in the place of the points here, with or without a nucleus."""
    distances = np.hypot(*(start.xy - site.xy).T)
    movable = ~start.is_galaxy & ~window.is_given(start) & ~window.varies(start) & (start.flux > 0)
    size = (site.extent / 1.5) ** 2 * np.eye(2)
    goal = start.cost + priors.CLOSE_CALL + priors.COMPACT
    tried = [Explanation(*start[:3])]
    # The points that the profile replaces: the one here, and all that are near.
    for reach in (
        sorted({0.0, window.extent + 0.3 * window.fwhm})
        if target >= 0 and movable[target]
        else [window.extent] * (target < 0)
    ):
        group = np.flatnonzero(
            movable & (distances <= max(reach, distances[target] if target >= 0 else 0))
        )
        if len(group) > 1 or (len(group) and not (reach and target >= 0)):
            shares = start.flux[group] / start.flux[group].sum()
            xy = shares @ start.xy[group]
            offsets = (start.xy[group] - xy) * np.sqrt(shares)[:, None]
            moments = offsets.T @ offsets + (
                _excess_moments(window, site.stretch) if target >= 0 else size
            )
            edit = start.edited(
                group, _profile(window, 1.3 * start.values[group, :-6].sum(axis=0), xy, moments)
            )
            tried.append(window.fit(edit, goal))
    if site.doubt & Doubt.BENEATH:
        flux = 5 * window.field.precision**-0.5 + 0.3 * (
            start.values[target, :-6].clip(0) if target >= 0 else 0
        )
        tried.append(window.fit(start.edited([], _profile(window, flux, site.xy, size)), goal))
    best = _cheapest(*tried)
    return (
        _with_more_points(window, best, Explanation(*start[:3]))
        if best.cost < start.cost + 0.5 * start.price
        else best
    )


def _explore_galaxy(window: Window, start: Explanation, target: int) -> Explanation:
    """Try a galaxy against the smooth background, against points, and with a nucleus."""
    star = np.r_[start.values[target, :-4], np.zeros(4)]
    size = np.exp(start.values[target, -4]) / window.fwhm
    star[:-6] /= 1 + 2 * size**2
    tried = [start, window.fit(start.edited([target]), start.cost)]
    if size < 2:
        points = window.fit(start.edited([target], (star, False)))
        shear = start.values[target, -3:-1]
        stretch = (size / _SIGMA) ** 2 / 3 * np.array([1 + shear[0], 1 - shear[0], shear[1]])
        points = _cheapest(
            points, window.fit(_split(window, points, len(points.rows) - 1, stretch), points.cost)
        )
        tried.append(_with_more_points(window, points, start))
    if np.all(np.hypot(*(start.xy[~start.is_galaxy] - start.xy[target]).T) > 0.5 * window.fwhm):
        star[:-6] *= 0.2
        tried.append(window.fit(start.edited([], (star, False)), start.cost))
    return _cheapest(*tried)


def _as_defect(window: Window, start: Explanation, target: int) -> Explanation:
    """Drop a point, and leave out the pixels that then stand out, while each pays for itself."""
    views, pixels = window.field.views, window.pixels
    fewer = window.fit(start.edited([target]), hold=start.level)
    ends, near = np.cumsum(np.r_[0, pixels.boxes[:, 2] * pixels.boxes[:, 3]]), []
    for view in np.flatnonzero(views.is_single):
        (left, bottom, width, _, _), m = pixels.boxes[view], views.optics.registration[view]
        y, x = np.divmod(np.arange(ends[view + 1] - ends[view]), max(width, 1))
        offsets = np.column_stack([x + left, y + bottom]) - (m[:, :2] @ start.xy[target] + m[:, 2])
        near += (
            ends[view] + np.flatnonzero(np.hypot(*offsets.T) < 1.5 + 0.6 * views.fwhm[view])
        ).tolist()
    basis, left = pixels.basis[:, near], fewer.left[near]
    # What the background has taken of a pixel comes back once that pixel is left out.
    kept = np.eye(len(near)) - basis.T @ (pixels.shrink[start.level][:, None] * basis)
    cost = fewer.cost
    chosen: list[int] = []
    while near and len(chosen) < _MOST_DEFECTS:
        gains = np.maximum(left, 0) ** 2 / np.maximum(kept.diagonal(), 0.02)
        best = int(np.argmax(gains))
        price = priors.defect_price(gains[best], not chosen, window.field.defect_crowding)
        if chosen and gains[best] < price:
            break
        cost, column = cost - gains[best] + price, kept[best] / max(kept[best, best], 0.02)
        left, kept = left - column * left[best], kept - np.outer(column, kept[best])
        chosen.append(near[best])
    return fewer._replace(cost=cost if chosen else np.inf, defects=tuple(chosen))
