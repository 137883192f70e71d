"""A frame whose gain differs from pixel to pixel, as that of a mosaic does with its exposure."""

from typing import Any

import numpy as np
from astropy.nddata import CCDData

from magain.solver.problem import Array


class FrameWithGain(CCDData):
    """Slices and copies keep ``gain_map``. Arithmetic drops it, since it could make it wrong."""

    def __init__(self, data: Any, *args: Any, gain_map: Array | None = None, **kwargs: Any) -> None:
        super().__init__(data, *args, **kwargs)
        if gain_map is None and isinstance(data, FrameWithGain) and data.gain_map is not None:
            gain_map = np.array(data.gain_map)
        #: Electrons per unit of the data.
        self.gain_map: Array | None = gain_map

    def _slice(self, item: Any) -> dict[str, Any]:
        gain_map = None if self.gain_map is None else self.gain_map[item]
        return {**super()._slice(item), "gain_map": gain_map}
