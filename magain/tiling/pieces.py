"""A part of the problem, cut out so that it can be solved by itself, anywhere."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from magain.inputs.affine import Affine, pixel_centres
from magain.inputs.priors import select_given
from magain.inputs.psf_grid import crop_grid, grid_lines, middle_and_variation
from magain.inputs.tiles import widest_psf
from magain.parallel.workers import stop_if_abandoned
from magain.solver.numerics.sky import rough_sky
from magain.solver.problem import Array, Frame, Settings, Solution, Start
from magain.tiling.layout import Box

_FEWEST_PIXELS, _NARROWEST = 25, 5
_STAND_IN_WEIGHT = 0.01
_SKY_PIXELS = 1000


@dataclass(frozen=True)
class Cut:
    """Where a piece lies in the whole."""

    window: Box
    #: The indices of the frames that show it, and their pixels. Empty if it is all masked.
    frames: list[int]
    boxes: list[Box]
    #: The rows of `Start.given` that it holds.
    given: Array


@dataclass(frozen=True)
class Problem:
    """The arguments of the solver, for the whole frame or a piece."""

    frames: Sequence[Frame]
    settings: Settings
    start: Start

    def cut(self, window: Box) -> tuple["Problem", Cut]:
        """Return what lies on these pixels of the first frame."""
        boxes = [window.on(each) for each in self.frames]
        shape = self.frames[0].data.shape
        parts = {
            index: part
            for index, (frame, box) in enumerate(zip(self.frames, boxes, strict=True))
            if (part := _cut_frame(frame, box, window, shape)) is not None
        }
        taken_from = list(parts)
        if parts and 0 not in parts:
            fullest = max(parts, key=lambda index: np.isfinite(parts[index].variance).sum())
            parts = {0: _stand_in(self.frames[0], window, self.frames[fullest]), **parts}
            taken_from.insert(0, fullest)
        shown = list(parts)
        rows = np.flatnonzero(window.distance(self.start.given) <= widest_psf(self.frames))
        piece = Problem(
            list(parts.values()),
            _cut_settings(self.settings, window),
            _cut_start(self.start, rows, taken_from, window),
        )
        return piece, Cut(window, shown, [boxes[index] for index in shown], rows)


def solve_piece(piece: Problem) -> Solution:
    """Fit with one thread, so that no result depends on their number."""
    from magain.solver.search.schedule import solve  # numba is slow to import

    return solve(piece.frames, replace(piece.settings, threads=1), piece.start, stop_if_abandoned)


def sky_floor(data: Array, variance: Array) -> float:
    """Give the level above which the solver adds the photon noise of light."""
    sparse = np.s_[:: 1 + data.shape[0] // 100, :: 1 + data.shape[1] // 100]
    valid = np.isfinite(variance[sparse])
    return float(np.quantile(rough_sky(data[sparse], valid | ~valid.any(), 8), 0.3))


def photon_noise(frame: Frame) -> Array | float:
    """Give the variance that a unit of light is known to add."""
    return (frame.noise.photon if frame.noise else 0) + (
        0 if frame.gain is None else 1 / frame.gain
    )


def _cut_frame(frame: Frame, box: Box, window: Box, shape: tuple[int, ...]) -> Frame | None:
    """Crop a frame, unless too little of it lies in the window."""
    if min(box.shape) < max(_NARROWEST, frame.psf.fwhm):
        return None
    part = _crop(frame, box, window)
    if not np.array_equal(frame.matrix, np.eye(2)):  # then the box's corners may stick out
        xy = Affine(frame.matrix, frame.offset).inverse()(pixel_centres(box.shape) + box.first)
        xy = np.clip(xy, 0, np.array(shape[::-1]) - 1)
        part.variance[window.distance(xy) > 0] = np.inf
    if np.count_nonzero(np.isfinite(part.variance)) < _FEWEST_PIXELS:
        return None
    if part.noise:  # the solver takes a piece's floor for the sky, though it may lie on a galaxy
        rise = sky_floor(part.data, part.variance) - sky_floor(frame.data, frame.variance)
        part.variance[:] += photon_noise(part) * max(rise, 0)
    return part


def _crop(frame: Frame, box: Box, window: Box) -> Frame:
    psf, grid = frame.psf, frame.psf_grid
    if grid is not None:
        lines = grid_lines(grid, frame.data.shape, (0, 0))
        grid = crop_grid(grid.samples, lines, box.shape, tuple(box.first))
        middle, grid = middle_and_variation(grid, psf.oversampling)
        psf = replace(psf, samples=middle.samples)
    return replace(
        frame,
        data=frame.data[box.slices()].copy(),
        variance=frame.variance[box.slices()].copy(),
        gain=frame.gain[box.slices()].copy() if isinstance(frame.gain, np.ndarray) else frame.gain,
        psf=psf,
        psf_grid=grid,
        offset=Affine(frame.matrix, frame.offset).between_cutouts(window.first, box.first).offset,
    )


def _stand_in(first: Frame, window: Box, other: Frame) -> Frame:
    """Fill a first frame that is masked here with another's pixels, at next to no weight.

    The solver takes its unit, sky level and registration from the first frame.
    """
    data, variance = _as_first(other, pixel_centres(window.shape) + window.first)
    return replace(
        _crop(first, window, window),
        data=data + _sky_difference(first, other, window),
        variance=variance / _STAND_IN_WEIGHT,
        is_stand_in=True,
    )


def _as_first(frame: Frame, xy: Array) -> tuple[Array, Array]:
    """Give a frame's data and variance at, and per, these pixels of the first frame."""
    affine = Affine(frame.matrix, frame.offset)
    data = affine.look_up(frame.data, xy, np.median(frame.data[::4, ::4]))
    variance = affine.look_up(frame.variance, xy, np.inf)
    return data * affine.zoom**2, variance * affine.zoom**4


def _sky_difference(first: Frame, other: Frame, window: Box) -> float:
    """Measure the first frame's sky less another's, on the nearest pixels that both have."""
    shape, reach = first.data.shape, max(window.shape) // 4
    while True:
        box = window.grown(reach, shape)
        step = 1 + max(box.shape) // 400
        own, own_variance = (
            each[box.slices()][::step, ::step] for each in (first.data, first.variance)
        )
        data, variance = _as_first(other, step * pixel_centres(own.shape) + box.first)
        shared = np.isfinite(own_variance + variance)
        if shared.sum() >= _SKY_PIXELS or box.shape == shape:
            break
        reach *= 2
    return float(np.median((own - data)[shared] if shared.any() else own - data))


def _cut_settings(settings: Settings, window: Box) -> Settings:
    fine = window.slices(settings.oversampling)
    smoothing, background = settings.smoothing, settings.background
    if isinstance(smoothing, np.ndarray):
        smoothing = smoothing[fine].copy()
    if isinstance(background, np.ndarray):
        background = background[fine].copy()
    return replace(settings, smoothing=smoothing, background=background)


def _cut_start(start: Start, rows: Array, frames: list[int], window: Box) -> Start:
    part = select_given(start, rows)
    present = None if part.present is None else part.present[:, frames]
    return replace(part, given=part.given - window.first, present=present)
