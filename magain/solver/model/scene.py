"""The model ``f = h + sum_k a_k r(x - c_k)``, and the paper's objective for it."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Self

import numpy as np

from magain.solver.model.components import Analytic
from magain.solver.model.exposure import Exposure
from magain.solver.model.penalty import Penalty
from magain.solver.model.sources import Sources
from magain.solver.numerics.grid import Grid
from magain.solver.numerics.meter import Meter
from magain.solver.problem import Array, Frame, Priors, Settings

CROWDED = 0.07  # see `Scene.crowding`
_SPARSE, _FEW_SOURCES = 0.02, 16
_LARGE_GRID, _MANY_SOURCES = 60_000, 150
LONGEST_MOVE = 0.25  # of a source in one step, in FWHM
_POSITION_PRIOR = 0.5  # in FWHM; it keeps a faint given source from roaming the noise
_OFFSET_PRIOR = 3.0  # in FWHM
_HELD = 1e-5  # the width of a prior that holds a value, in pixels or in a pixel's noise
_RIGID = 1e15  # lambda, for a background that is not free


def _sky_plane(frame: Frame, noise: float, tilted: bool) -> Array:
    """Find the plane that levels opposite edges, which the periodic background has to join.

    The penalty is blind to a plane, but not to the step that it would leave in the padding.
    """
    data = np.where(np.isfinite(frame.variance), frame.data, np.nan)
    slopes = np.zeros(2)
    for axis, image in enumerate((data.T, data) if tilted else ()):
        rows = np.flatnonzero(np.isfinite(image).mean(axis=1) > 0.2)
        width = min(3, len(rows) // 4)
        rises = image[rows[len(rows) - width :]] - image[rows[:width]]
        rises = rises[np.isfinite(rises)]
        if len(rises) > 20 and abs(np.median(rises)) > noise:
            slopes[axis] = np.median(rises) / (rows[-1] - rows[width - 1])
    y, x = np.ogrid[: data.shape[0], : data.shape[1]]
    return np.r_[np.nanmedian(data - slopes[0] * x - slopes[1] * y), slopes]


class Scene:
    """Everything that the fit changes: background, sources, lambda, and each frame's state."""

    def __init__(self, frames: Sequence[Frame], settings: Settings) -> None:
        self.settings = settings
        self.grid = Grid(frames, settings)
        valid = np.isfinite(frames[0].variance)
        self.unit = float(np.sqrt(np.median(frames[0].variance[valid])))
        #: A plane kept out of ``h``: its level at the origin, and its slopes in x and y.
        self.plane = _sky_plane(frames[0], self.unit, tilted=settings.is_adaptive)
        self.exposures = [
            Exposure(frame, settings, self.grid, self.plane, self.unit, n)
            for n, frame in enumerate(frames)
        ]
        self.sources = self.new_sources(np.empty((0, 2)))
        #: The spectrum of ``h``.
        self.background = np.zeros(self.grid.frequency.shape, complex)
        self.components: list[Analytic] = []
        self.background_is_free = settings.background_is_free
        #: The image at which the user holds the background, and its spectrum.
        self.held_background = None if isinstance(settings.background, str) else settings.background
        self._held: Array | float = 0.0
        if self.held_background is not None:
            self._held = self.grid.from_fine((self.held_background - self.plane[0]) / self.unit)
        #: Where ``h`` sinks below this image, the square of its depth costs `floor_weight`.
        self.floor: Array | None = None
        self.floor_weight = 0.0
        #: That of the anchored sources from their given positions, and its prior's precision.
        self.offset, self.offset_precision = np.zeros(2), (_OFFSET_PRIOR * self.grid.fwhm) ** -2
        #: Lambda at each node, and what it penalises.
        self.smoothing = np.full(self.grid.shape, 1.0 if self.background_is_free else _RIGID)
        self.penalty = Penalty(self.grid)
        #: Lambda per fine pixel and in the data's unit, over lambda as it is held here.
        self.smoothing_unit = (self.grid.sampling / self.grid.oversampling / self.unit) ** 2
        #: Near 1 at the nodes where light was judged to be extended.
        self.galaxies = np.zeros(self.grid.shape)
        #: Where the sources were that it replaced.
        self.dissolved = np.empty((0, 2))
        #: Those of them that went early, when a knot of stars could still pass for a galaxy.
        self.knots = np.empty((0, 2))
        #: Whether steps fit the PSF's shape.
        self.refine_psf = False
        self.meter = Meter(None)
        valid = self.grid.blur(self.on_nodes(lambda each: each.valid * 1.0), 0.5 * self.grid.fwhm)
        #: The share of the pixels around each node that are not masked.
        self.coverage = valid / valid.max()

    def new_sources(self, xy: Array, fluxes: Array | float = 0.0, given: bool = False) -> Sources:
        """Make sources for this scene; ``fluxes`` has a column for each frame, or one for all."""
        count, frames = len(xy), len(self.exposures)
        return Sources(
            xy=np.array(xy, float),
            fluxes=np.zeros((count, frames)) + fluxes,
            present=np.ones((count, frames), bool),
            variable=np.full(count, self.settings.variable and frames > 1 and not given),
            given=np.full(count, given),
            start=np.array(xy, float),
            tether=np.full((count, 2), given / (_POSITION_PRIOR * self.grid.fwhm) ** 2),
            anchored=np.zeros(count, bool),
            known_flux=np.zeros(count),
            flux_precision=np.zeros(count),
            ambiguous=np.zeros(count, bool),
            reach=np.full(count, LONGEST_MOVE * self.grid.fwhm),
            move=np.zeros((count, 2)),
        )

    def apply(self, priors: Priors) -> None:
        """Tie the sources, which are the given ones, to what the user knows of them."""
        sources, known = self.sources, np.isfinite(priors.position_sigma)
        sources.tether[known] = np.maximum(priors.position_sigma[known], _HELD) ** -2.0
        sources.anchored = (known[:, 0] | known[:, 1]) & priors.fit_offset
        known = np.isfinite(priors.flux_sigma)
        sources.known_flux[known] = priors.flux[known] / self.unit
        sources.flux_precision[known] = (
            np.maximum(priors.flux_sigma[known] / self.unit, _HELD) ** -2
        )
        sources.fluxes = sources.known_flux[:, None] * sources.present

    def copy(self) -> Self:
        """Make a scene on which to try something."""
        other = copy.copy(self)
        other.sources = copy.deepcopy(self.sources)
        other.exposures = [copy.copy(exposure) for exposure in self.exposures]
        return other

    def subset(self, frames: list[int]) -> Self:
        """Make a scene of just some of the frames, on which to try something."""
        other = copy.copy(self)
        other.sources = sources = copy.deepcopy(self.sources)
        other.exposures = [copy.copy(self.exposures[index]) for index in frames]
        for index, exposure in enumerate(other.exposures):
            exposure.index = index
        sources.fluxes, sources.present = sources.fluxes[:, frames], sources.present[:, frames]
        return other

    def level_plane(self) -> None:
        """Tilt the plane anew, now that components hold the light that made it lean."""
        first = self.exposures[0]
        rest = (first.points + first.blur(self.light - self.background)) * self.unit
        frame = replace(first.frame, data=first.frame.data - rest)
        self.plane = np.r_[self.plane[0], _sky_plane(frame, self.unit, tilted=True)[1:]]
        for exposure in self.exposures:
            exposure.subtract(self.plane)

    def free_profiles(self, free: bool) -> None:
        """Free or hold the components that the search added. Held, they cost a step nothing."""
        self.components = [
            each if each.given else each.changed(each.values, each.component.free & free)
            for each in self.components
        ]

    def spectrum_of(self, sources: Sources) -> Array:
        """Give the spectrum of some sources' mean light, as the background would hold it."""
        along_x, along_y = (
            np.exp(-2j * np.pi * np.outer(k, at + 0.5 - 0.5 / self.grid.sampling))
            for k, at in zip((self.grid.kx, self.grid.ky), sources.xy.T, strict=True)
        )
        return (along_y * sources.flux) @ along_x.T * self.grid.resolution * self.grid.sampling**2

    def reset_psf(self) -> None:
        """Go back to each frame's PSF as given, and hold it."""
        self.refine_psf = False
        for exposure in self.exposures:
            exposure.reset_psf()
        self.draw_points()
        self.draw_background()

    def draw_points(self) -> None:
        """Draw the sources on each frame. ``s * r = t``, so they are stamps of the whole PSF."""
        for exposure in self.exposures:
            xy = exposure.to_pixels(self.sources.xy)
            exposure.points = exposure.psf.render(xy, self.sources.fluxes[:, exposure.index])

    def draw_background(self) -> None:
        """Draw ``s * h`` on each frame."""
        light = self.light
        for exposure in self.exposures:
            exposure.draw_background(light)

    @property
    def light(self) -> Array:
        """The spectrum of all the background: ``h``, the components and any held image."""
        return sum((each.spectrum for each in self.components), self.background + self._held)

    @property
    def free_modes(self) -> Array:
        """Which waves of ``h`` are fitted."""
        level = (self.grid.frequency == 0) & (self.held_background is None)
        return level | self.background_is_free

    def depth(self) -> Array:
        """Give how far each node lies below the floor."""
        assert self.floor is not None
        return np.maximum(self.floor - self.grid.image(self.background), 0)

    def on_nodes(self, image_of: Callable[[Exposure], Array]) -> Array:
        """Add up an image of each frame on the grid."""
        total = np.zeros(self.grid.shape)
        for exposure in self.exposures:
            total += exposure.blur.locate(image_of(exposure))
        return total

    def roughness(self) -> Array:
        """Compute ``(h - r * h)**2``, or what another penalty puts in its place."""
        return np.sum(self.penalty(self.background) ** 2, axis=0)

    @property
    def crowding(self) -> float:
        """The number of sources in a square one FWHM a side."""
        return float(len(self.sources) * self.grid.fwhm**2 / np.prod(self.grid.frame_shape))

    @property
    def is_sparse(self) -> bool:
        """Whether sources are so rare that a few side by side are no accident."""
        return self.crowding < _SPARSE or len(self.sources) <= _FEW_SOURCES

    @property
    def is_large_field(self) -> bool:
        """Whether it is too large to be refitted for the sake of one object."""
        return self.grid.size > _LARGE_GRID and len(self.sources) > _MANY_SOURCES

    @property
    def widening(self) -> float:
        """The most by which a frame's PSF has been widened."""
        return float(max(np.mean(each.stretch[:2]) for each in self.exposures))

    @property
    def anchored(self) -> Array:
        """Which sources move with the offset."""
        return self.sources.anchored

    @property
    def strayed(self) -> Array:
        """How far each source is from where its prior puts it."""
        return self.sources.xy - self.sources.start - self.anchored[:, None] * self.offset

    def prior_cost(self) -> float:
        """Compute what the priors on the frames and on the sources add to the objective."""
        sources = self.sources
        cost = np.sum([(each.parameters / each.prior_widths) ** 2 for each in self.exposures])
        cost += np.sum(sources.tether * self.strayed**2)
        cost += sources.flux_precision @ (sources.flux - sources.known_flux) ** 2
        if self.floor is not None:
            cost += self.floor_weight * np.sum(self.depth() ** 2)
        return float(cost + self.offset_precision * np.sum(self.offset**2))

    def objective(self) -> float:
        """Compute ``sum (s * f - d)**2 / sigma**2 + sum lambda (h - r * h)**2``."""
        chi2 = sum(np.sum(each.weight * each.residual**2) for each in self.exposures)
        return float(chi2 + np.sum(self.smoothing * self.roughness()))
