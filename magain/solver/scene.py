"""The model ``f = h + sum_k a_k r(x - c_k)``, and the paper's objective for it."""

import copy
from collections.abc import Sequence
from typing import Self

import numpy as np

from .exposure import Exposure
from .grid import Grid
from .problem import Array, Frame, Settings
from .sources import Sources


class Scene:
    """Everything that the fit changes: background, sources, lambda, and each frame's state."""

    def __init__(self, frames: Sequence[Frame], settings: Settings) -> None:
        self.settings = settings
        self.grid = Grid(frames, settings)
        valid = np.isfinite(frames[0].variance)
        self.zero = float(np.median(frames[0].data[valid]))
        self.unit = float(np.sqrt(np.median(frames[0].variance[valid])))
        self.exposures = [Exposure(frame, self.grid, self.zero, self.unit) for frame in frames]
        self.sources = Sources.at(np.empty((0, 2)), 0.0, 0.0)
        #: The spectrum of ``h``.
        self.background = np.zeros(self.grid.frequency.shape, complex)
        #: Lambda at each node, and the transfer function of what it penalises.
        self.smoothing = np.ones(self.grid.shape)
        self.roughness = self.grid.roughness
        #: Lambda per fine pixel and in the data's unit, over lambda as it is held here.
        self.smoothing_unit = (self.grid.sampling / self.grid.oversampling / self.unit) ** 2
        #: Whether steps fit the PSF's stretch.
        self.refine_psf = False

    def copy(self) -> Self:
        """Make a scene on which to try something."""
        other = copy.copy(self)
        other.sources = copy.deepcopy(self.sources)
        other.exposures = [copy.copy(exposure) for exposure in self.exposures]
        return other

    def reset_psf(self) -> None:
        """Go back to each frame's PSF as given, and hold it."""
        self.refine_psf = False
        for exposure in self.exposures:
            exposure.set_stretch(np.zeros(3))
            exposure.update_blur()
        self.draw_points()
        self.draw_background()

    def draw_points(self) -> None:
        """Draw the sources on each frame. ``s * r = t``, so they are stamps of the whole PSF."""
        for exposure in self.exposures:
            xy = exposure.to_pixels(self.sources.xy)
            exposure.points = exposure.psf.render(xy, self.sources.flux, exposure.shape)

    def draw_background(self) -> None:
        """Draw ``s * h`` on each frame."""
        for exposure in self.exposures:
            exposure.extended = exposure.blur(self.background)

    def rough_part(self) -> Array:
        """Compute ``h - r * h``."""
        return self.grid.image(self.roughness * self.background)

    def objective(self) -> float:
        """Compute ``sum (s * f - d)**2 / sigma**2 + sum lambda (h - r * h)**2``."""
        chi2 = sum(np.sum(each.weight * each.residual**2) for each in self.exposures)
        return float(chi2 + np.sum(self.smoothing * self.rough_part() ** 2))
