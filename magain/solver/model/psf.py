"""The frames' PSFs, ``t = (t0 + delta) / N``, and the prior on the correction ``delta``.

Each level of ``delta`` is a lattice of B-splines. The finest covers the core, and each coarser one
a ring further out. A coefficient's prior is its level's size times the PSF's envelope there.
"""

from collections.abc import Sequence

import numpy as np
from scipy import linalg, ndimage

from magain.solver.model.drawing import Optics, field_terms, sample_psf
from magain.solver.model.galaxy import psf_gaussians
from magain.solver.model.parameters import CORRECTION, LEVELS, SCALE, STRETCH_TERMS, WINGS
from magain.solver.model.wings import BETAS, USUAL_SHARES, continued, core_moments, moffats
from magain.solver.numerics.lattice import KNOTS, SIDE
from magain.solver.numerics.splines import spline_table
from magain.solver.problem import Array, Frame, Profile, ProfileGrid

_SPACING, _LEVEL_RATIO = 0.4, 2.2  # the first in the FWHM of the detail
#: Knots closer than so many pixels cannot draw a sharp core without waves of one pixel, which
#: `PSFs.gauge` forbids, unless they are just half a pixel apart.
_ALIASED = 0.75
_HOLE = 2.4  # in its spacings: a coarse level leaves this much of the middle to the finer one
_TABLE_RADIUS = 7.0  # of a measured PSF, in FWHM
_GIVEN_RADIUS = 4.0  # in FWHM: beyond it, a given PSF keeps its share of the light
_MEASURED_RADIUS, _SHOWN = (2.0, 7.0), 10.0  # in FWHM; the signal to noise of the wings beyond it
#: An outline of each PSF is kept, with so many samples to a FWHM and from its centre to its edge.
PER_FWHM, OUTLINE = 6, 48
#: In FWHM: where the wings are tabulated.
RADII = np.geomspace(1.2, 300, 80)
#: From a peak to the pixels that are its flanks.
STEPS = np.array([[1, 0], [0, 1], [2, 0], [0, 2]])
_KNOT_Y, _KNOT_X = np.indices((SIDE, SIDE)) - SIDE // 2
_KNOT_RADII = np.hypot(_KNOT_X, _KNOT_Y)
_OUTLINE_RADII = np.hypot(*(np.indices((2 * OUTLINE + 1,) * 2) - OUTLINE)) / PER_FWHM
_RINGS = np.searchsorted(RADII, _OUTLINE_RADII).ravel()
_NO_STRETCH = np.zeros(4)


