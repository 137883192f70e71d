"""The small parts of a large frame on which its PSF and noise are calibrated."""

from dataclasses import replace

import numpy as np
from scipy import ndimage, special

from magain.calibration.patchwork import Patchwork, patch_side
from magain.inputs.affine import Affine
from magain.inputs.resolution import gaussian_resolution
from magain.inputs.tiles import widest_psf
from magain.solver.problem import Array, Frame, Settings, Start
from magain.tiling.layout import Box
from magain.tiling.pieces import Problem

_SIDE, _LEAST_SIDE = 54, 128  # of the typical window: in FWHM, and in pixels
_BLOCKS = 16  # along its side
_BRIGHT = 30.0  # a peak over the sky's noise
_ENOUGH_BRIGHT = 15
_CELLS, _FEWEST_STARS, _MOST_STARS = 6, 12, 25
_PATCHWORK_THRESHOLD = 6.0
_LEAST_TREND = 0.006  # of the PSF's width, from the middle of the field to its edge
_CHANCE = 0.003  # of seeing a trend where there is none


def typical_window(problem: Problem) -> Box:
    """Choose a window that the frames cover well, with enough bright stars but not the most."""
    first = problem.frames[0]
    shape = first.data.shape
    block = int(max(_SIDE * widest_psf(problem.frames), _LEAST_SIDE)) // _BLOCKS
    block = min(block, *shape)
    height, cover = _survey(first, block)
    centres = (np.moveaxis(np.indices(cover.shape)[::-1], 0, -1) + 0.5) * block - 0.5
    cover = cover * sum(
        np.isfinite(Affine(each.matrix, each.offset).look_up(each.variance, centres, np.inf))
        for each in problem.frames
    )
    if not problem.start.search and len(problem.start.given):
        height = height * _holds_source(problem, block, cover.shape)
    sides = np.minimum(_BLOCKS, cover.shape)

    def in_windows(values: Array) -> Array:
        sums = np.pad(values.cumsum(axis=0).cumsum(axis=1), (1, 0))
        sums = sums[sides[0] :] - sums[: -sides[0]]
        return sums[:, sides[1] :] - sums[:, : -sides[1]]

    covered, merit = in_windows(cover), in_windows(np.log(np.maximum(height / 5, 1)))
    fair = covered >= 0.97 * covered.max()
    rich = fair & (in_windows(height > _BRIGHT) >= _ENOUGH_BRIGHT)
    wanted = np.median(merit[rich]) if rich.any() else merit[fair].max()
    miss = np.where(rich if rich.any() else fair, np.abs(merit - wanted), np.inf)
    # Of equal windows, the middle one has its stars farthest from its edges.
    best = np.argwhere(miss <= miss.min() + 1e-6)
    corner = best[np.argmin(np.abs(best - best.mean(axis=0)).sum(axis=1))][::-1] * block
    return Box(corner, corner + _BLOCKS * block).grown(0, shape)


