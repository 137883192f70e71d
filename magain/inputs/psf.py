"""Every form of PSF, as one normalised `Profile`."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from astropy.modeling import Model
from astropy.nddata import NDData
from photutils.psf import GriddedPSFModel, ImagePSF

from magain.exceptions import InputError, warn_user
from magain.inputs.arrays import as_floats
from magain.inputs.meta import NOTES_KEY, Subarray
from magain.inputs.profiles import core_centre, includes_pixel_response, sample_image, sample_model
from magain.inputs.psf_grid import crop_grid, middle_and_variation, node_profiles
from magain.solver.problem import Array, Profile, ProfileGrid

OVERSAMPLING = 4
#: A stamp that holds this share of a unit flux has real light outside it, and is not rescaled.
_PLAUSIBLE_LIGHT = 0.8, 1.0001


class PSFTooWideError(InputError):
    """The PSF is wider than its frame. Among several frames, that is only a bad night."""


@dataclass(frozen=True)
class PSF:
    """A PSF ready for the solver, and what the user should know of how it was read."""

    #: Where there is a ``grid``, the PSF in the middle of the fitted area.
    profile: Profile
    notes: tuple[str, ...]
    grid: ProfileGrid | None = None
    #: Whether it was measured from the frame. The rest tells of that measurement.
    is_measured: bool = False
    #: Set if it is only the stars' rough shape, fitted with the scene; see `Frame.psf_detail`.
    detail: float | None = None
    #: Of one that was measured apart from the scene.
    is_uncertain: bool = False
    normalization_error: float = 0.0
    normalization_radius: float | None = None

    @property
    def fwhm(self) -> float:
        """That of `profile`, in pixels."""
        return self.profile.fwhm

    @property
    def is_measured_apart(self) -> bool:
        """Whether it was measured on its frame alone, and not with the scene."""
        return self.is_measured and self.detail is None

    @property
    def sharpest(self) -> Profile:
        """The narrowest PSF of the fitted area."""
        nodes = [] if self.grid is None else node_profiles(self.grid, self.profile.oversampling)
        return min([self.profile, *nodes], key=lambda each: each.fwhm)


def parse_psf(
    psf: Any,
    shape: tuple[int, int],
    first_pixel: tuple[int, int] = (0, 0),
    subarray: Subarray | None = None,
) -> PSF:
    """Sample a model or an array for a frame whose first pixel is this ``(x, y)`` of its file."""
    max_radius = max(shape)  # light from farther away cannot fall on the frame
    notes: list[str] = []
    grid = None
    if isinstance(psf, Model) and not isinstance(psf, (ImagePSF, GriddedPSFModel)):
        integrate = not includes_pixel_response(psf)
        profile = sample_model(psf, "The PSF", OVERSAMPLING, max_radius, integrate=integrate)
    elif isinstance(psf, GriddedPSFModel):
        first_pixel, placed = _on_grid(psf, first_pixel, subarray)
        grid, notes = _sample_grid(psf, shape, first_pixel)
        notes += placed
        profile, grid = middle_and_variation(grid, OVERSAMPLING)
    else:
        image = _parse_image(psf)
        origin = psf.origin[::-1] if isinstance(psf, ImagePSF) else (np.array(image.shape) - 1) / 2
        oversampling = np.asarray(psf.oversampling if isinstance(psf, Model) else (1, 1))
        scale, notes = _normalisation(float(image.sum()), int(oversampling.prod()))
        profile = sample_image(scale * image, origin, oversampling, OVERSAMPLING, max_radius)

    if not profile.samples.sum() > 0:
        raise InputError("The PSF has no flux near its centre. Centre it, or correct its origin.")
    fwhm = profile.fwhm
    if fwhm > min(shape):
        raise PSFTooWideError(
            f"The PSF (FWHM {fwhm:.3g} pixels) is wider than the frame {shape}. Pass a larger "
            "frame or region or, if the PSF is oversampled, ImagePSF(array, oversampling=...)."
        )
    x, y = core_centre(profile)
    if np.hypot(x, y) > max(0.5, 0.1 * fwhm):
        warn_user(
            f"The PSF's peak is ({x:+.2f}, {y:+.2f}) pixels off its centre, which shifts every "
            "fitted position the other way. An array's centre is at (n - 1) / 2; "
            "ImagePSF(array, origin=(x, y)) names another."
        )
    read = psf.meta.get(NOTES_KEY, ()) if isinstance(psf, Model) else ()
    return PSF(profile, (*read, *notes), grid)


def _on_grid(
    model: GriddedPSFModel, pixel: tuple[int, int], subarray: Subarray | None
) -> tuple[tuple[int, int], list[str]]:
    """Return a pixel of the file in the grid's own coordinates, and a note if they differ."""
    nodes = np.asarray(model.grid_xypos)
    # A grid that lies within the file was measured on it. One that begins before any detector's
    # first pixel was moved to suit it.
    if subarray is None or np.all(nodes <= subarray.size) or nodes.min() < -1.5:
        return pixel, []
    x, y = subarray.first
    note = (
        f"The PSF's grid is taken for the whole detector's, on which the file begins at ({x}, {y})."
    )
    return (pixel[0] + x, pixel[1] + y), [note]


