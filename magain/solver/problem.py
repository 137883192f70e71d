"""What goes into the solver and what comes out: plain arrays in frozen dataclasses.

Positions are 0-based ``(x, y)`` pixels of the first frame, whose grid the result uses.
Images and backgrounds are in the data's unit per pixel of that frame, and a flux is a sum of them.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

#: Raise this whenever a change alters what a fit gives: checkpoints with another are made anew.
MODEL_NUMBER = 1

Array = NDArray[Any]
#: Told the share of the work that is done and the present stage; it may raise, to cancel.
Progress = Callable[[float, str], None]
SmoothingRule = Literal["evidence", "chi2", "local_chi2"]


@dataclass(frozen=True)
class Profile:
    """The image of a point source of unit flux, sampled several times a pixel.

    ``samples`` is square, with ``2 * radius * oversampling + 1`` values a side and the source on
    the middle one. Each is what a whole pixel centred there would read, so they sum to about
    ``oversampling**2``.
    """

    samples: Array
    oversampling: int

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
    #: Ascending places in the field; see `Frame.place_in_field`.
    u: Array
    v: Array


@dataclass(frozen=True)
class Frame:
    """One exposure. ``data`` is finite everywhere; ``variance`` is infinite where it is masked."""

    data: Array
    variance: Array
    psf: Profile
    #: The variance is one rough number for the sky, which the solver measures again on residuals.
    variance_is_guess: bool = False
    #: With a guessed variance, electrons per data unit: it adds the model's photon noise.
    gain: float | None = None
    #: A position ``p`` falls on this frame's pixel ``matrix @ p + offset``.
    matrix: Array = field(default_factory=lambda: np.eye(2))
    offset: Array = field(default_factory=lambda: np.zeros(2))
    #: Where the PSF varies, `psf` is that in the middle of this grid, and sampled alike.
    psf_grid: ProfileGrid | None = None
    #: The PSF is only a start, so its width and its wings are always fitted.
    psf_is_guess: bool = False
    #: The PSF stays as it is, even if other frames' are refined.
    psf_is_fixed: bool = False
    #: ``(2, ny, nx)``: each pixel's place in the field, if the frame is a patchwork of cut-outs.
    places: Array | None = None
    #: `FrameSolution.psf_error` and `noise_factor`, if they are known and so not fitted.
    psf_error: float | None = None
    noise_factor: float | None = None
    #: Its pixels are a copy of another frame's, so it is no epoch of a light curve.
    is_stand_in: bool = False

    def place_in_field(self, xy: Array) -> Array:
        """Give ``(2, n)`` places, which run from -1 at the first pixel to 1 at the last."""
        last = np.array(self.data.shape[::-1]) - 1
        if self.places is None:
            return (2 * xy / np.maximum(last, 1) - 1).T
        x, y = np.clip(np.rint(xy), 0, last).astype(int).T
        return self.places[:, y, x]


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
    #: The PSF's relative error epsilon; `None` fits it.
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
        """Whether the evidence may choose another prior for the background than the paper's."""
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
    #: Whether to look for more sources.
    search: bool = False
    #: ``(m, 2)``: a finder's detections, which the search may drop.
    candidates: Array = field(default_factory=lambda: np.empty((0, 2)))
    #: A rough background on the first frame's pixels.
    background: Array | None = None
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
    #: The input's variance, or the measured one where that was a guess. Without the PSF's error.
    variance: Array
    #: The PSF as used.
    psf: Profile
    #: Its relative stretch in x, in y, and its shear; zeros where the data accept it as given.
    psf_stretch: Array
    psf_error: float
    #: Noise power on the scale of a star, over that of independent pixels of the stated variance.
    noise_factor: float
    #: Hot pixels, dead pixels and cosmic rays that the fit left out.
    outliers: Array
    #: The PSF across the field, if it varies, and whether a free-form correction is part of it.
    psf_grid: ProfileGrid | None
    psf_is_corrected: bool
    #: The standard errors of the stretch of a guessed PSF; otherwise zeros.
    psf_stretch_error: Array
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
    #: Minus twice the log evidence, up to a constant that depends only on the frames.
    cost: float
    #: ``(n,)``: true where a galaxy would explain a found source nearly as well.
    ambiguous: Array | None = None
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