class PSFs:
    """The PSF of every frame. Each attribute has a row for each.

    Attributes
    ----------
    fwhm : ndarray
        In the frame's own pixels.
    spacings, envelope : ndarray
        Each level's spacing, and each knot's prior for a size of 1.
    light : ndarray
        What each knot adds to ``N``: its flux, if it lies within `normalization_radius`.
    gauge : ndarray
        Sums of the coefficients that are held at zero, since fluxes and positions do the same: the
        correction neither brightens the core nor moves it, and adds the same light wherever in a
        pixel a star lies.
    squared : ndarray
        The envelope's square, on the outline's samples.
    brightest, power : ndarray
        The highest value beyond each of `RADII`, and the sum of squares beyond it.
    """

    def __init__(self, frames: Sequence[Frame], shape: tuple[int, ...]) -> None:
        self._frames, count = frames, len(frames)
        self.is_guess = np.array([each.psf_is_guess for each in frames])
        self.are_measured = all(each.psf_is_measured for each in frames)
        self.fwhm = np.array([each.psf.fwhm for each in frames])
        self._radii = np.arange(int(1.5 * max(shape)) + 20.0)
        self._moments = [
            core_moments(each.psf.samples, 1 / each.psf.oversampling) for each in frames
        ]
        self._far = np.zeros((count, len(BETAS), len(self._radii)), np.float32)
        self._tables, self._layout = self._lay_out([self._tables_of(f) for f in range(count)])
        self._wings = np.zeros((count, len(WINGS)))
        self.spacings = np.array([self._spacings_of(f) for f in range(count)])
        self.normalization_radius = np.array(
            [
                min(_GIVEN_RADIUS * each.psf.fwhm, *each.psf.edge or [np.inf], each.psf.radius)
                for each in frames
            ]
        )
        self.envelope, self.light = np.zeros((2, count, len(CORRECTION)))
        self.gauge = np.zeros((count, 7, len(CORRECTION)), np.float32)
        self.squared = np.zeros((count, *_OUTLINE_RADII.shape), np.float32)
        self.brightest, self.power = np.zeros((2, count, len(RADII)))
        self.flanks = np.zeros((count, len(STEPS)))
        self.peak, self.whole_power = np.zeros((2, count))
        most = max(
            [2, *(len(axis) for f in frames if f.psf_grid for axis in (f.psf_grid.u, f.psf_grid.v))]
        )
        self.optics = Optics(
            self._tables,
            self._layout,
            np.zeros((count, 2, most)),
            np.zeros((count, 2, *shape), np.float32),
            self._far,
            np.zeros((count, 6, 3)),
            np.zeros((count, LEVELS, SIDE, SIDE)),
            np.zeros((count, LEVELS)),
            np.zeros((count, 5, 4)),
            np.zeros((count, 6, 3)),
            np.ones((count, 2)),
            np.zeros((count, 2, 3)),
            np.array([(*each.data.shape[::-1], each.patch_side) for each in frames]),
        )
        for f, frame in enumerate(frames):
            self._place(f, frame)
            if frame.psf_grid:
                self.optics.gaussians_stretch[f] = self._stretch_of_grid(f)
            self.outline(f)

    def _tables_of(self, f: int) -> tuple[Array, int]:
        """Give a frame's spline tables and their samples to a pixel, and fill its far wings."""
        frame = self._frames[f]
        if frame.psf_is_guess:
            fwhm = np.sqrt(np.linalg.eigvalsh(self._moments[f]))
            step = 2 if fwhm[0] > 3.5 else 4
            radius = int(_TABLE_RADIUS * frame.psf.fwhm + fwhm[1])
            samples, far = moffats(self._moments[f], radius, step, self._radii)
            blend = np.vstack([USUAL_SHARES, np.eye(len(BETAS))[1:] - np.eye(len(BETAS))[0]])
            self._far[f] = blend @ far
            return np.array([*map(spline_table, np.tensordot(blend, samples, 1))]), step
        psf, grid = frame.psf, frame.psf_grid
        # Splines through every other sample of a wide PSF are as good.
        skip = 2 if psf.fwhm > 4.5 and psf.oversampling == 4 else 1
        samples, self._far[f, 0] = continued(psf, self._radii)
        images = (
            [samples]
            if grid is None
            else grid.samples.reshape(-1, *samples.shape) + samples - psf.samples
        )
        return np.array(
            [spline_table(each[::skip, ::skip]) for each in images]
        ), psf.oversampling // skip

    def _lay_out(self, tables: list[tuple[Array, int]]) -> tuple[Array, Array]:
        starts = np.cumsum([0, *(each.size for each, _ in tables)])
        layout = [
            (
                start,
                each.shape[1],
                step,
                *(frame.psf_grid.samples.shape[1::-1] if frame.psf_grid else (1, 1)),
            )
            for start, (each, step), frame in zip(starts, tables, self._frames, strict=False)
        ]
        return np.concatenate([each.ravel() for each, _ in tables]), np.array(layout)

    def _spacings_of(self, f: int) -> Array:
        minor, major = np.sqrt(np.linalg.eigvalsh(self._moments[f]))
        detail = min(self._frames[f].psf_detail or np.inf, minor)
        finest = max(_SPACING * detail, 0.7 * major / KNOTS)
        return (finest if finest >= _ALIASED else 0.5) * _LEVEL_RATIO ** np.arange(LEVELS)

    def _place(self, f: int, frame: Frame) -> None:
        height, width = frame.data.shape
        places = frame.places
        if places is None:
            places = np.array(np.meshgrid(np.linspace(-1, 1, width), np.linspace(-1, 1, height)))
        self.optics.places[f, :, :height, :width] = places
        for nodes, axis in zip(
            self.optics.nodes[f],
            (frame.psf_grid.u, frame.psf_grid.v) if frame.psf_grid else (),
            strict=False,
        ):
            nodes[: len(axis)] = axis

    def _stretch_of_grid(self, f: int) -> Array:
        """Fit the stretch that makes the core at the field's middle as wide as elsewhere."""
        across, up = (np.linspace(each.min(), each.max(), 5) for each in self.optics.places[f])
        places, axes = [(u, v) for u in across for v in up], self.fwhm[f] / PER_FWHM * np.eye(2)
        middle, *widths = (
            linalg.sqrtm(core_moments(self.sample(f, axes, 2 * PER_FWHM, place), 1.0))
            for place in [(0.0, 0.0), *np.array(places, float)]
        )
        change = np.array(widths) @ np.linalg.inv(middle) - np.eye(2)
        parts = (change + change.mT)[:, [0, 1, 0], [0, 1, 1]] / 2
        return np.linalg.lstsq([field_terms(*each) for each in np.array(places, float)], parts)[0]

    def update(self, parameters: Array) -> None:
        """Draw with these of the frames' parameters from now on."""
        optics, correction = self.optics, parameters[:, CORRECTION[0] :]
        optics.stretch[:] = parameters[:, STRETCH_TERMS].reshape(-1, 6, 3)
        optics.lattices[:] = correction.reshape(optics.lattices.shape)
        optics.spacings[:] = self.spacings * optics.lattices.any(axis=(2, 3))
        optics.amplitudes[:] = np.exp(parameters[:, SCALE])
        optics.amplitudes[:, 0] /= self.norm(parameters)
        for f in np.flatnonzero(np.any(parameters[:, WINGS] != self._wings, axis=1)):
            start, side = self._layout[f, :2]
            tables = self._tables[start : start + len(BETAS) * side**2].reshape(len(BETAS), -1)
            change, self._wings[f] = parameters[f, WINGS] - self._wings[f], parameters[f, WINGS]
            tables[0] += change @ tables[1:]
            self._far[f, 0] += change @ self._far[f, 1:]

    def norm(self, parameters: Array) -> Array:
        """Give each frame's ``N``."""
        return np.maximum(1 + np.sum(self.light * parameters[:, CORRECTION[0] :], axis=1), 0.2)

    def set_normalization_radius(self, fluxes: Array, variance: Array) -> None:
        """Put that of each measured PSF where its stars, together, fade into this noise."""
        signal = np.sum(fluxes**2, axis=0)[:, None] * self.power / variance[:, None]
        radii = (
            np.clip(RADII[np.sum(signal[:, :-1] > _SHOWN**2, axis=1)], *_MEASURED_RADIUS)
            * self.fwhm
        )
        self.normalization_radius = np.where(self.is_guess, radii, self.normalization_radius)

    def restart(self, f: int, parameters: Array) -> None:
        """Make a measured PSF's stretch part of ``t0``, and clear the frame's ``parameters``."""
        x, y, shear = parameters[STRETCH_TERMS[:3]]
        stretch = np.array([[1 + x, shear], [shear, 1 + y]])
        self._moments[f] = stretch @ self._moments[f] @ stretch
        tables = [
            (self._tables[start:stop].reshape(-1, side, side), step)
            for (start, side, step), stop in zip(
                self._layout[:, :3], [*self._layout[1:, 0], None], strict=True
            )
        ]
        tables[f], self._wings[f] = self._tables_of(f), 0
        self._tables, self._layout = self._lay_out(tables)
        self.optics = self.optics._replace(tables=self._tables, layout=self._layout)
        self.spacings[f] = self._spacings_of(f)
        parameters[STRETCH_TERMS[:3]] = parameters[CORRECTION] = 0

    def sample(
        self,
        f: int,
        axes: Array,
        reach: int,
        place: Sequence[float] = (0.0, 0.0),
        centre: Array | float = 0.0,
    ) -> Array:
        """Evaluate ``t`` at ``centre + axes @ (column, row)``, for both from ``-reach`` on."""
        origin = centre - axes @ np.full(2, float(reach))
        (u, v), side = place, 2 * reach + 1
        image = sample_psf(self.optics, f, u, v, origin, np.array(axes), side, _NO_STRETCH)
        return image * (self.optics.amplitudes[f, 0] / self.optics.amplitudes[f, 1])

    def outline(self, f: int) -> None:
        """Bring up to date all that follows a PSF's rough shape."""
        stretch = self.optics.stretch[f].copy()
        self.optics.stretch[f] = 0  # galaxies are stretched as they are drawn
        spacing = self.fwhm[f] / PER_FWHM
        image = self.sample(f, spacing * np.eye(2), OUTLINE)
        self.optics.gaussians[f] = psf_gaussians(image, spacing, core_moments(image, spacing))
        if stretch.any():
            self.optics.stretch[f] = stretch
            image = self.sample(f, spacing * np.eye(2), OUTLINE)
        self.peak[f], self.whole_power[f] = image.max(), np.sum(image**2) * spacing**2
        # A PSF without wings must be able to grow them.
        least = 0.3 * self.peak[f] * (1 + (2 * _OUTLINE_RADII) ** 2) ** -2.5
        squared = ndimage.gaussian_filter(image**2, 0.2 * PER_FWHM, truncate=3)
        self.squared[f] = np.maximum(squared, least**2)
        far = np.abs(np.interp(RADII * self.fwhm[f], self._radii, self._far[f, 0]))
        far[RADII < OUTLINE / PER_FWHM] = 0
        brightest = np.zeros(len(RADII) + 1)
        np.maximum.at(brightest, _RINGS, np.abs(image).ravel())
        power = np.bincount(_RINGS, image.ravel() ** 2, len(RADII) + 1)[1:] * spacing**2
        power += far**2 * 2 * np.pi * (RADII * self.fwhm[f]) ** 2 * np.log(RADII[1] / RADII[0])
        self.brightest[f] = np.maximum.accumulate(np.maximum(brightest[1:], far)[::-1])[::-1]
        self.power[f] = np.cumsum(power[::-1])[::-1]
        top = np.array(np.unravel_index(image.argmax(), image.shape))[:, None]
        sides = (
            ndimage.map_coordinates(image, top + sign * STEPS.T / spacing, order=1)
            for sign in (1, -1)
        )
        self.flanks[f] = sum(sides) / 2 / self.peak[f]
        self._weigh_knots(f, image, spacing)

    def _weigh_knots(self, f: int, image: Array, spacing: float) -> None:
        steps = self.spacings[f, :, None, None]
        where = np.array([_KNOT_Y * steps, _KNOT_X * steps]).reshape(2, -1) / spacing + OUTLINE
        radius = (_KNOT_RADII * steps).ravel()
        hole = _HOLE * (np.arange(LEVELS) > 0)[:, None, None]
        used = ((hole <= _KNOT_RADII) & (_KNOT_RADII <= KNOTS + 0.3)).ravel()
        if side := self._frames[f].patch_side:
            used &= radius + 1.5 * np.repeat(steps, SIDE**2) < side / 2
        envelope = np.sqrt(ndimage.map_coordinates(self.squared[f], where, order=1, mode="nearest"))
        envelope *= np.minimum(OUTLINE * spacing / np.maximum(radius, 1e-9), 1) ** 3
        # A PSF's relative error grows outwards.
        self.envelope[f] = used * self.peak[f] * (envelope / self.peak[f]) ** 0.8
        areas = np.repeat(self.spacings[f] ** 2, SIDE**2)
        within = 0.5 + (self.normalization_radius[f] - radius) / np.sqrt(areas)
        self.light[f] = used * areas * np.clip(within, 0, 1)
        smooth = ndimage.gaussian_filter(image, 0.58 * self.spacings[f, 0] / spacing, truncate=3)
        for row, mode in zip(self.gauge[f, :3], (smooth, *np.gradient(smooth)), strict=True):
            row[:] = used * areas * ndimage.map_coordinates(mode, where, order=1)
            row /= np.sum(mode**2) * spacing**2
        # A sum over pixels sees the waves that are one pixel long as if they were flux.
        waves = np.sinc(steps) ** 4 * np.exp(
            2j * np.pi * np.array([_KNOT_X, _KNOT_Y])[:, None] * steps
        )
        self.gauge[f, 3:] = used * areas * np.r_[waves.real, waves.imag].reshape(4, -1)

    def profile(self, f: int, place: Sequence[float] = (0.0, 0.0)) -> Profile:
        """Sample a PSF as the solver's callers hold it."""
        given = self._frames[f].psf
        radius = self._layout[f, 1] // 2 // self._layout[f, 2]
        samples = self.sample(f, np.eye(2) / given.oversampling, radius * given.oversampling, place)
        return Profile(samples.astype(float), given.oversampling)

    def grid(self, f: int) -> ProfileGrid | None:
        """Sample it across the field, if it varies."""
        given = self._frames[f].psf_grid
        if not (given or self.optics.stretch[f, 1:].any()):
            return None
        u, v = (given.u, given.v) if given else (np.linspace(-1, 1, 5),) * 2
        return ProfileGrid(
            np.array([[self.profile(f, (x, y)).samples for x in u] for y in v]), u, v
        )
