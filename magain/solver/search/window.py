"""One trial: a window in which explanations are fitted alike, with all outside it held."""

from functools import cache
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np
from scipy import linalg
from scipy.spatial.distance import cdist

from magain.solver.inference.fit import Fit
from magain.solver.inference.jacobian import Jacobian
from magain.solver.model import priors
from magain.solver.model.drawing import windows_of
from magain.solver.problem import Array
from magain.solver.search.nuisance import LocalBackground, LocalPSF, marginalise
from magain.solver.search.relax import Pixels, draw_in_window, filter_window, relax
from magain.solver.search.surroundings import Surroundings
from magain.solver.search.views import Views

_MARGIN = 1.7  # in FWHM, from the farthest place that an edit may touch to the window's edge
_MOST_FREE = 9
_NO_VALUES, _NO_ROWS = np.empty(0, int), np.empty((0, 0), np.float32)


class Explanation(NamedTuple):
    """Sources in a window. See `draw_in_window`; ``rows`` are the scene's, or -1 for new ones."""

    values: Array
    is_galaxy: Array
    rows: Array
    #: Minus twice the log evidence, and the part of that which is the sources' price.
    cost: float = np.inf
    price: float = 0.0
    #: The whitened residual, and the pixels that are taken for defects.
    left: Array = np.empty(0)
    defects: tuple[int, ...] = ()
    #: The level of lambda that suits it.
    level: int = 0

    @property
    def xy(self) -> Array:
        """The positions."""
        return self.values[:, -6:-4]

    @property
    def flux(self) -> Array:
        """The fluxes, summed over the bands."""
        return self.values[:, :-6].sum(axis=1)

    def edited(self, dropped: Array | list[int], *added: tuple[Array, bool]) -> "Explanation":
        """Drop some sources, and add others, each as its values and whether it is a galaxy."""
        kept = [k for k in range(len(self.rows)) if k not in dropped]
        return Explanation(
            np.concatenate([self.values[kept], *(values[None] for values, _ in added)]),
            np.array(self.is_galaxy[kept].tolist() + [kind for _, kind in added], bool),
            np.array(self.rows[kept].tolist() + [-1] * len(added), int),
        )


class Field:
    """What all trials of one round share. Edits change `sources` and the views at once."""

    def __init__(self, fit: Fit, jacobian: Jacobian) -> None:
        self.scene = scene = fit.scene
        self.views, self.fwhm = Views(scene), scene.grid.fwhm
        self.background, self.psf = (
            LocalBackground(fit, self.views),
            LocalPSF(fit, self.views, jacobian),
        )
        self.sources = scene.sources[np.arange(len(scene.sources))]
        self.alive = np.ones(len(self.sources), bool)
        in_band = scene.exposures.band[:, None] == np.arange(len(scene.bands))
        #: From fluxes in each frame to their mean in each band, and each band's `sky_precision`.
        self.to_bands, self.precision = in_band / in_band.sum(axis=0), scene.sky_precision @ in_band
        self.surroundings = Surroundings(scene)
        #: The rows of the sources that clearly vary.
        self.varying = np.empty(0, int)
        #: The density of defects, over the usual one.
        self.defect_crowding = max(scene.exposures.outliers.mean() / priors.USUAL_DEFECTS, 1)
        #: The places of the edits so far.
        self.edited: list[Array] = []
        #: For a star and for a galaxy, the rules of `relax` that hold in every window.
        self.rules, kinds = np.zeros((2, 5, len(scene.bands) + 6)), np.array([False, True])
        mean, precision, low, high, longest = self.rules.swapaxes(0, 1)
        mean[:, -4:], precision[:, -4:] = priors.of_shapes(kinds, scene.noise.width, self.fwhm)
        low[:], high[:] = -np.inf, np.inf
        low[:, -4:], high[:, -4:] = priors.shape_bounds(
            kinds, self.fwhm, max(scene.grid.frame_shape)
        )
        longest[:] = [1e12] * len(scene.bands) + [0.4 * self.fwhm] * 2 + [0.5] * 4
        longest[0, -1] = 0


