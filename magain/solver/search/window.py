"""One trial: a window in which explanations are fitted alike, with all outside it held."""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from magain.solver.inference.fit import Fit
from magain.solver.inference.jacobian import Jacobian
from magain.solver.model import priors
from magain.solver.model.drawing import windows_of
from magain.solver.problem import Array
from magain.solver.search.nuisance import LocalBackground, LocalPSF, marginalise
from magain.solver.search.relax import Pixels, draw_window, filter_window, relax
from magain.solver.search.surroundings import Surroundings
from magain.solver.search.views import Views

_MARGIN = 1.7  # in FWHM, from the farthest place that an edit may touch to the window's edge
_MOST_FREE = 9


class Explanation(NamedTuple):
    """Sources in a window. See `draw_window`; ``rows`` are the scene's, or -1 for new ones."""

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
        """Drop some sources, and add others, each given by its values and whether it is a galaxy."""
        kept = np.ones(len(self.rows), bool)
        kept[dropped] = False
        return Explanation(
            np.vstack([self.values[kept], *(values for values, _ in added)]),
            np.array([*self.is_galaxy[kept], *(kind for _, kind in added)], bool),
            np.array([*self.rows[kept], *[-1] * len(added)], int),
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


class Window:
    """The pixels around a place, within ``extent`` of which sources may be added or dropped."""

    def __init__(self, field: Field, centre: Array, extent: float) -> None:
        self.field, self.centre, self.extent = field, centre, extent
        views, sources, self.fwhm = field.views, field.sources, field.fwhm
        self._stars = field.surroundings.stars(centre[None])
        distance = np.hypot(*(sources.xy - centre).T)
        # A large galaxy is mostly outside, so it is free only where its core is the question.
        reach = np.where(
            sources.is_galaxy & (sources.shape[:, 0] > np.log(extent)), extent, extent + self.fwhm
        )
        near = np.flatnonzero(field.alive & (distance < reach))
        rows = near[
            np.argsort(distance[near], kind="stable")[
                : int(_MOST_FREE * max(extent / self.fwhm, 1))
            ]
        ]
        self._rows, self._old = rows, sources[rows]
        fluxes = self._old.fluxes @ field.to_bands
        self._extra = dict(
            zip(rows, self._old.fluxes @ views.shares - fluxes[:, views.band], strict=True)
        )
        self.start = Explanation(
            np.c_[fluxes, self._old.xy, self._old.shape], self._old.is_galaxy, rows
        )
        self.pixels = self._cut_out()
        nothing = np.empty((0, 0))
        model = self.pixels.data - draw_window(
            views.optics,
            self.pixels,
            self.start.values,
            self.start.is_galaxy,
            self._extras(rows),
            nothing.astype(int),
            nothing,
        )
        self.pixels.data[:] += model

    def _cut_out(self) -> Pixels:
        field, views = self.field, self.field.views
        radii = (self.extent * views.zoom + _MARGIN * views.fwhm + 0.5)[None]
        boxes = windows_of(
            views.optics, self.centre[None], np.zeros((1, 4)), np.zeros(1, bool), radii, radii
        )[:, 0]
        data, weights, xy = [], [], []
        for view, (left, bottom, width, height) in enumerate(boxes):
            where = view, slice(bottom, bottom + height), slice(left, left + width)
            data.append(views.rest[where].ravel())
            weights.append(views.weight[where].ravel())
            registration, (y, x) = (
                views.optics.registration[view],
                np.divmod(np.arange(width * height), max(width, 1)),
            )
            xy.append(
                (np.column_stack([x + left, y + bottom]) - registration[:, 2])
                @ np.linalg.inv(registration[:, :2]).T
            )
        root_weight = np.sqrt(np.concatenate(weights))
        planes, waves, levels, prices = field.background.columns(
            self.centre, float(np.max(radii / views.zoom)), xy, root_weight
        )
        fixed, precisions, pulls, ends = (
            [planes],
            [np.zeros((len(planes),) * 2)],
            [np.zeros(len(planes))],
            np.cumsum([0, *map(len, xy)]),
        )
        known = self._rows[(self._rows < len(field.psf.shares)) & ~self._old.is_galaxy]
        for view in range(len(boxes) if field.psf.shares[known].sum() > 0.04 else 0):
            if found := field.psf.columns(view, boxes[view], self._old[~self._old.is_galaxy]):
                fixed.append(np.zeros((len(found[0]), len(root_weight))))
                fixed[-1][:, ends[view] : ends[view + 1]] = (
                    found[0] * root_weight[ends[view] : ends[view + 1]]
                )
                precisions.append(found[1])
                pulls.append(found[2])
        precision = linalg.block_diag(*precisions) if len(fixed) > 1 else precisions[0]
        *rest, constants = marginalise(
            np.concatenate(fixed), precision, np.concatenate(pulls), waves, levels
        )
        return Pixels(
            np.c_[boxes, views.band],
            root_weight,
            root_weight * np.concatenate(data),
            *rest,
            constants + prices,
        )

    def _extras(self, rows: Array) -> Array:
        none = np.zeros(len(self.field.views.frames))
        return np.array([self._extra.get(row, none) for row in rows]).reshape(len(rows), len(none))

    def is_given(self, explanation: Explanation) -> Array:
        """Tell which of its sources are the user's."""
        return np.append(self.field.sources.given, False)[explanation.rows]

    def varies(self, explanation: Explanation) -> Array:
        """Tell which of its sources clearly vary, and so are points whatever their shape."""
        return (
            np.isin(explanation.rows, self.field.varying)
            if len(self.field.varying)
            else explanation.rows < -1
        )

    def price(self, explanation: Explanation) -> Array:
        """Give the price of each of its sources."""
        signal = np.sqrt(explanation.values[:, :-6] ** 2 @ self.field.precision)
        prices = self.field.surroundings.price(
            explanation.xy, signal, explanation.is_galaxy, self._stars
        )
        return (prices + self.compact_price(explanation)) * ~self.is_given(explanation)

    def compact_price(self, explanation: Explanation) -> Array:
        """Give the part of that which is for being a small galaxy."""
        return priors.compact_price(explanation.values[:, -4], self.fwhm) * explanation.is_galaxy

    def fit(self, start: Explanation, goal: float = np.inf, hold: int | None = None) -> Explanation:
        """Fit an explanation, unless it is clear that it cannot cost less than ``goal``.

        With ``hold``, a level of lambda, only give its cost there.
        """
        field, values, is_galaxy = self.field, start.values.copy(), start.is_galaxy
        scene, sources, bands = field.scene, field.sources, values.shape[1] - 6
        rules = np.zeros((5, *values.shape))
        mean, precision, low, high, longest = rules
        mean[:, -4:], precision[:, -4:] = priors.of_shapes(is_galaxy, scene.noise.width, self.fwhm)
        low[:], high[:], longest[:] = (
            -np.inf,
            np.inf,
            [1e12] * bands + [0.4 * self.fwhm] * 2 + [0.5] * 4,
        )
        low[:, -4:], high[:, -4:] = priors.shape_bounds(
            is_galaxy, self.fwhm, max(scene.grid.frame_shape)
        )
        # The window cannot tell how far a galaxy reaches; the whole fit may let it grow.
        high[:, -4] = np.minimum(
            high[:, -4], np.where(start.rows < 0, 0, values[:, -4]).clip(np.log(1.2 * self.extent))
        )
        low[:, -6:-4], high[:, -6:-4] = (
            self.centre - self.extent - 1.3 * self.fwhm,
            self.centre + self.extent + 1.3 * self.fwhm,
        )
        has_shape = is_galaxy | (
            scene.noise.width**2 * values[:, :bands] ** 2 @ field.precision > 1
        )
        longest[:, -4:] *= np.c_[has_shape, has_shape, has_shape, is_galaxy]
        values[:, -4:] = np.clip(values[:, -4:] * has_shape[:, None], low[:, -4:], high[:, -4:])
        given = self.is_given(start)
        if bands == 1:
            low[~given & (values[:, 0] > 0), 0] = 0
        if given.any():
            old = sources[start.rows[given]]
            mean[given, -6:-4], precision[given, -6:-4] = (
                old.start + old.anchored[:, None] * scene.offset,
                old.tether,
            )
            mean[given, 0], precision[given, 0] = old.known_flux, old.flux_precision
        pixels = self.pixels
        if hold is not None:
            longest[:, :-4], pixels = (
                0,
                pixels._replace(shrink=pixels.shrink[[hold]], constants=pixels.constants[[hold]]),
            )
        cost, left, level = relax(
            field.views.optics,
            pixels,
            values,
            is_galaxy,
            self._extras(start.rows),
            rules,
            goal - self.price(start).sum() + 10,
        )
        fitted = Explanation(values, is_galaxy, start.rows)
        price = float(self.price(fitted).sum())
        return Explanation(values, is_galaxy, start.rows, cost + price, price, left, (), level)

    def best_peak(self, explanation: Explanation) -> tuple[Array, float]:
        """Give the values of the star that would explain most of the residual, and that gain."""
        reach = self.extent + 0.4 * self.fwhm
        axis = np.linspace(-reach, reach, 2 * int(min(reach / self.fwhm / 0.3, 9)) + 1)
        offsets = np.array(np.meshgrid(axis, axis)).reshape(2, -1).T
        places = self.centre + offsets[np.hypot(*offsets.T) <= 1.01 * reach]
        sums, views = np.zeros((2, len(places), len(self.field.precision))), self.field.views
        filter_window(views.optics, self.pixels, explanation.left, views.fwhm, places, sums)
        sums[1] += 0.03 * sums[1].max(axis=0) + 1e-30
        stars = explanation.xy[~explanation.is_galaxy]
        distances = np.linalg.norm(places[:, None] - stars, axis=2)
        gains = np.sum(np.maximum(sums[0], 0) ** 2 / sums[1], axis=1) / left_by_neighbours(
            distances, self.fwhm
        )
        best = np.argmax(gains)
        return np.r_[
            np.maximum(sums[0, best], 0) / sums[1, best], places[best], np.zeros(4)
        ], float(gains[best])

    def adopt(self, explanation: Explanation) -> Array:
        """Put an explanation in the place of the window's sources, and give its rows."""
        field, rows, values = self.field, explanation.rows.copy(), explanation.values
        field.views.add(self._old, 1.0)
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


def left_by_neighbours(distances: Array, fwhm: float) -> Array:
    """Estimate the share of a new star's power that stars at these distances cannot mimic."""
    q = np.minimum(distances / (0.49 * fwhm), 30) ** 2 / 2
    return np.maximum(np.prod(1 - np.exp(-q) * (1 + q), axis=1), 0.4)
