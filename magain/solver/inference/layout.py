"""Where each unknown stands in a step's vector: in the order that keeps the factor's rows short."""

import numpy as np

from magain.solver.model.scene import Scene
from magain.solver.problem import Array


class Layout:
    """Indices into the vector of unknowns.

    Attributes
    ----------
    of_flux : ndarray
        ``(sources, frames)``. A constant source has the same index in every frame.
    of_xy : ndarray
        ``(sources, 2)``.
    free, of_frame : list of ndarray
        For each frame, which of its parameters are fitted, and their indices.
    of_offset : ndarray
        Empty, unless some sources are anchored.
    of_component : list of ndarray
        Each component's free parameters.
    shared : ndarray
        Those of the offset and the components together, which touch every frame.
    """

    def __init__(self, scene: Scene, variable: Array) -> None:
        sources, frames = scene.sources, len(scene.exposures)
        self.free = [
            each.free_parameters(scene.refine_psf, len(sources)) for each in scene.exposures
        ]
        owners = np.repeat(np.arange(frames), [len(each) for each in self.free])
        # Sources sorted along the frame's longer side overlap only those near them in that order.
        height, width = scene.grid.frame_shape
        rank = np.argsort(np.argsort(sources.xy[:, int(height >= width)]))
        # Each unknown gets a key, and its place is its key's rank. Unknowns that all others touch
        # go last: the frames' parameters, unless it is the sources that are few.
        span = len(sources) + 1
        epochs = np.where(variable[:, None], np.arange(frames), frames)
        by_frame = frames > 1 and len(sources) < 4 * frames
        flux_keys = rank[:, None] * (frames + 1) + epochs
        xy_keys, own_keys = rank * (frames + 1) + frames, np.full(len(owners), span * (frames + 1))
        if by_frame:
            flux_keys, xy_keys = epochs * span + rank[:, None], frames * span + rank
            own_keys = owners * span + len(sources)
        keys = [3 * flux_keys.ravel(), (3 * xy_keys[:, None] + [1, 2]).ravel()]
        stride = len(owners) + 1
        everything = np.r_[
            np.concatenate(keys) * stride, 3 * own_keys * stride + np.arange(len(owners))
        ]
        distinct, index = np.unique(everything, return_inverse=True)
        self.size = len(distinct)
        flux, xy, own = np.split(index, np.cumsum([len(each) for each in keys]))
        self.of_flux, self.of_xy = flux.reshape(len(sources), frames), xy.reshape(-1, 2)
        self.of_frame = [own[owners == n] for n in range(frames)]
        counts = [2 * scene.anchored.any(), *(each.free.sum() for each in scene.components)]
        self.shared = self.size + np.arange(sum(counts))
        self.size += len(self.shared)
        self.of_offset, *self.of_component = np.split(self.shared, np.cumsum(counts)[:-1])

    def of_sources(self, frame: int = 0) -> Array:
        """Give each source's flux in one frame, x and y."""
        return np.column_stack([self.of_flux[:, frame], self.of_xy])
