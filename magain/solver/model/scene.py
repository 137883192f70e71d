"""The model ``f = h + sum_k a_k r(x - c_k)``, and the paper's objective for it."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from magain.solver.model import priors
from magain.solver.model.blur import Blur
from magain.solver.model.components import Analytic
from magain.solver.model.drawing import draw_sources, windows_of
from magain.solver.model.exposures import Exposures
from magain.solver.model.noise import Noise
from magain.solver.model.penalty import Penalty
from magain.solver.model.psf import RADII
from magain.solver.model.sources import Sources
from magain.solver.numerics.grid import Grid
from magain.solver.numerics.meter import Meter
from magain.solver.problem import Array, Frame, Priors, Settings

_FAINTEST = 0.015  # of the noise of all frames together: a source is drawn down to this
_LEAST_RADIUS = 2.0  # in FWHM
_SHAPE_SIGNAL = 1.0  # below this, a star's own stretch is lost in the noise
_HELD = 1e-5  # the width of a prior that holds a value, in pixels or in a pixel's noise
_RIGID = 1e15  # lambda, for a background that is not free


@dataclass
class Band:
    """What belongs to the frames of one filter."""

    frames: Array
    #: Lambda at each node, and what it penalises.
    smoothing: Array
    penalty: Penalty


class Scene:
    """Everything that the fit changes: background, sources, lambda, and each frame's state."""

    def __init__(self, frames: Sequence[Frame], settings: Settings, is_sharp: bool = False) -> None:
        """Set up an empty scene. One that ``is_sharp`` has a node for each pixel at least."""
        self.settings = settings
        self.grid = grid = Grid(frames, settings, float(is_sharp or not settings.chooses_prior))
        self.exposures = exposures = Exposures(frames, settings)
        self.noise, self.blur = Noise(exposures, settings), Blur(grid, exposures)
        #: That of each band, and that of the first, in which the user's priors and models are.
        self.units: list[float] = exposures.units.ravel()[exposures.leads].tolist()
        self.unit = self.units[0]
        first = 1.0 if settings.background_is_free else _RIGID
        self.bands = [
            Band(np.flatnonzero(exposures.band == band), np.full(grid.shape, first), Penalty(grid))
            for band in range(len(exposures.leads))
        ]
        self.sources = self.new_sources(np.empty((0, 2)))
        #: The spectrum of each band's ``h``.
        self.background = np.zeros((len(self.bands), *grid.frequency.shape), complex)
        self.components: list[Analytic] = []
        #: The image at which the user holds the background, and its spectrum.
        self.held_background = None if isinstance(settings.background, str) else settings.background
        self._held: Array | float = 0.0
        if self.held_background is not None:
            self._held = grid.from_fine((self.held_background - exposures.planes[0, 0]) / self.unit)
        #: Where ``h`` sinks below these images, the square of its depth costs `floor_weight`.
        self.floor: Array | None = None
        self.floor_weight = 0.0
        #: That of the anchored sources from their given positions.
        self.offset = np.zeros(2)
        #: Lambda per fine pixel and in the data's unit, over lambda as it is held here.
        self.smoothing_unit = (grid.sampling / grid.oversampling / self.unit) ** 2
        #: Whether the points that the search finds have a flux of their own in each frame.
        self.found_are_variable = settings.variable and len(exposures) > len(self.bands)
        #: Whether their fluxes may be negative, as noise has it in a band that does not show them.
        self.found_may_sink = False
        #: Whether given sources within a blend stay put, since the PSF may still be the blend's.
        self.is_pinned = False
        #: How far a frame may move from its given registration, in FWHM.
        self.longest_shift = np.inf
        #: Whether sources are added, changed and dropped.
        self.is_searched = False
        #: Whether what the linear model leaves in doubt is settled by trials.
        self.has_trials = True
        #: In FWHM: lambda stays so high that ``h`` follows no shorter wave.
        self.shortest_wave = 0.0
        #: The places of the trials with no source, of the edits, and of the dropped sources.
        self.tried_in_vain, self.edited, self.dropped = np.empty((3, 0, 2))
        #: The places of stars so dense that what is left between them is likely more stars.
        self.crowd = np.empty((0, 2))
        #: Whether those are most of the stars that show the PSF.
        self.is_crowded = False
        #: Whether galaxies were given up for ridges. Trials know no ridges, and would undo that.
        self.has_arcs = False
        #: Each band's lambda as it was before galaxies and faint points took their light.
        self.early_smoothing = [band.smoothing for band in self.bands]
        #: Until the background has taken the extended light, the PSFs' wings may not grow.
        self.has_wings = False
        #: While set, the PSFs are held and taken as nearly right, and all sources are points.
        self.trusts_psf = False
        self.meter = Meter(None)
        self.weight, self.fair_weight = self.noise.weights()
        self.place_windows()

    def new_sources(self, xy: Array, fluxes: Array | float = 0.0, given: bool = False) -> Sources:
        """Make point sources; ``fluxes`` has a column for each frame, or one for all."""
        count, frames = len(xy), len(self.exposures)
        return Sources(
            xy=np.array(xy, float),
            fluxes=np.zeros((count, frames)) + fluxes,
            present=np.ones((count, frames), bool),
            is_galaxy=np.zeros(count, bool),
            shape=np.zeros((count, 4)),
            variable=np.zeros(count, bool),
            given=np.full(count, given),
            start=np.array(xy, float),
            tether=np.full((count, 2), given / (priors.GIVEN_POSITION * self.grid.fwhm) ** 2),
            anchored=np.zeros(count, bool),
            known_flux=np.zeros(count),
            flux_precision=np.zeros(count),
            misfit=np.zeros(count),
            dispute=np.zeros((count, len(self.bands))),
            close_calls=np.zeros(count, np.int64),
            retry_weight=np.zeros(count),
            reach=np.ones(count),
            move=np.zeros((count, 2)),
        )

    def apply(self, known: Priors) -> None:
        """Tie the sources, which are the given ones, to what the user knows of them."""
        sources, has = self.sources, np.isfinite(known.position_sigma)
        sources.tether[has] = np.maximum(known.position_sigma[has], _HELD) ** -2.0
        sources.anchored = (has[:, 0] | has[:, 1]) & known.fit_offset
        has = np.isfinite(known.flux_sigma)
        sources.known_flux[has] = known.flux[has] / self.unit
        sources.flux_precision[has] = np.maximum(known.flux_sigma[has] / self.unit, _HELD) ** -2
        sources.fluxes = sources.known_flux[:, None] * sources.present * self.has_flux_prior

    def rescale_stars(self, factors: Array, fluxes: Array | None = None) -> Array:
        """Multiply the stars' fluxes, in place, by each frame's factor or by its band's mean."""
        sources, in_band = self.sources, self.exposures.band[:, None] == self.exposures.band
        factors = np.where(
            sources.variable[:, None], factors, factors @ in_band / in_band.sum(axis=0)
        )
        fluxes = sources.fluxes if fluxes is None else fluxes
        fluxes *= np.where(sources.is_galaxy[:, None] | self.has_flux_prior, 1, factors)
        return fluxes

    def whole_fluxes(self) -> Array:
        """Give the sources' fluxes, with what their private errors add."""
        sources, band = self.sources, self.exposures.band
        own = self.noise.own_light(sources, self.weight)[0]
        shares = (band[:, None] == band) * self.sky_precision[:, None]
        own = np.where(sources.variable[:, None], own, own @ shares / shares.sum(axis=0))
        return sources.fluxes + own * sources.present * ~self.has_flux_prior

    def extents(self, sources: Sources) -> tuple[Array, Array]:
        """Give the brightness, for a unit flux, and the radius to which sources are drawn."""
        psfs = self.exposures.psfs
        faintest = _FAINTEST * np.sqrt(self.noise.sky / len(psfs.fwhm) * len(self.bands))
        floors = faintest / (np.abs(sources.fluxes) * psfs.optics.amplitudes[:, 1] + 1e-30)
        beyond = np.sum(psfs.brightest[:, :-1] > floors[..., None], axis=2)
        return floors, np.maximum(
            RADII[beyond] * ~sources.is_galaxy[:, None], _LEAST_RADIUS
        ) * psfs.fwhm + 1

    def place_windows(self) -> None:
        """Choose the pixels that each source is drawn on. They stay while the sources move."""
        optics, sources = self.exposures.psfs.optics, self.sources
        self.floors, radii = self.extents(sources)
        self._galaxy_optics = copy.deepcopy(optics) if sources.is_galaxy.any() else optics
        self.windows = windows_of(
            optics, sources.xy, sources.shape, sources.is_galaxy, radii, self.floors
        )

    def draw_sources(self) -> None:
        """Draw the points and the galaxies on each frame.

        Like ``h``, galaxies have no say in the PSF, and follow it only from one round to the next.
        """
        exposures, sources, now = self.exposures, self.sources, self.exposures.psfs.optics
        exposures.points, exposures.galaxies = np.zeros((2, *exposures.shape))
        then = self._galaxy_optics
        amplitudes = then.amplitudes * (now.amplitudes / then.amplitudes)[:, 1:]
        then = then._replace(registration=now.registration, amplitudes=amplitudes)
        for optics, chosen in (now, ~sources.is_galaxy), (then, sources.is_galaxy):
            draw_sources(
                optics, sources.xy, sources.shape, sources.is_galaxy,
                sources.fluxes * chosen[:, None], self.floors, self.windows,
                exposures.points, exposures.galaxies,
            )  # fmt: skip

    def draw_background(self) -> None:
        """Draw ``s * h`` on each frame."""
        self.blur.follow_registration()
        self.exposures.extended = self.blur(self.light) + self.exposures.sky()

    def weigh(self) -> None:
        """Draw the sources anew, and weigh the pixels by the noise that goes with them."""
        self.sources.shape[~self.has_shape] = 0
        self.place_windows()
        self.draw_sources()
        self.noise.follow(self.sources)
        self.weight, self.fair_weight = self.noise.weights()

    @property
    def light(self) -> Array:
        """The spectra of ``h``, the user's components and any held image."""
        return sum((each.spectrum for each in self.components), self.background + self._held)

    @property
    def free_modes(self) -> Array:
        """Which waves of ``h`` are fitted."""
        level = (self.grid.frequency == 0) & (self.held_background is None)
        return level | self.settings.background_is_free

    def depth(self) -> Array:
        """Give how far each node lies below the floor."""
        assert self.floor is not None
        return np.maximum(self.floor - self.grid.image(self.background), 0)

    def on_nodes(self, images: Array, frames: Array) -> Array:
        """Add up some frames of a stack on the grid."""
        return self.blur.spread(images[frames], frames).sum(axis=0, dtype=float)

    def roughness(self, band: int) -> Array:
        """Compute ``(h - r * h)**2``, or what another penalty puts in its place."""
        return np.sum(self.bands[band].penalty(self.background[band]) ** 2, axis=0)

    def objective(self) -> float:
        """Compute ``sum (s * f - d)**2 / sigma**2 + sum lambda (h - r * h)**2``."""
        cost = np.sum(self.weight * self.exposures.residual**2)
        cost += sum(np.sum(each.smoothing * self.roughness(n)) for n, each in enumerate(self.bands))
        if self.floor is not None:
            cost += self.floor_weight * np.sum(self.depth() ** 2)
        return float(cost)

    def prior_cost(self) -> float:
        """Compute what the priors on the frames and on the sources add to the objective."""
        exposures, sources = self.exposures, self.sources
        free = exposures.widths > 0
        cost = np.sum((exposures.parameters[free] / exposures.widths[free]) ** 2)
        mean, precision = self.shape_priors()
        cost += np.sum(precision * (sources.shape - mean) ** 2) + np.sum(
            sources.tether * self.strayed**2
        )
        cost += sources.flux_precision @ self.excess_flux**2
        return float(cost + np.sum((self.offset / (priors.OFFSET * self.grid.fwhm)) ** 2))

    def shape_priors(self) -> tuple[Array, Array]:
        """Give the mean and the precision of the prior on each source's shape."""
        width = np.sqrt(self.noise.width**2 + self.sources.misfit)
        return priors.of_shapes(self.sources.is_galaxy, width, self.grid.fwhm)

    @property
    def has_shape(self) -> Array:
        """Which sources are bright enough for their shape to be fitted."""
        width = np.sqrt(self.noise.width**2 + self.sources.misfit)
        return self.sources.is_galaxy | (width * self.signal() > _SHAPE_SIGNAL)

    @property
    def strayed(self) -> Array:
        """How far each source is from where its prior puts it."""
        return self.sources.xy - self.sources.start - self.sources.anchored[:, None] * self.offset

    @property
    def has_flux_prior(self) -> Array:
        """For each source and frame. A prior is on the flux in the first band."""
        return (self.sources.flux_precision > 0)[:, None] & (self.exposures.band == 0)

    @property
    def excess_flux(self) -> Array:
        """By how much each constant source is brighter than its prior."""
        sources, frames = self.sources, self.bands[0].frames
        excess = (sources.fluxes - sources.known_flux[:, None]) * sources.present
        return excess[:, frames].sum(axis=1) / np.maximum(sources.present[:, frames].sum(axis=1), 1)

    @property
    def sky_precision(self) -> Array:
        """The inverse variance of a lone star's flux in each frame, from the sky's noise alone."""
        psfs, noise = self.exposures.psfs, self.noise
        return psfs.whole_power * psfs.optics.amplitudes[:, 1] ** 2 / (noise.factor * noise.sky)

    def signal(self) -> Array:
        """Give each source's signal to noise by `sky_precision`."""
        return np.sqrt(self.sources.fluxes**2 @ self.sky_precision)
