"""The derivatives of the model by the sources' unknowns and by the frames' own, as stamps."""

import numpy as np

from magain.solver.inference.layout import Layout
from magain.solver.model import parameters as own
from magain.solver.model.drawing import (
    PLANES,
    Optics,
    draw_source,
    draw_star,
    field_terms,
    place_of,
    to_pixels,
    windows_of,
)  # fmt: skip
from magain.solver.model.psf import RADII
from magain.solver.model.scene import Scene
from magain.solver.numerics.compiled import Index, kernel
from magain.solver.numerics.fours import add_window
from magain.solver.numerics.stamps import Stamps
from magain.solver.problem import Array

_LEFT_OUT = 1e-3  # the share of what a star's pixels say of it that its window may miss
_GALAXY_FLOOR = 4.0  # times that to which it is drawn
_ALL, _STARS, _ANCHORED, _GALAXIES = range(4)
_ONE, _X, _Y, _MINUS_Y = 0, 6, 7, 8  # with the terms of the field: a place from the frame's middle
_ZOOM = 9  # the relative zoom for a pixel at the frame's edge
#: A frame's column is a sum over sources. For each part: its column, plane, term, and whose.
_RECIPES = np.array([
    *((own.SHIFT[n], 1 + n, _ONE, _ALL) for n in (0, 1)),
    (own.SCALE[0], 0, _ONE, _STARS),
    (own.TURN[0], 1, _MINUS_Y, _ALL), (own.TURN[0], 2, _X, _ALL),
    (own.TURN[1], 1, _X, _ALL), (own.TURN[1], 2, _Y, _ALL), (own.TURN[1], 3, _ZOOM, _GALAXIES),
    *((mode, 3 + n % 3, n // 3, _STARS) for n, mode in enumerate(own.STRETCH_TERMS)),
    *((own.WHOLE + n, 1 + n, _ONE, _ANCHORED) for n in (0, 1)),
])  # fmt: skip


def fitted_windows(scene: Scene) -> Array:
    """Choose the windows that hold nearly all that the data say of each source."""
    sources, psfs = scene.sources, scene.exposures.psfs
    # A core that is masked, or that a private error rules, leaves it to the wings.
    core = scene.exposures.at(scene.weight, sources.xy) * scene.noise.factor * scene.noise.sky
    enough = _LEFT_OUT * np.minimum(core, 1) * psfs.whole_power
    radii = RADII[np.sum(psfs.power[:, :-1] > enough[..., None], axis=2)] * psfs.fwhm + 0.5
    windows = windows_of(
        psfs.optics,
        sources.xy,
        sources.shape,
        sources.is_galaxy,
        np.ascontiguousarray(radii),
        _GALAXY_FLOOR * scene.floors,
    )
    first = np.maximum(windows[..., :2], scene.windows[..., :2])
    stop = np.minimum(*(each[..., :2] + each[..., 2:] for each in (windows, scene.windows)))
    return np.concatenate([first, np.maximum(stop - first, 0)], axis=2)


def make_stamps(scene: Scene, layout: Layout, windows: Array, root_weight: Array) -> Stamps:
    """Draw the columns of ``sqrt(W) J``, but for those of the PSF's correction."""
    sources, exposures = scene.sources, scene.exposures
    (frames, height, width), count = exposures.shape, len(sources)
    unknowns = np.full((frames, count, 9), -1)
    unknowns[..., 0], unknowns[..., 1:3], unknowns[..., 3:7] = (
        layout.of_flux.T,
        layout.of_xy,
        layout.of_shape,
    )
    unknowns = unknowns.reshape(frames, count, 3, 3)
    areas = (
        3
        * windows[..., 2:3]
        * windows[..., 3:]
        * (unknowns[..., 0] >= 0)
        * sources.present.T[..., None]
    )
    starts = np.where(areas, np.cumsum(areas).reshape(areas.shape) - areas, -1)
    modes = np.flatnonzero(np.any(layout.of_frame[:, : own.WHOLE] >= 0, axis=0))
    of_whole = np.c_[layout.of_frame[:, modes], np.tile(layout.shared, (frames, 1))]
    of_whole = np.pad(of_whole, ((0, 0), (0, -of_whole.shape[1] % 3)), constant_values=-1)
    values = np.zeros(areas.sum() + of_whole.size * height * width, np.float32)
    whole = values[areas.sum() :].reshape(*of_whole.shape, height, width)
    columns = np.r_[modes, own.WHOLE + np.arange(len(layout.of_offset))]
    recipes = _RECIPES[np.isin(_RECIPES[:, 0], columns)]
    recipes[:, 0] = np.searchsorted(columns, recipes[:, 0])
    _draw_columns(
        exposures.psfs.optics, sources.xy, sources.shape, sources.is_galaxy, sources.anchored,
        sources.fluxes, scene.floors, windows, starts, root_weight, values, recipes, whole,
    )  # fmt: skip
    _finish_whole(scene, modes, len(layout.of_offset), whole)
    whole *= root_weight[:, None]
    f, k, _ = np.nonzero(areas)
    of_whole = of_whole.reshape(frames, -1, 3)
    g, n = np.nonzero(np.any(of_whole >= 0, axis=2))
    return Stamps(
        np.r_[np.c_[f, windows[f, k]], np.c_[g, np.tile([0, 0, width, height], (len(g), 1))]],
        np.r_[unknowns[areas > 0], of_whole[g, n]],
        np.r_[starts[areas > 0], areas.sum() + 3 * height * width * (g * of_whole.shape[1] + n)],
        values,
    )


def _finish_whole(scene: Scene, modes: Array, offsets: int, whole: Array) -> None:
    """Add what the sources do not give. The PSF's columns leave out ``h``, which mimics them."""
    exposures, sources, (x, y) = scene.exposures, scene.sources, scene.exposures.from_middle
    column = {mode: whole[:, n] for n, mode in enumerate(modes)}
    if own.SHIFT[0] in column:
        along_y, along_x = np.gradient(exposures.extended.astype(np.float32), axis=(1, 2))
        column[own.SHIFT[0]] -= along_x
        column[own.SHIFT[1]] -= along_y
        if own.TURN[0] in column:
            column[own.TURN[0]] -= x * along_y - y * along_x
            column[own.TURN[1]] -= x * along_x + y * along_y
    for mode, image in zip(np.r_[own.SKY, own.TILT], (1.0, x, y), strict=True):
        if mode in column:
            column[mode][:] = image
    if own.WINGS[0] in column:
        first, stars = int(np.searchsorted(modes, own.WINGS[0])), ~sources.is_galaxy
        fluxes = sources.fluxes * stars[:, None] * exposures.psfs.is_guess
        _draw_wings(
            exposures.psfs.optics, sources.xy, sources.shape, fluxes, scene.windows, first, whole
        )
    rest = whole[:, len(modes) :]
    if offsets:
        rest[:, :2] = np.einsum(
            "fab,fayx->fbyx", exposures.psfs.optics.registration[..., :2], rest[:, :2]
        )
    for n, slope in enumerate(slope for each in scene.components for slope in each.slopes):
        rest[:, offsets + n] = scene.blur(slope[None])


@kernel
def _draw_columns(
    optics: Optics, xy: Array, shape: Array, is_galaxy: Array, anchored: Array, fluxes: Array,
    floors: Array, windows: Array, starts: Array, root_weight: Array, values: Array, recipes: Array,
    whole: Array,
) -> None:  # fmt: skip
    scratch = np.empty(PLANES * root_weight[0].size, np.float32)
    weights = np.empty(root_weight[0].size, np.float32)
    for f in range(len(windows)):
        m = optics.registration[f].astype(np.float32)
        for k in range(len(xy)):
            if starts[f, k, 0] < 0:
                continue
            left, bottom, width, height = windows[f, k]
            area = width * height
            out = scratch[: PLANES * area].reshape(PLANES, height, width)
            amplitude = draw_source(
                optics, f, xy[k], shape[k], is_galaxy[k], floors[k, f], out, left, bottom
            )
            flux, (x, y) = amplitude * fluxes[k, f], to_pixels(optics, f, xy[k])
            u, v = place_of(optics, f, x, y)
            across, up = optics.sides[f, 0], optics.sides[f, 1]
            x, y = (2 * x - across + 1) / max(across, up), (2 * y - up + 1) / max(across, up)
            terms, takes_part = (
                (*field_terms(u, v), x, y, -y, 2 / max(across, up)),
                (True, not is_galaxy[k], anchored[k], is_galaxy[k]),
            )
            for n in range(len(recipes)):
                column, plane, term, whose = recipes[n]
                if takes_part[whose]:
                    scale = np.float32(flux * terms[term])
                    add_window(scale, out[plane], whole[f, column], left, bottom)
            planes = out.reshape(PLANES, area)
            by_x, by_y, a, b, c, d = planes[1], planes[2], m[0, 0], m[0, 1], m[1, 0], m[1, 1]
            for n in range(area):
                by_x[n], by_y[n] = a * by_x[n] + c * by_y[n], b * by_x[n] + d * by_y[n]
            for i in range(height):
                for j in range(width):
                    weights[Index(i * width + j)] = root_weight[
                        f, Index(bottom + i), Index(left + j)
                    ]
            for plane in range(PLANES):
                start = starts[f, k, plane // 3]
                if start >= 0:
                    scale, part = np.float32(flux if plane else amplitude), planes[plane]
                    column_values = values[start + plane % 3 * area :]
                    for n in range(area):
                        column_values[n] = scale * weights[n] * part[n]


@kernel
def _draw_wings(
    optics: Optics, xy: Array, shape: Array, fluxes: Array, windows: Array, first: int, whole: Array
) -> None:
    scratch = np.empty(whole[0, 0].size, np.float32)
    for f in range(len(windows)):
        for k in range(len(xy)):
            left, bottom, width, height = windows[f, k]
            out, (x, y) = (
                scratch[: width * height].reshape(1, height, width),
                to_pixels(optics, f, xy[k]),
            )
            for part in range(3 if fluxes[k, f] else 0):
                draw_star(optics, f, x, y, shape[k], 1 + part, out, left, bottom)
                scale = np.float32(fluxes[k, f] * optics.amplitudes[f, 0])
                add_window(scale, out[0], whole[f, first + part], left, bottom)
