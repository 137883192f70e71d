"""A frame's PSF: the given one, reshaped by a few parameters and corrected freely."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from magain.solver.numerics.moffat import USUAL_BETA, moffat
from magain.solver.numerics.stamps import Stamps, windows
from magain.solver.problem import Array, Frame, Profile, ProfileGrid

# The parameters of its shape. A stretch is three numbers: in x, in y, and the shear. The wings'
# moves a Moffat profile's 1 / beta. The rest are the stretch's terms across the field.
STRETCH, WINGS, LINEAR, QUADRATIC = np.arange(3), np.array([3]), np.arange(4, 10), np.arange(10, 19)
SHAPE_SIZE = 19
#: The stretch that goes with each of `field_terms`.
STRETCH_TERMS = np.r_[STRETCH, LINEAR, QUADRATIC].reshape(6, 3)
LARGEST_SHAPE = 0.3
_WELL_SAMPLED = 2.2  # FWHM in pixels
_NODES = np.linspace(-1, 1, 5)


def field_terms(uv: Array) -> Array:
    """Evaluate, at places in the field, the six polynomials that each multiply a stretch."""
    u, v = uv
    return np.array([np.ones_like(u), u, v, u * u - 1 / 3, u * v, v * v - 1 / 3])


def _with_even_response(psf: Profile) -> Array:
    """Make a star's summed light, and its centroid's error, the same at every sub-pixel position.

    In one undersampled frame, stars' fluxes and positions can make up for a PSF that errs there.
    """
    step, samples = psf.oversampling, psf.samples
    offsets = (np.arange(len(samples)) - len(samples) // 2) / step
    phase = np.arange(len(samples)) % step
    of_phase = np.eye(step)[phase]

    def sums(image: Array) -> Array:
        return (of_phase.T @ image @ of_phase)[np.ix_(phase, phase)]

    samples = samples * samples.sum() / step**2 / sums(samples)
    # In a star narrower than this, the centroid really does lean towards the pixel's centre.
    for axis, along in enumerate((offsets[:, None], offsets) if psf.fwhm > 1.25 else ()):
        error = sums(samples * along) - np.sum(samples * along) / step**2
        slope = np.gradient(samples, 1 / step, axis=axis)
        samples = samples - error / sums(slope * along) * slope
    return samples


class PSF:
    """Draws sources on one frame. It never changes: a new shape makes a new one."""

    def __init__(
        self, frame: Frame, shape: Array, added: Array | None = None, given: Stamps | None = None
    ) -> None:
        self.frame, self.shape, self.added = frame, shape, added
        self._given = given or Stamps(frame.psf)
        self.radius = frame.psf.radius
        self.varies = frame.psf_grid is not None or bool(shape[LINEAR[0] :].any())
        self._axes = (frame.psf_grid.u, frame.psf_grid.v) if frame.psf_grid else (_NODES, _NODES)
        self._nodes: dict[tuple[int, int], Stamps] = {}

    def changed(self, shape: Array, added: Array | None) -> "PSF":
        """Make the PSF of this frame with another shape, and another free-form addition."""
        return PSF(self.frame, shape, added, self._given)

    @cached_property
    def centre(self) -> Stamps:
        """The PSF in the middle of the field."""
        return self._reshaped(self.frame.psf.samples, 0.0, 0.0)

    @property
    def profile(self) -> Profile:
        """The samples of `centre`."""
        return self.centre.profile

    @cached_property
    def grid(self) -> ProfileGrid | None:
        """The PSFs between which it is interpolated, if it varies."""
        if not self.varies:
            return None
        u, v = self._axes
        rows = [[self._node(i, j).profile.samples for j in range(len(u))] for i in range(len(v))]
        return ProfileGrid(np.array(rows), u, v)

    def _node(self, i: int, j: int) -> Stamps:
        if (i, j) not in self._nodes:
            given = self.frame.psf_grid
            samples = given.samples[i, j] if given else self.frame.psf.samples
            self._nodes[i, j] = self._reshaped(samples, self._axes[0][j], self._axes[1][i])
        return self._nodes[i, j]

    def _wings(self, change: float) -> Array:
        given = self.frame.psf
        beta = USUAL_BETA / max(1 + change / LARGEST_SHAPE, 1e-4)  # a Gaussian at the bound
        return moffat(given.fwhm, beta, given.radius, given.oversampling)

    @cached_property
    def _added_wings(self) -> Array:
        return self._wings(self.shape[WINGS[0]]) - self._wings(0.0)

    def _stretched(self, samples: Array, u: float, v: float) -> Array:
        x, y, shear = field_terms(np.array([u, v])) @ self.shape[STRETCH_TERMS]
        if not (x or y or shear):
            return samples
        step = self.frame.psf.oversampling
        shrink = np.linalg.inv([[1 + x, shear], [shear, 1 + y]])
        origin = shrink @ np.full(2, -self.radius)
        source = self._stamps_of(samples)
        return source.on_lattice(shrink / step, origin, len(samples)) * np.linalg.det(shrink)

    def _reshaped(self, given: Array, u: float, v: float) -> Stamps:
        samples = self._stretched(
            given + self._added_wings if self.shape[WINGS[0]] else given, u, v
        )
        if self.added is not None:
            samples = (samples + self.added) / (1 + self.added.sum() / samples.sum())
        if self.frame.psf_is_guess and self.frame.psf.fwhm < _WELL_SAMPLED:
            samples = _with_even_response(Profile(samples, self.frame.psf.oversampling))
        return self._stamps_of(samples)

    def _stamps_of(self, samples: Array) -> Stamps:
        given = self._given.profile
        return (
            self._given
            if samples is given.samples
            else Stamps(Profile(samples, given.oversampling))
        )

    def wings_slope(self) -> Stamps:
        """Give the derivative by the parameter of the wings."""
        now = self.shape[WINGS[0]]
        slope = self._stretched((self._wings(now + 1e-3) - self._wings(now)) / 1e-3, 0.0, 0.0)
        return self._stamps_of(slope)

    def node_weights(self, uv: Array) -> tuple[Array, Array]:
        """Give each place's share of each column of nodes, and of each row."""
        across, up = (
            np.array([np.interp(place, axis, unit) for unit in np.eye(len(axis))])
            for place, axis in zip(uv, self._axes, strict=True)
        )
        return across, up

    def _shares(self, xy: Array) -> Iterator[tuple[Stamps, Array, Array]]:
        across, up = self.node_weights(self.frame.place_in_field(xy))
        for i, j in np.ndindex(len(up), len(across)):
            share = up[i] * across[j]
            if share.any():
                yield self._node(i, j), np.flatnonzero(share), share[share != 0]

    def render(self, xy: Array, flux: Array) -> Array:
        """Draw sources on the frame."""
        image = np.zeros(self.frame.data.shape)
        if not self.varies:
            return self.centre.draw(xy, flux, image)
        for node, near, share in self._shares(xy):
            node.draw(xy[near], flux[near] * share, image)
        return image

    def columns(self, xy: Array, radius: int, corners: Array | None = None) -> tuple[Array, Array]:
        """Give each source's window, by its first pixel, and `Stamps.columns` there."""
        around, sides = windows(xy, radius, self.frame.data.shape)
        corners = around if corners is None else corners
        if not self.varies:
            return corners, self.centre.columns(xy, radius, corners, sides)
        columns = np.zeros((len(xy), 3, *sides), np.float32)
        for node, near, share in self._shares(xy):
            part = node.columns(xy[near], radius, corners[near], sides)
            columns[near] += share[:, None, None, None].astype(np.float32) * part
        return corners, columns