class Window:
    """The pixels around a place, within ``extent`` of which sources may be added or dropped."""

    def __init__(self, field: Field, centre: Array, extent: float) -> None:
        self.field, self.centre, self.extent = field, centre, extent
        views, sources, self.fwhm = field.views, field.sources, field.fwhm
        self._stars = field.surroundings.stars(centre[None])
        rows = (field.alive & (abs(sources.xy[:, 0] - centre[0]) < extent + self.fwhm)).nonzero()[0]
        distance = np.hypot(*(sources.xy[rows] - centre).T)
        # A large galaxy is mostly outside, so it is free only where its core is the question.
        is_large = sources.is_galaxy[rows] & (sources.shape[rows, 0] > np.log(extent))
        near = distance < extent + self.fwhm * ~is_large
        most = int(_MOST_FREE * max(extent / self.fwhm, 1))
        rows = rows[near][distance[near].argsort(kind="stable")[:most]]
        self._rows, self._given = rows, set(rows[sources.given[rows]].tolist())
        fluxes = sources.fluxes[rows] @ field.to_bands
        # The last row is for new sources.
        self._extra = np.zeros((len(rows) + 1, len(views.frames)))
        self._extra[:-1] = sources.fluxes[rows] @ views.shares - fluxes[:, views.band]
        self._order = {row: k for k, row in enumerate(rows.tolist())}
        values = np.concatenate([fluxes, sources.xy[rows], sources.shape[rows]], axis=1)
        self.start = Explanation(values, sources.is_galaxy[rows], rows)
        self.pixels = pixels = self._cut_out()
        model = np.empty_like(pixels.data)
        for source in zip(values, self.start.is_galaxy, self._extra, strict=False):
            draw_in_window(views.optics, pixels, *source, model, _NO_VALUES, _NO_ROWS)
            pixels.data[:] += model
        self._rules, reach = field.rules.copy(), extent + 1.3 * self.fwhm
        self._rules[:, 2, -6:-4], self._rules[:, 3, -6:-4] = centre - reach, centre + reach

    def _cut_out(self) -> Pixels:
        field, views = self.field, self.field.views
        radii = (self.extent * views.zoom + _MARGIN * views.fwhm + 0.5)[None]
        boxes = windows_of(
            views.optics, self.centre[None], np.zeros((1, 4)), np.zeros(1, bool), radii, radii
        )[:, 0]
        cuts = [np.s_[n, y : y + h, x : x + w] for n, (x, y, w, h) in enumerate(boxes.tolist())]
        root_weight = np.sqrt(np.concatenate([views.weight[cut].ravel() for cut in cuts]))
        data = root_weight * np.concatenate([views.rest[cut].ravel() for cut in cuts])
        ends = [0, *accumulate(w * h for _, _, w, h in boxes.tolist())]
        starts = np.take(ends, np.searchsorted(views.band, range(len(field.precision) + 1)))
        (levels, prices), radius = field.background.levels(self.centre), (radii / views.zoom).max()
        bases, offsets, shrinks, constants = zip(
            *(
                marginalise(*self._nuisance(band, radius, boxes, root_weight[first:stop]), levels)
                for band, (first, stop) in enumerate(pairwise(starts))
            ),
            strict=True,
        )
        return Pixels(
            np.c_[boxes, views.band],
            root_weight,
            data,
            linalg.block_diag(*bases) if len(bases) > 1 else bases[0],
            np.c_[np.cumsum([0, *map(len, bases)]), starts],
            np.concatenate(offsets),
            np.concatenate(shrinks, axis=1),
            sum(constants, prices),
        )

    def _nuisance(
        self, band: int, radius: float, boxes: Array, root_weight: Array
    ) -> tuple[Array, Array, Array]:
        """Give one band's columns, with the precision of and the pull on all but the waves."""
        field, stars, start = self.field, self._rows[~self.start.is_galaxy], 0
        plane, waves = field.background.columns(band, self.centre, radius, boxes, root_weight)
        fixed, pulls, precisions = [plane], [np.zeros(len(plane))], [np.zeros((len(plane),) * 2)]
        shows_psf = field.psf.shares[stars[stars < len(field.psf.shares)]].sum() > 0.04
        for view in np.flatnonzero(field.views.band == band).tolist() if shows_psf else ():
            part = slice(start, start := start + boxes[view, 2] * boxes[view, 3])
            if found := field.psf.columns(view, boxes[view], field.sources[stars]):
                fixed.append(np.zeros((len(found[0]), len(root_weight))))
                fixed[-1][:, part] = found[0] * root_weight[part]
                precisions.append(found[1])
                pulls.append(found[2])
        precision = linalg.block_diag(*precisions) if len(fixed) > 1 else precisions[0]
        return np.concatenate([*fixed, waves]), precision, np.concatenate(pulls)

    def is_given(self, explanation: Explanation) -> Array:
        """Tell which of its sources are the user's."""
        return np.array([row in self._given for row in explanation.rows.tolist()], bool)

    def varies(self, explanation: Explanation) -> Array:
        """Tell which of its sources clearly vary, and so are points whatever their shape."""
        return (explanation.rows[:, None] == self.field.varying).any(axis=1)

    def price(self, explanation: Explanation) -> Array:
        """Give the price of each of its sources."""
        signal = np.sqrt(explanation.values[:, :-6] ** 2 @ self.field.precision)
        prices = self.field.surroundings.price(
            explanation.xy, signal, explanation.is_galaxy, self._stars
        )
        if True in explanation.is_galaxy.tolist():
            prices += self.compact_price(explanation)
        return prices * ~self.is_given(explanation) if self._given else prices

    def compact_price(self, explanation: Explanation) -> Array:
        """Give the part of that which is for being a small galaxy, or a galaxy's nucleus."""
        prices = priors.compact_price(explanation.values[:, -4], self.fwhm) * explanation.is_galaxy
        is_host = explanation.is_galaxy & (prices == 0)
        distances = cdist(explanation.xy, explanation.xy[is_host])
        # In the middle of a larger galaxy, a cusp is less of a surprise than a point. That fades
        # slowly, or a trial would move the galaxy aside to save the price.
        central = np.exp(
            -((distances.min(axis=1, initial=np.inf) / self.fwhm / priors.MIDDLE) ** 4)
        )
        return central * priors.NUCLEUS * ~explanation.is_galaxy + (1 - central) * prices

    def fit(self, start: Explanation, goal: float = np.inf, hold: int | None = None) -> Explanation:
        """Fit an explanation, unless it is clear that it cannot cost less than ``goal``.

        With ``hold``, a level of lambda, only give its cost there.
        """
        field, values, is_galaxy = self.field, start.values.copy(), start.is_galaxy
        rules, pixels = self._rules_for(start), self.pixels
        shapes, (_, _, low, high, longest) = values[:, -4:], rules[..., -4:].swapaxes(0, 1)
        shapes[:] = np.minimum(np.maximum(shapes * (longest > 0), low), high)
        if hold is not None:
            rules[:, 4, :-4] = 0
            pixels = pixels._replace(
                shrink=pixels.shrink[[hold]], constants=pixels.constants[[hold]]
            )
        if goal < np.inf:
            goal += 10 - sum(self.price(start).tolist())
        extra = self._extra.take([self._order.get(row, -1) for row in start.rows.tolist()], 0)
        cost, left, level = relax(field.views.optics, pixels, values, is_galaxy, extra, rules, goal)
        price = sum(self.price(Explanation(values, is_galaxy, start.rows)).tolist())
        return Explanation(values, is_galaxy, start.rows, cost + price, price, left, (), level)

    def _rules_for(self, start: Explanation) -> Array:
        """Give each source's rules for `relax`."""
        scene, sources = self.field.scene, self.field.sources
        rules = self._rules.take(start.is_galaxy, 0)
        powers = (start.values[:, :-6] ** 2 @ self.field.precision).tolist()
        for k, (row, values) in enumerate(
            zip(start.rows.tolist(), start.values.tolist(), strict=True)
        ):
            if start.is_galaxy[k]:
                # The window cannot tell how far a galaxy reaches; the whole fit may let it grow.
                largest = max(values[-4] if row >= 0 else 0, np.log(1.2 * self.extent))
                rules[k, 3, -4] = min(rules[k, 3, -4], largest)
            elif scene.noise.width**2 * powers[k] <= 1:  # too faint to show its own stretch
                rules[k, 4, -4:] = 0
            if row in self._given:
                place = sources.start[row] + sources.anchored[row] * scene.offset
                rules[k, :2, -6:-4] = place, sources.tether[row]
                rules[k, :2, 0] = sources.known_flux[row], sources.flux_precision[row]
            elif len(scene.bands) > 1:
                rules[k, 2, :-6] = np.minimum(values[:-6], 0)
            elif values[0] > 0:
                rules[k, 2, 0] = 0
        return rules

    def best_peak(self, explanation: Explanation) -> tuple[Array, float]:
        """Give the values of the star that would explain most of the residual, and that gain."""
        reach = self.extent + 0.4 * self.fwhm
        places = self.centre + reach * _disc(int(min(reach / self.fwhm / 0.3, 9)))
        sums, views = np.zeros((2, len(places), len(self.field.precision))), self.field.views
        filter_window(views.optics, self.pixels, explanation.left, views.fwhm, places, sums)
        totals, powers = np.maximum(sums[0], 0), sums[1] + (0.03 * sums[1].max(axis=0) + 1e-30)
        distances = cdist(places, explanation.xy[~explanation.is_galaxy])
        gains = (totals**2 / powers).sum(axis=1) / left_by_neighbours(distances, self.fwhm)
        best = gains.argmax()
        values = np.concatenate([totals[best] / powers[best], places[best], np.zeros(4)])
        return values, float(gains[best])

    def adopt(self, explanation: Explanation) -> Array:
        """Put an explanation in the place of the window's sources, and give its rows."""
        field, rows, values = self.field, explanation.rows.copy(), explanation.values
        field.views.add(field.sources[self._rows], 1.0)
        new = field.scene.new_sources(explanation.xy[rows < 0])
        new.is_galaxy = explanation.is_galaxy[rows < 0]
        new.variable = ~new.is_galaxy & field.scene.found_are_variable
        rows[rows < 0] = len(field.sources) + np.arange(len(new))
        field.alive[self._rows] = False
        field.sources, field.alive = (
            field.sources + new,
            np.r_[field.alive, np.ones(len(new), bool)],
        )
        sources, field.alive[rows] = field.sources, True
        gained = values[:, :-6] - sources.fluxes[rows] @ field.to_bands
        sources.fluxes[rows] += gained[:, field.scene.exposures.band] * sources.present[rows]
        sources.xy[rows], sources.shape[rows], sources.misfit[rows] = (
            explanation.xy,
            values[:, -4:],
            0,
        )
        field.views.add(sources[rows], -1.0)
        ends = np.cumsum(self.pixels.boxes[:, 2] * self.pixels.boxes[:, 3])
        for pixel in explanation.defects:
            view = int(np.searchsorted(ends, pixel, side="right"))
            left, bottom, width, height, _ = self.pixels.boxes[view]
            y, x = divmod(pixel - ends[view] + width * height, width)
            field.views.weight[view, bottom + y, left + x] = 0
            field.scene.exposures.defects[field.views.frames[view], bottom + y, left + x] = True
        field.edited.append(np.r_[self.centre, self.extent])
        return rows


@cache
def _disc(steps: int) -> Array:
    """Give the nodes in the unit disc of a grid with so many steps from its centre to its edge."""
    nodes = np.indices((2 * steps + 1,) * 2)[::-1].reshape(2, -1).T / steps - 1
    return np.ascontiguousarray(nodes[np.hypot(*nodes.T) <= 1.01])


def left_by_neighbours(distances: Array, fwhm: float) -> Array:
    """Estimate the share of a new star's power that stars at these distances cannot mimic."""
    q = np.minimum(distances / (0.49 * fwhm), 30) ** 2 / 2
    return np.maximum((1 - np.exp(-q) * (1 + q)).prod(axis=1), 0.4)
