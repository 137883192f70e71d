"""From one frame, read and placed, to the little of it that the joint fit needs."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np

from magain.calibration.comparison import Sighting, favour, nearest, sight
from magain.calibration.hot_pixels import Spikes, find_spikes
from magain.calibration.inventory import Inventory
from magain.calibration.measure import CLEAR_STAR, plan_measurement
from magain.calibration.own_psf import check_width, guessed_psf, measured_psf, usual_psf
from magain.calibration.placement import Placement
from magain.calibration.stars import USED, Stars, find_stars
from magain.exceptions import InputError
from magain.inputs.affine import Affine
from magain.inputs.comparison import GivenStars
from magain.inputs.footprints import distance_outside
from magain.inputs.frame import Image
from magain.inputs.psf import PSF, parse_psf
from magain.inputs.psf_grid import middle_and_variation
from magain.inputs.series import Series
from magain.inputs.settings import Options
from magain.inputs.tiles import choose_tile_size
from magain.parallel.frame_work import Steps
from magain.pipeline.field import Field
from magain.pipeline.job import observe
from magain.solver.problem import Array, ProfileGrid

_ENOUGH_STARS = 5  # whose agreeing widths show that they are single
_CELLS = 4  # along each side of a measured PSF's grid


class UnusableFrameError(InputError):
    """A bad night, rather than a bad argument: the series can go on without it."""


@dataclass(frozen=True)
class Night:
    """One frame's calibration, which depends only on the reference and its band's lead."""

    image: Image
    psf: PSF
    #: From the reference's image to this one.
    affine: Affine
    notes: tuple[str, ...]
    stars: Sighting | None = None
    spikes: Spikes | None = None
    inventory: Inventory | None = None
    is_astray: bool = False
    #: From its unit to its band's, once that is known whole.
    factor: float = 1.0
    #: Roughly, its fluxes times `factor` over its band's; NaN if nothing tells.
    rough_scale: float = 1.0


@contextmanager
def naming(series: Series, index: int) -> Iterator[None]:
    """Say in an error which frame it is about."""
    try:
        yield
    except InputError as error:
        if series.count == 1 or isinstance(error, UnusableFrameError):
            raise
        raise InputError(f"Frame {index}: {error}") from error


@dataclass(frozen=True)
class Calibrator:
    """Gives each frame its PSF, and measures its comparison stars in the same fit."""

    series: Series
    options: Options
    tile_size: int | None
    field: Field
    given: GivenStars | None

    def calibrate(self, index: int, placed: Placement, likely_fwhm: float) -> Steps[Night]:
        """Do one frame's work, in its own unit."""
        image, wide, series = placed.image, placed.surroundings, self.series
        model, psf, stars = series.psfs[index], None, None
        if model is not None:
            on = wide if series.needs_stars else image
            psf = parse_psf(model, on.shape, on.origin, on.meta.subarray)
        if psf is None or series.needs_stars:
            found = placed.stars or find_stars(wide.data, wide.variance)
            if series.needs_stars:
                found = self._with_comparison(found, placed)
            if series.count > 1 and psf is None and np.isnan(found.detail):
                psf = usual_psf(min(likely_fwhm, min(image.shape) / 2))
            elif psf is not None and USED not in found.status:
                psf = parse_psf(model, image.shape, image.origin, image.meta.subarray)
            else:
                psf, stars = yield from self._measure(found, psf, placed)
            check_width(psf, image)
        if series.by_stars and (stars is None or np.isnan(stars.flux).all()):
            raise self._no_stars()
        spikes = find_spikes(wide, placed.stars, psf.fwhm) if placed.stars else None
        night = Night(image, psf, placed.affine, placed.notes, stars, spikes, placed.inventory)
        return replace(night, is_astray=placed.is_astray)

    def _measure(
        self, found: Stars, given: PSF | None, placed: Placement
    ) -> Steps[tuple[PSF, Sighting | None]]:
        """Measure the PSF, or refine one. Where the scene tells as much, leave it a rough shape."""
        image, wide, series = placed.image, placed.surroundings, self.series
        start = given or guessed_psf(found)
        if not (series.needs_stars or self._is_better_apart(found, start, image, wide)):
            return start, None
        frame = observe(wide, start, self.options, Affine.shift()).frame
        measured = yield plan_measurement(
            frame, found, only_these=series.needs_stars, in_series=series.count > 1
        )
        psf = measured_psf(measured, image, wide)
        if series.count > 1 and not (given and given.grid):
            psf = _lightened(psf, image, wide)
        if given is not None:
            psf = PSF(psf.profile, given.notes, psf.grid)
        if not (series.needs_stars or series.has_known_scales):
            return psf, None
        xy, rows = self._comparison(measured.stars, placed)
        if self.given is None:
            rows &= np.isfinite(measured.flux)
        return psf, sight(measured, rows, xy, psf.fwhm / placed.affine.zoom)

    def _is_better_apart(self, found: Stars, guess: PSF, image: Image, wide: Image) -> bool:
        """Tell whether to measure the PSF first, rather than together with the scene."""
        used = found.status == USED
        clear = found.xy[used & (found.signal > CLEAR_STAR)] + wide.origin - image.origin
        frame = observe(image, guess, self.options, Affine.shift()).frame
        return bool(
            np.any(distance_outside(clear, image.shape) > 0)
            or (self.series.count > 1 and used.sum() >= _ENOUGH_STARS)
            or choose_tile_size([frame], self.tile_size)
        )

    def _with_comparison(self, found: Stars, placed: Placement) -> Stars:
        """See that the fit takes in the comparison stars, and give up early if there are none."""
        wanted = self._comparison(found, placed)[1]
        if self.given is not None:
            found = favour(found, wanted, placed.surroundings.shape)
        if self.series.by_stars and USED not in found.status[wanted]:
            raise self._no_stars()
        return found

    def _comparison(self, stars: Stars, placed: Placement) -> tuple[Array, Array]:
        """Return where the objects lie on the reference frame, and which may serve."""
        xy = self.field.locate(placed, stars.xy)
        if self.given is None:
            return xy, self.field.is_apart(xy)
        return xy, nearest(xy, self.given.xy, stars.stellar_fwhm / placed.affine.zoom) >= 0

    def _no_stars(self) -> UnusableFrameError:
        if self.given is not None:
            return UnusableFrameError("It shows no star of `comparison` clearly and unsaturated.")
        return UnusableFrameError(
            "It shows no comparison star outside the fitted area, which `flux_scale=stars` needs."
        )


def _lightened(psf: PSF, image: Image, wide: Image) -> PSF:
    """Keep a varying PSF in the solver's precision, and at nodes no closer than it was sampled."""
    if (grid := psf.grid) is None:
        return psf
    rows, columns = (
        [0, -1] if _CELLS * side <= whole else slice(None)
        for side, whole in zip(image.shape, wide.shape, strict=True)
    )
    grid = ProfileGrid(grid.samples[rows][:, columns], grid.u[columns], grid.v[rows])
    profile, grid = middle_and_variation(grid, psf.profile.oversampling)
    grid = grid and replace(grid, samples=grid.samples.astype(np.float32))
    return replace(psf, profile=profile, grid=grid)
