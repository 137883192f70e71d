"""What goes into the solver and what comes out: plain arrays in frozen dataclasses.

Positions are 0-based ``(x, y)`` pixels of the first frame, whose grid the result uses.
Images and backgrounds are in the data's unit per pixel of that frame, and a flux is a sum of them.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from enum import IntFlag
from functools import cached_property
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

#: Raise this whenever a change alters what a fit gives: checkpoints with another are made anew.
MODEL_NUMBER = 6

Array = NDArray[Any]
#: Told the share of the work that is done and the present stage; it may raise, to cancel.
Progress = Callable[[float, str], None]
SmoothingRule = Literal["evidence", "chi2", "local_chi2"]
#: The radius holds half of the light, along the major axis, whose angle is from x towards y.
GALAXY_COLUMNS = "x", "y", "flux", "flux_err", "radius", "axis_ratio", "angle", "sersic_index"


class CloseCall(IntFlag):
    """What would explain a point source nearly as well."""

    EXTENDED = 1
    DEFECT = 2


@dataclass(frozen=True)
class Profile:
    """The image of a point source of unit flux, sampled several times a pixel.

    ``samples`` is square, with ``2 * radius * oversampling + 1`` values a side and the source on
    the middle one. Each is what a whole pixel centred there would read, so they sum to about
    ``oversampling**2``.
    """

    samples: Array
    oversampling: int
    #: How far in x and in y the image reached from which it was sampled, if not to `radius`.
    edge: tuple[float, float] | None = None

    @property
    def radius(self) -> int:
        """Half the stamp's side, in pixels."""
        return len(self.samples) // 2 // self.oversampling

    @cached_property
    def fwhm(self) -> float:
        """Diameter, in pixels, of a disc with the area that lies above half the peak."""
        samples = self.samples
        slope = np.hypot(*np.gradient(samples)) + 1e-12 * samples.max()
        # A sample on the half-maximum contour counts for the share of it that lies inside.
        inside = np.clip(0.5 + (samples - samples.max() / 2) / slope, 0, 1)
        return float(2 * np.sqrt(inside.sum() / np.pi) / self.oversampling)


@dataclass(frozen=True)
class ProfileGrid:
    """A PSF that varies: `Profile.samples` at a grid of places, interpolated linearly between."""

    #: ``(len(v), len(u), side, side)``.
    samples: Array
    #: Ascending places in the field; see `Frame.places`.
    u: Array
    v: Array


@dataclass(frozen=True)
class NoiseLevels:
    """What the fit finds of a frame's noise, beyond the variance that it is given."""

    #: Noise power on the scale of a star, over that of independent pixels of the stated variance.
    factor: float = 1.0
    #: The variance that a unit of light above the sky adds.
    photon: float = 0.0
    #: By how much a source's own PSF departs from the shared one: in each pixel of its core and
    #: of its wings, and in its width.
    core: float = 0.0
    wings: float = 0.0
    width: float = 0.0


@dataclass(frozen=True)
class Frame:
    """One exposure. ``data`` is finite everywhere; ``variance`` is infinite where it is masked."""

    data: Array
    variance: Array
    psf: Profile
    #: The variance is one rough number for the sky, which the solver measures again on residuals.
    variance_is_guess: bool = False
    #: Electrons per data unit, if the variance lacks the sources' photon noise; maybe a map.
    gain: float | Array | None = None
    #: A position ``p`` falls on this frame's pixel ``matrix @ p + offset``.
    matrix: Array = field(default_factory=lambda: np.eye(2))
    offset: Array = field(default_factory=lambda: np.zeros(2))
    #: Where the PSF varies, `psf` is that in the middle of this grid, and sampled alike.
    psf_grid: ProfileGrid | None = None
    #: The PSF is only the rough shape of the stars, and its finest detail has this FWHM.
    psf_detail: float | None = None
    #: The PSF was measured on this frame's stars, so it is not far off.
    psf_is_measured: bool = False
    #: The PSF stays as it is, even if other frames' are refined.
    psf_is_fixed: bool = False
    #: If the frame is a patchwork of square cut-outs: their side, and ``(2, ny, nx)``, each pixel's
    #: place in the field. Places run from -1 at a frame's first pixel to 1 at its last.
    patch_side: int = 0
    places: Array | None = None
    #: Set where they are known, and so not fitted.
    noise: NoiseLevels | None = None
    #: Frames of one band share their fluxes and their background. Bands count from 0.
    band: int = 0
    #: Its pixels are a copy of another frame's, so it is no epoch of a light curve.
    is_stand_in: bool = False

    @property
    def psf_is_guess(self) -> bool:
        """Whether the PSF has to be measured."""
        return self.psf_detail is not None

    @property
    def zoom(self) -> float:
        """The number of its pixels along one of the first frame."""
        return float(np.sqrt(abs(np.linalg.det(self.matrix))))


