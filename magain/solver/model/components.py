"""Analytic components of the background, drawn so that a cusp keeps its light.

Samples on the nodes would miss a cusp, or catch its very tip. So a smooth window splits the
profile: its outer part is sampled, and its core is integrated on rings that crowd to the centre.
"""

from functools import cache, cached_property
from typing import Self

import numpy as np
from scipy import fft, sparse
from scipy.special import ndtr

from magain.solver.numerics.grid import Grid
from magain.solver.numerics.splines import cubic_spline, draw_profile
from magain.solver.problem import Array, Component, Profile

_CORE, _CORE_END = 4.0, 8.0  # in nodes: where the window is half open, and where it is shut
_PATCH = np.arange(-2 * _CORE_END - 2, 2 * _CORE_END + 3) / 2  # the core's lattice, in nodes
_NUDGE = 1e-4  # of a parameter's scale, for a derivative


def _window(radius: Array) -> Array:
    return ndtr(_CORE - radius)


def _rings(radii: Array, areas: Array, count: int) -> tuple[Array, Array, Array]:
    """Give the x, y and area of points spread evenly along rings."""
    turns = np.exp(2j * np.pi * (np.arange(count) + 0.25) / count)
    points = np.outer(radii, turns).ravel()
    return points.real, points.imag, np.repeat(areas / count, count)


@cache
def _core_points() -> tuple[Array, Array, Array]:
    t, weights = np.polynomial.legendre.leggauss(28)
    radii = _CORE_END * ((t + 1) / 2) ** 2
    return _rings(radii, np.pi * radii * _CORE_END * (t + 1) * weights * _window(radii), 48)


@cache
def _onto_patch() -> sparse.csr_array:
    """Share out each of the core's points among those of a lattice, whose transform is cheap."""
    along_x, along_y = (cubic_spline(2 * (_PATCH[:, None] - each)) for each in _core_points()[:2])
    return sparse.csr_array((along_y[:, None] * along_x).reshape(len(_PATCH) ** 2, -1))


def _patch_waves(k: Array, node: float) -> Array:
    """Transform one axis of that lattice around a node, undoing the blur of the sharing."""
    return np.exp(-2j * np.pi * np.outer(k, node + _PATCH)) / np.sinc(k[:, None] / 2) ** 4