def _parse_image(psf: Any) -> Array:
    values = psf.data if isinstance(psf, (ImagePSF, NDData)) else psf
    image = as_floats(values, "A PSF that is not a photutils or Astropy model")
    if image.ndim != 2 or min(image.shape) < 3:
        raise InputError(
            f"The PSF must be a model or a 2-D array of at least 3 x 3, but has shape "
            f"{image.shape}. For a Gaussian, pass photutils' CircularGaussianPRF(fwhm=...)."
        )
    if not np.isfinite(image).all() or (isinstance(psf, NDData) and np.any(psf.mask)):
        raise InputError("The PSF has NaN, infinite or masked values. Fill them in, or crop it.")
    return image


def _check_flux(total: float) -> None:
    if not total > 0:
        raise InputError(
            f"The PSF has no flux: it sums to {total:.3g}. Pass the image of a star, "
            "with its sky (and no more) subtracted."
        )


def _normalisation(total: float, samples_per_pixel: int) -> tuple[float, list[str]]:
    """Return the factor that gives an image of this sum unit flux, and a note of it."""
    _check_flux(total)
    low, high = _PLAUSIBLE_LIGHT
    light = total / samples_per_pixel
    if low <= light <= high:
        note = f"The PSF holds {light:.1%} of a unit flux; the rest is taken to lie beyond it."
        return 1.0, [note] if light < 0.995 else []
    # An oversampled PSF is often normalised to 1, and then too it may lack its far wings.
    scale = samples_per_pixel if low <= total <= high else 1 / light
    return scale, [f"The PSF summed to {total:.6g} and was rescaled to sum to {total * scale:.6g}."]


def _sample_grid(
    model: GriddedPSFModel, shape: tuple[int, int], first_pixel: tuple[int, int]
) -> tuple[ProfileGrid, list[str]]:
    """Return the model over the fitted area, and a note of how it was normalised."""
    planes, nodes = as_floats(model.data, "The PSF"), np.asarray(model.grid_xypos, dtype=float)
    columns, rows = np.unique(nodes[:, 0]), np.unique(nodes[:, 1])
    size, oversampling = planes.shape[1:], np.asarray(model.oversampling)
    planes = planes[np.lexsort(nodes.T)].reshape(len(rows), len(columns), *size)

    # The whole grid decides, so that a source has one flux whatever the cut-out.
    totals, full = planes.sum(axis=(2, 3), keepdims=True), int(oversampling.prod())
    if totals.min() >= _PLAUSIBLE_LIGHT[0] * totals.max() > 0:
        scale, notes = _normalisation(float(totals.mean()), full)
        planes = scale * planes
    else:
        _check_flux(float(totals.min()))
        planes = full * planes / totals
        notes = [
            f"The gridded PSF's images summed to between {totals.min():.6g} and "
            f"{totals.max():.6g}, and each was rescaled to sum to {full}."
        ]

    grid = crop_grid(planes, (columns, rows), shape, first_pixel)
    sampling = (np.array(size) - 1) / 2, oversampling, OVERSAMPLING, max(shape)
    samples = [[sample_image(image, *sampling).samples for image in row] for row in grid.samples]
    return ProfileGrid(np.array(samples), grid.u, grid.v), notes