@dataclass(frozen=True)
class Settings:
    """The method's settings."""

    oversampling: int
    #: The result's PSF ``r``. Its pixels are fine pixels.
    resolution: Profile
    #: A rule, or lambda itself: one number or a map on the fine grid. It multiplies the squared
    #: roughness of each fine pixel of `Solution.background`.
    smoothing: SmoothingRule | float | Array = "evidence"
    refine_psf: bool = True
    #: `NoiseLevels.core` and `wings`; `None` fits them.
    psf_error: float | None = None
    fit_noise_correlation: bool = True
    threshold: float = 4.0
    #: Whether the sources that the search finds have a flux of their own in each frame.
    variable: bool = False
    #: Whether to fit each frame's flux scale from the constant sources.
    fit_flux_scale: bool = False
    #: If false, the sources' errors leave out the background's freedom, which is quicker.
    source_errors: bool = True
    #: ``h`` is fitted freely, or is one fitted level, or is held at an image such as
    #: `Solution.background`. Analytic components come on top of it.
    background: Literal["free", "flat"] | Array = "free"
    #: Whether the background, with its components, is kept from going negative.
    positive: bool = False
    #: Whether to give `Solution.flux_covariance`, and how many `Solution.draws`.
    covariance: bool = False
    draws: int = 0
    #: The most threads that one fit may use.
    threads: int = 1

    @property
    def background_is_free(self) -> bool:
        """Whether ``h`` is neither flat nor held."""
        return isinstance(self.background, str) and self.background == "free"

    @property
    def is_adaptive(self) -> bool:
        """Whether lambda is chosen from the data."""
        return self.background_is_free and isinstance(self.smoothing, str)

    @property
    def chooses_prior(self) -> bool:
        """Whether the evidence may add more to the background than the paper's ``h``."""
        return self.is_adaptive and self.smoothing == "evidence" and not self.is_plain

    @property
    def is_plain(self) -> bool:
        """Whether these ask for the paper's objective, with nothing added."""
        return not self.refine_psf and self.psf_error == 0 and not self.fit_noise_correlation


@dataclass(frozen=True)
class Component:
    """An analytic part of the background."""

    #: Of x, y and all the parameters: the brightness at those points, before any blurring.
    brightness: Callable[[Array, Array, Array], Array]
    #: The parameters' first values, which of them are fitted, and their bounds.
    values: Array
    free: Array
    lower: Array
    upper: Array
    #: For each parameter, a change that would alter the image by about a third.
    scales: Array
    #: Of the parameters: the ``(x, y)`` at which the brightness may have a cusp.
    centre: Callable[[Array], Array]


@dataclass(frozen=True)
class Priors:
    """What is known of the given sources. A sigma of zero holds a value; infinity frees it."""

    #: ``(n, 2)``, around `Start.given`.
    position_sigma: Array
    #: ``(n,)``. Only constant sources may have a finite sigma.
    flux: Array
    flux_sigma: Array
    #: Whether the positions with a finite sigma share an offset from the frame, which is fitted.
    fit_offset: bool = True