def _survey(frame: Frame, block: int) -> tuple[Array, Array]:
    """Give each block's peak over the noise, and its share of pixels neither masked nor blank."""
    rows, columns = np.array(frame.data.shape) // block
    height, cover = np.zeros((2, rows, columns))
    for row in range(rows):
        strip = np.s_[row * block : (row + 1) * block, : columns * block]
        data, variance = (
            each[strip].reshape(block, columns, block) for each in (frame.data, frame.variance)
        )
        valid = np.isfinite(variance)
        cover[row] = np.mean(valid * (1e-3 + (data != np.roll(data, 1, axis=2))), axis=(0, 2))
        # The second brightest pixel, since a hot one is no star.
        ranked = np.sort(data.transpose(1, 0, 2).reshape(columns, -1), axis=1)
        rise = ranked[:, -2] - ranked[:, block**2 // 2]
        height[row] = rise / np.sqrt(variance.min(axis=(0, 2)))
    return height, cover


def without_blanks(frame: Frame) -> Frame:
    """Mask a mosaic's constant areas, whose silence and edges would pass for noise and PSF."""
    if not frame.variance_is_guess:
        return frame
    top, bottom = ndimage.maximum_filter(frame.data, 9), ndimage.minimum_filter(frame.data, 9)
    variance = np.where(ndimage.maximum_filter(top == bottom, 9), np.inf, frame.variance)
    return replace(frame, variance=variance) if np.isfinite(variance).mean() > 0.1 else frame


def _holds_source(problem: Problem, block: int, shape: tuple[int, ...]) -> Array:
    xy, variable = problem.start.given, problem.start.variable
    if problem.settings.fit_flux_scale and variable is not None:
        xy = xy[~variable]
    holds = np.zeros(shape, bool)
    x, y = np.clip(np.rint(xy) // block, 0, np.array(shape[::-1]) - 1).astype(int).T
    holds[y, x] = True
    return holds


def star_patchwork(frame: Frame, settings: Settings) -> Problem | None:
    """Lay bright stars from all over a frame side by side, if they hint at a varying PSF."""
    shape, fwhm = Box.of_shape(frame.data.shape).shape, frame.psf.fwhm
    y, x = (np.arange(_CELLS + 1) * side // _CELLS for side in shape)
    cells = [
        Box(np.array([x[j], y[i]]), np.array([x[j + 1], y[i + 1]]))
        for i, j in np.ndindex(_CELLS, _CELLS)
    ]
    if min(cells[0].shape) < patch_side(fwhm):
        return None
    stars = np.array([star for cell in cells if (star := _best_star(frame, cell))]).reshape(-1, 3)
    if len(stars) < _FEWEST_STARS or not _shapes_vary(frame, stars[:, :2]):
        return None
    patchwork = Patchwork(stars[np.argsort(-stars[:, 2])[:_MOST_STARS], :2], shape, fwhm)
    data, variance = patchwork.cut(frame.data, frame.variance)
    part = replace(
        frame,
        data=data,
        variance=variance,
        gain=None,  # each patch has lost its sky
        matrix=np.eye(2),
        offset=np.zeros(2),
        places=patchwork.places,
        psf_is_guess=True,  # or the patches' edges would be tried, at length, as galaxies
    )
    own = Settings(
        2,
        gaussian_resolution(min(2.0, 1.5 * fwhm)),
        psf_error=settings.psf_error,
        fit_noise_correlation=settings.fit_noise_correlation,
        threshold=_PATCHWORK_THRESHOLD,
        source_errors=False,
    )
    return Problem([part], own, Start(np.empty((0, 2)), search=True))


def _best_star(frame: Frame, cell: Box) -> tuple[float, float, float] | None:
    """Give x, y and height of that one of a cell's brightest peaks which is most like the PSF."""
    psf = frame.psf
    middle = (cell.first + cell.stop) // 2
    reach = np.minimum((cell.stop - cell.first) // 2, int(40 * psf.fwhm))
    box = Box(middle - reach, middle + reach)
    data, variance = frame.data[box.slices()], frame.variance[box.slices()]
    valid, radius = np.isfinite(variance), min(int(2 * psf.fwhm), psf.radius)
    if not valid.any():
        return None
    height = (data - np.median(data[valid])) / np.sqrt(np.median(variance[valid]))
    is_peak = (height > _BRIGHT) & (data == ndimage.maximum_filter(data, 2 * radius + 1))
    peaks = np.argwhere(is_peak & ndimage.minimum_filter(valid, 2 * radius + 1, mode="constant"))
    core = slice(psf.radius - radius, psf.radius + radius + 1)
    template = psf.samples[:: psf.oversampling, :: psf.oversampling][core, core]
    columns = np.array([template, *np.gradient(template), np.ones_like(template)]).reshape(4, -1).T
    best, least = None, 0.1  # of a stamp's power that the PSF leaves unexplained
    for y, x in peaks[np.argsort(-height[tuple(peaks.T)], kind="stable")[:6]]:
        stamp = height[y - radius : y + radius + 1, x - radius : x + radius + 1].ravel()
        misfit = np.var(stamp - columns @ np.linalg.lstsq(columns, stamp, rcond=None)[0])
        if misfit < least * np.var(stamp):
            best = float(x + box.first[0]), float(y + box.first[1]), float(height[y, x])
            least = misfit / np.var(stamp) / 2  # a fainter star has to be clearly better
    return best


def _shapes_vary(frame: Frame, xy: Array) -> bool:
    """Say whether quick fits of single stars show a smooth trend in shape across the field."""
    spline = ndimage.spline_filter(frame.psf.samples)
    shapes = np.array([_stretch_of_star(frame, spline, *each) for each in xy.astype(int)])
    u, v = frame.place_in_field(xy)
    terms = np.column_stack([np.ones(len(xy)), u, v, u * u, u * v, v * v])
    for shape in shapes.T:
        for design in terms[:, :3], terms:
            kept = np.ones(len(xy), bool)
            for _ in range(3):  # a blend must neither make a trend nor hide one
                trend = design @ np.linalg.lstsq(design[kept], shape[kept], rcond=None)[0]
                kept = np.abs(shape - trend) <= 6 * np.median(np.abs(shape - trend))
            explained, left = design.shape[1] - 1, kept.sum() - design.shape[1]
            ratio = np.var(trend[kept]) * left / explained / (np.var((shape - trend)[kept]) + 1e-12)
            if np.ptp(trend) > 2 * _LEAST_TREND and special.fdtrc(explained, left, ratio) < _CHANCE:
                return True
    return False


def _stretch_of_star(frame: Frame, spline: Array, x: int, y: int) -> Array:
    """Fit the PSF's stretch in x and y, and its shear, to the star whose peak is on this pixel."""
    psf = frame.psf
    radius = min(int(1.5 * psf.fwhm), psf.radius)
    stamp = frame.data[y - radius : y + radius + 1, x - radius : x + radius + 1].ravel()
    rows, columns = np.indices((2 * radius + 1,) * 2).reshape(2, -1) - radius

    def image(shape: Array) -> Array:
        across, up = columns - shape[3], rows - shape[4]
        at = np.array(
            [up - shape[1] * up - shape[2] * across, across - shape[0] * across - shape[2] * up]
        )
        return ndimage.map_coordinates(
            spline, (at + psf.radius) * psf.oversampling, prefilter=False
        )

    shape = np.zeros(5)
    for _ in range(5):
        model = image(shape)
        slopes = [(image(shape + nudge) - model) / 1e-3 for nudge in 1e-3 * np.eye(5)]
        design = np.column_stack([model, *slopes, np.ones(len(model)), rows, columns])
        solved = np.linalg.lstsq(design, stamp, rcond=None)[0]
        shape = shape + np.clip(solved[1:6] / solved[0], -0.3, 0.3)
    return shape[:3]
