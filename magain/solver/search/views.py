"""What the frames have in common, as a few images on which the search tries its edits.

Frames of one band, scale and seeing make one view: the model as one of them sees it, plus the mean
residual of all. A frame that is like no other is its own view.
"""

import numpy as np

from magain.solver.model.drawing import Optics, draw_sources, windows_of
from magain.solver.model.scene import Scene
from magain.solver.model.sources import Sources
from magain.solver.problem import Array

_ALIKE_SEEING, _ALIKE_SCALE = np.log(1.3), 0.15


class Views:
    """Stacks with a plane for each view, band by band.

    Attributes
    ----------
    frames : ndarray
        The frame through whose pixels and PSF each view sees.
    shares : ndarray
        ``(all frames, views)``: each frame's share in a view.
    rest : ndarray
        The data less all but the free part of ``h``.
    """

    def __init__(self, scene: Scene) -> None:
        self._scene, exposures = scene, scene.exposures
        totals = scene.fair_weight.sum(axis=(1, 2))
        groups = _groups(scene)
        self.frames = frames = np.array([_deputy(scene, group) for group in groups])
        self.band, self.fwhm, self.zoom = (
            exposures.band[frames],
            exposures.psfs.fwhm[frames],
            exposures.zoom[frames],
        )
        tables, *per_frame = exposures.psfs.optics
        self.optics = Optics(tables, *(each[frames] for each in per_frame))
        self.shares = np.zeros((len(exposures), len(groups)))
        self.rest, self.weight = np.zeros((2, len(groups), *exposures.shape[1:]))
        residual = exposures.residual
        for n, (group, deputy) in enumerate(zip(groups, frames, strict=True)):
            self.shares[group, n] = (totals[group] + 1e-30) / (totals[group] + 1e-30).sum()
            self.rest[n], self.weight[n] = _mean(scene, residual, group, deputy)
        if scene.settings.background_is_free:
            self.rest += scene.blur(scene.background)[frames]
        self.is_single = np.array([len(group) == 1 for group in groups])

    def add(self, sources: Sources, sign: float) -> None:
        """Add sources to `rest`, or subtract them."""
        fluxes = sign * sources.fluxes @ self.shares
        floors, radii = (each.take(self.frames, 1) for each in self._scene.extents(sources))
        drawn = self.optics, sources.xy, sources.shape, sources.is_galaxy
        windows = windows_of(*drawn, radii, floors)
        draw_sources(*drawn, fluxes, floors, windows, self.rest, self.rest)


def _groups(scene: Scene) -> list[Array]:
    exposures = scene.exposures
    seeing, scale = np.log(exposures.psfs.fwhm / exposures.zoom), np.log(exposures.zoom)
    waiting, groups = np.lexsort((seeing, exposures.band)), []
    while len(waiting):
        first = waiting[0]
        alike = (exposures.band[waiting] == exposures.band[first]) & (
            seeing[waiting] < seeing[first] + _ALIKE_SEEING
        )
        alike &= np.abs(scale[waiting] - scale[first]) < _ALIKE_SCALE
        groups.append(waiting[alike])
        waiting = waiting[~alike]
    return groups


def _deputy(scene: Scene, group: Array) -> int:
    """Choose, of the frames that show the most, the one of middling seeing."""
    seen = scene.exposures.valid[group].sum(axis=(1, 2))
    whole = group[seen >= 0.9 * seen.max()]
    return int(whole[(len(whole) - 1) // 2])


def _mean(scene: Scene, residual: Array, group: Array, deputy: int) -> tuple[Array, Array]:
    """Average on the deputy's pixels. Taking the nearest of the others' keeps the noise white."""
    if len(group) == 1:
        return residual[deputy], scene.fair_weight[deputy]
    exposures, optics = scene.exposures, scene.exposures.psfs.optics
    own, pixels = optics.registration[deputy], np.indices(exposures.shape[1:])[::-1]
    xy = np.linalg.inv(own[:, :2]) @ (pixels.reshape(2, -1) - own[:, 2:])
    brightness = optics.amplitudes[:, 1] / exposures.zoom**2
    total, weight = np.zeros((2, *pixels.shape[1:]))
    for f in group:
        m, ratio = optics.registration[f], brightness[f] / brightness[deputy]
        x, y = np.rint(m[:, :2] @ xy + m[:, 2:]).astype(int).reshape(pixels.shape)
        height, width = exposures.shapes[f]
        inside = (x >= 0) & (x < width) & (y >= 0) & (y < height)
        at = (y * x.shape[1] + x) * inside
        seen = ratio * inside * scene.fair_weight[f].take(at)
        total += seen * residual[f].take(at)
        weight += seen * ratio
    return total / (weight + 1e-300), weight