@dataclass(frozen=True)
class Start:
    """Where the fit begins."""

    #: ``(n, 2)``. These sources are all kept, and come first in the solution, in this order.
    given: Array
    #: Whether to list other sources. If not, they are part of the background.
    search: bool = False
    #: For the given sources: ``(n,)``, whose flux is free in each frame (by default, none), and
    #: ``(n, frames)``, where it may be other than zero (by default, everywhere).
    variable: Array | None = None
    present: Array | None = None
    priors: Priors | None = None
    components: tuple[Component, ...] = ()


@dataclass(frozen=True)
class FrameSolution:
    """What the fit says of one frame."""

    model: Array
    #: Of each pixel by itself: the stated or measured one, plus what the sources add.
    variance: Array
    #: The PSF as used, and across the field if it varies.
    psf: Profile
    psf_grid: ProfileGrid | None
    #: Its relative stretch in x, in y, and its shear; zeros where the data accept it as given.
    psf_stretch: Array
    #: The correction's rms over the PSF's.
    psf_correction: float
    #: The relative error of its width, and the radius within which the data normalise it.
    width_error: float
    normalization_radius: float
    noise: NoiseLevels
    #: Hot pixels, dead pixels and cosmic rays, and clipped pixels, which the fit left out.
    outliers: Array
    saturated: Array
    #: The registration as refined; see `Frame`.
    matrix: Array
    offset: Array
    #: The median of all the light in the model but the sources'.
    sky: float
    #: The factor by which this frame's fluxes exceed the first's, and its relative error.
    scale: float
    scale_error: float


@dataclass(frozen=True)
class ComponentSolution:
    """A fitted `Component`."""

    #: All its parameters, and their covariance, which is zero for those that were held.
    values: Array
    covariance: Array
    #: Its integral over the whole plane; NaN if that has no limit.
    flux: float
    flux_error: float


@dataclass(frozen=True)
class Draws:
    """Scenes drawn from the posterior: `Solution`'s arrays, with one more axis in front."""

    positions: Array
    flux: Array
    fluxes: Array
    background: Array


@dataclass(frozen=True)
class Solution:
    """The fitted scene."""

    #: ``(n, 2)``, and each position's ``(2, 2)`` covariance.
    positions: Array
    position_covariance: Array
    #: ``(n,)``. An error is infinite where the data say nothing of the source.
    flux: Array
    flux_error: Array
    #: ``(n, frames)``: each frame's flux and that error of it which is its own. Of a variable
    #: source, `flux` is the mean, and ``(n,)`` ``common_error`` what all frames share.
    fluxes: Array
    epoch_errors: Array
    common_error: Array
    #: ``(n,)``: false where a source was still moving when the fit stopped.
    settled: Array
    #: ``h`` on the fine grid, sky included, *per data pixel*: a flat sky keeps its value.
    background: Array
    #: The sources drawn with ``r`` on the fine grid, likewise per data pixel.
    points: Array
    #: Lambda on the fine grid, as in `Settings.smoothing`.
    smoothing: Array
    frames: tuple[FrameSolution, ...]
    converged: bool
    #: ``(n,)``: `CloseCall` bits.
    close_calls: Array
    #: The relative error that all fluxes share, which the other errors leave out.
    normalization_error: float
    #: A row of `GALAXY_COLUMNS` for each extended object in `background`.
    galaxies: Array
    #: ``(n, 2)``: the point sources that are part of `background`, since they were not asked for.
    unlisted: Array = field(default_factory=lambda: np.empty((0, 2)))
    #: The standard error of each fine pixel of `background`.
    background_error: Array | None = None
    #: That of neighbours' `flux`, as rows, columns and values: both triangles and the diagonal.
    flux_covariance: tuple[Array, Array, Array] | None = None
    draws: Draws | None = None
    #: One for each of `Start.components`. `background` includes them.
    components: tuple[ComponentSolution, ...] = ()
    #: Fitted minus given position, common to the sources of `Priors`, and its standard error.
    offset: Array | None = None
    offset_error: Array | None = None
    #: The solutions for the bands after the first, each with its own `frames`.
    other_bands: tuple["Solution", ...] = ()
