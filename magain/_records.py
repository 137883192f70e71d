"""The fields of the results, which is all that files and pictures know of them."""

from __future__ import annotations  # `|` between models would build a compound model

import math
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Self

import astropy.units as u
from astropy.nddata import NDData
from astropy.table import QTable
from photutils.psf import GriddedPSFModel, ImagePSF

from magain.exceptions import InputError
from magain.solver.problem import Array

if TYPE_CHECKING:
    from astropy.modeling import Model
    from scipy.sparse import csr_array

_WITHOUT = {
    "light_curves": "light curves. They come from MultiFrameMCSDeconvolver.",
    "extended": "table of extended objects: it was read from a file that lacks one. "
    "Repeat the deconvolution.",
}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class PosteriorDraws:
    """Scenes drawn from the posterior, along each array's first axis; see `~magain.MCSResult`."""

    x: Array
    y: Array
    flux: u.Quantity
    background: u.Quantity
    fluxes: u.Quantity | None = None

    def __len__(self) -> int:
        return len(self.background)

    def __repr__(self) -> str:
        return f"<PosteriorDraws draws={len(self)} sources={self.x.shape[1]}>"


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ResultRecord:
    """The fields of `~magain.MCSResult`, which describes them."""

    catalog: QTable
    background: NDData
    deconvolved: NDData
    model: NDData | list[NDData | None]
    residual: NDData | list[NDData | None]
    psf: ImagePSF | GriddedPSFModel | list[ImagePSF | GriddedPSFModel | None]
    psf_error: float | list[float | None]
    smoothing: u.Quantity
    converged: bool
    reduced_chi2: float
    notes: tuple[str, ...]
    data: NDData | list[NDData | None] | None = None
    origin: tuple[int, int] = (0, 0)
    settings: dict[str, Any] = field(default_factory=dict)
    psf_stretch: tuple[float, float, float] | list[tuple[float, float, float] | None] = (0.0,) * 3
    light_curves: QTable | None = None
    frames: QTable | None = None
    comparison: QTable | None = None
    components: list[Model | None] = field(default_factory=list)
    component_table: QTable | None = None
    offset: tuple[float, float] | None = None
    offset_error: tuple[float, float] | None = None
    flux_covariance: csr_array | None = None
    draws: PosteriorDraws | None = None
    extended: QTable | None = None
    normalization_err: float = math.nan
    normalization_radius: float = math.nan
    bands: dict[str, Self] = field(default_factory=dict)

    def _required(self, name: str) -> QTable:
        if (table := getattr(self, name)) is None:
            raise InputError(f"This result has no {_WITHOUT[name]}")
        return table


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class PSFRecord:
    """The fields of `~magain.MCSPSFResult`, which describes them."""

    psf: ImagePSF | GriddedPSFModel
    fwhm: float
    fwhm_error: float
    ellipticity: float
    angle: u.Quantity
    stars: QTable
    residuals: Array
    notes: tuple[str, ...]
    normalization_err: float = math.nan
    normalization_radius: float = math.nan