class Analytic:
    """A component with given values. It never changes: a step makes a new one."""

    def __init__(
        self, component: Component, grid: Grid, unit: float,
        values: Array | None = None, free: Array | None = None,
    ) -> None:  # fmt: skip
        self.component, self._grid, self._unit = component, grid, unit
        self.values = np.array(component.values if values is None else values, float)
        self.free = component.free if free is None else free

    def changed(self, values: Array, free: Array | None = None) -> Self:
        """Make the component with other values, and others of them free."""
        free = self.free if free is None else free
        other = type(self)(self.component, self._grid, self._unit, values, free)
        if values is self.values and "spectrum" in vars(self):
            other.spectrum = self.spectrum
        return other

    def with_only_amplitudes_free(self) -> Self:
        """Make the component whose fit is linear."""
        free = self.free.copy()
        free[self.free] = self.is_amplitude
        return self.changed(self.values, free)

    def shifted(self, step: Array) -> Self:
        """Take a step of the free parameters, within their bounds."""
        values = self.values.copy()
        values[self.free] += step
        return self.changed(np.clip(values, self.component.lower, self.component.upper))

    @property
    def centre(self) -> Array:
        """Where its cusp is."""
        return np.asarray(self.component.centre(self.values), float)

    @property
    def room(self) -> Array:
        """``(2, free)``: the steps that lead to the lower and to the upper bounds."""
        return (np.array([self.component.lower, self.component.upper]) - self.values)[:, self.free]

    def _brightness(self, x: Array, y: Array) -> Array:
        x, y = np.broadcast_arrays(x, y)
        with np.errstate(all="ignore"):
            values = self.component.brightness(x, y, self.values)
        return np.where(np.isfinite(values), values, 0.0)

    def _parts(self, x: Array, y: Array, sampling: float) -> tuple[Array, Array]:
        """Sample the outer part on a lattice, and give the core's points in the same unit."""
        (x0, y0), (dx, dy, areas) = self.centre, _core_points()
        outer = self._brightness(x, y[:, None])
        columns, rows = (
            np.flatnonzero(np.abs(each) * sampling < _CORE_END) for each in (x - x0, y - y0)
        )
        radius = sampling * np.hypot(x[columns] - x0, y[rows, None] - y0)
        outer[np.ix_(rows, columns)] *= (1 - _window(radius)) * (radius > 0.25)
        return outer, areas * self._brightness(x0 + dx / sampling, y0 + dy / sampling)

    @cached_property
    def spectrum(self) -> Array:
        """That of its image on the grid, at the resolution ``r`` and in the solver's unit."""
        grid = self._grid
        outer, core = self._parts(*grid.coordinates, grid.sampling)
        spectrum = grid.spectrum(outer)
        x, y = grid.coordinates
        if x.min() < self.centre[0] < x.max() and y.min() < self.centre[1] < y.max():
            column, row = (self.centre + 0.5) * grid.sampling - 0.5
            along_x = _patch_waves(grid.kx / grid.sampling, column)
            along_y = _patch_waves(grid.ky / grid.sampling, row)
            spectrum += along_y @ (_onto_patch() @ core).reshape(len(_PATCH), -1) @ along_x.T
        return spectrum * (grid.resolution / self._unit)

    @cached_property
    def _nudges(self) -> Array:
        """A small step of each free parameter, a row for each, within its bounds."""
        nudges = _NUDGE * self.component.scales[self.free]
        return np.diag(np.where(nudges < self.room[1], nudges, -nudges))

    @cached_property
    def slopes(self) -> Array:
        """The derivatives of `spectrum` by the free parameters."""
        slopes = [(self.shifted(at).spectrum - self.spectrum) / at.sum() for at in self._nudges]
        return np.array(slopes, np.complex64).reshape(-1, *self.spectrum.shape)

    @cached_property
    def is_amplitude(self) -> Array:
        """For each free parameter, whether the brightness is in proportion to it."""
        x, y = (at + np.linspace(-3.1, 4.3, 9) for at in self.centre)
        found = []
        for index in np.flatnonzero(self.free):
            chosen = np.arange(len(self.values)) == index
            one, three = (
                self.changed(np.where(chosen, value, self.values))._brightness(x, y[:, None])
                for value in (1.0, 3.0)
            )
            found.append(one.any() and np.allclose(three, 3 * one, atol=0))
        return np.array(found, bool)

    @property
    def longest_steps(self) -> Array:
        """How far each free parameter may go in one step."""
        return np.where(self.is_amplitude, np.inf, 1.5 * self.component.scales[self.free])

    def fine_image(self) -> Array:
        """Draw it on the fine grid, at the resolution ``r``, in the data's unit per data pixel."""
        resolution, fine = self._grid.result_profile, self._grid.oversampling
        margin = resolution.radius
        y, x = (
            (np.arange(-margin, fine * side + margin) + 0.5) / fine - 0.5
            for side in self._grid.frame_shape
        )
        outer, core = self._parts(x, y, fine)
        xy = np.column_stack(_core_points()[:2]) + fine * (self.centre + 0.5) - 0.5
        return draw_profile(resolution, xy, core, _blurred(outer, resolution))

    @cached_property
    def fine_slopes(self) -> Array:
        """The derivatives of `fine_image` by the free parameters."""
        image = self.fine_image()
        return np.array([(self.shifted(at).fine_image() - image) / at.sum() for at in self._nudges])

    def total_flux(self) -> tuple[float, Array]:
        """Integrate it over the whole plane; also give the slopes by the free parameters."""
        flux = self._integral()
        slopes = [(self.shifted(at)._integral() - flux) / at.sum() for at in self._nudges]
        return flux, np.array(slopes)

    def _integral(self) -> float:
        radii, spacing = np.linspace(-9, 14, 300, retstep=True)
        x, y, areas = _rings(np.exp(radii), 2 * np.pi * np.exp(2 * radii) * spacing, 180)
        light = areas * self._brightness(self.centre[0] + x, self.centre[1] + y)
        has_limit = abs(light[-len(light) // 20 :].sum()) <= 1e-3 * abs(light.sum())
        return float(light.sum()) if has_limit else np.nan


def _blurred(image: Array, profile: Profile) -> Array:
    """Convolve, and cut off the margin that the profile's radius spoils."""
    samples = profile.samples[:: profile.oversampling, :: profile.oversampling]
    shape = [fft.next_fast_len(side, real=True) for side in image.shape]
    whole = fft.irfft2(fft.rfft2(image, shape) * fft.rfft2(samples / samples.sum(), shape), shape)
    return whole[len(samples) - 1 : image.shape[0], len(samples) - 1 : image.shape[1]].copy()
