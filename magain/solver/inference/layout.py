"""Where each unknown stands in a step's vector: in the order that keeps the factor's rows short."""

import numpy as np

from magain.solver.model.scene import Scene
from magain.solver.problem import Array


class Layout:
    """Indices into the vector of unknowns. Those of held values are -1.

    Attributes
    ----------
    of_flux : ndarray
        ``(sources, frames)``. A constant source has the same index in all frames of a band.
    of_xy, of_shape : ndarray
        ``(sources, 2)`` and ``(sources, 4)``.
    of_frame : ndarray
        ``(frames, parameters)``.
    of_offset : ndarray
        Empty, unless some sources are anchored.
    of_component : list of ndarray
        Each component's free parameters.
    shared : ndarray
        Those of the offset and the components together, which touch every frame.
    """

    def __init__(self, scene: Scene, free: Array, windows: Array) -> None:
        """Order the sources' unknowns and the frames' ``free`` parameters."""
        sources, band = scene.sources, scene.exposures.band
        count, frames, bands = len(sources), len(band), len(scene.bands)
        # A source's unknowns: a flux for each frame or for each band, its position, and its shape.
        slots = np.zeros((count, frames + bands + 6), bool)
        slots[:, :frames], slots[:, frames:-6] = (
            sources.variable[:, None],
            ~sources.variable[:, None],
        )
        slots[:, -6:-4], slots[:, -4:-1], slots[:, -1] = (
            True,
            scene.has_shape[:, None],
            sources.is_galaxy,
        )
        # Sorted by where their windows end, sources overlap only those just before them.
        axis = int(np.argmin(scene.grid.frame_shape))
        order = np.argsort(windows[0, :, axis] + windows[0, :, 2 + axis], kind="stable")
        slots = slots[order]
        if _frames_go_first(
            slots, free, windows[0, :, 2 + axis].sum() / max(scene.grid.frame_shape)
        ):
            of_frames = _numbered(np.c_[slots[:, :frames].T, free], 0)
            index = np.c_[of_frames[:, :count].T, _numbered(slots[:, frames:], of_frames.max() + 1)]
            self.of_frame = of_frames[:, count:]
        else:
            index, self.of_frame = _numbered(slots, 0), _numbered(free, slots.sum())
        index = index[np.argsort(order)]
        self.of_flux = np.where(
            sources.variable[:, None], index[:, :frames], index[:, frames + band]
        )
        self.of_xy, self.of_shape = index[:, -6:-4], index[:, -4:]
        counts = [2 * sources.anchored.any(), *(each.free.sum() for each in scene.components)]
        self.shared = slots.sum() + free.sum() + np.arange(sum(counts))
        self.size = int(slots.sum() + free.sum() + sum(counts))
        self.of_offset, *self.of_component = np.split(self.shared, np.cumsum(counts)[:-1])


def picked(vector: Array, index: Array) -> Array:
    """Look unknowns up, with zero for those that are held."""
    return np.append(vector, 0.0)[index]


def _numbered(used: Array, first: int) -> Array:
    return np.where(used, first + np.cumsum(used).reshape(used.shape) - 1, -1)


def _frames_go_first(slots: Array, free: Array, neighbours: float) -> bool:
    """Compare the work of eliminating what each frame has alone, or else the sources, first."""
    frames = len(free)
    own, common = slots[:, :frames].sum(axis=0) + free.sum(axis=1), float(slots[:, frames:].sum())
    size, tail = float(slots.sum()), float(free.sum())
    band = min(neighbours * size / max(len(slots), 1), size)
    return bool(
        np.sum(own * (own / 2 + common) ** 2) + common**3 / 3
        < size * (band + tail) ** 2 + tail**3 / 3 - 1e6
    )
