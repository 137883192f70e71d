"""What lies around a place, as far as it sets the price of a source there."""

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from magain.solver.model import priors
from magain.solver.model.scene import Scene
from magain.solver.numerics.compiled import kernel
from magain.solver.problem import Array

_RELIEF_WIDTH = 4.0  # in FWHM
_CLEAR = 0.4  # the share of its peak that is a clear star's own
_GLARE = 0.45  # of a star, one FWHM away
_price = kernel(priors.price)  # a trial asks many times, for a few sources


class Surroundings:
    """The clear stars, and the relief of the model in the frame that shows the most detail."""

    def __init__(self, scene: Scene) -> None:
        self._scene, exposures, fwhm = scene, scene.exposures, scene.grid.fwhm
        psfs, precision = exposures.psfs, scene.sky_precision
        f = int(
            np.argmin(
                psfs.fwhm / exposures.zoom * np.where(precision > 0.1 * precision.max(), 1, 9)
            )
        )
        model = exposures.crop(exposures.model, f)
        relief = model - ndimage.minimum_filter(
            model, 2 * int(_RELIEF_WIDTH * psfs.fwhm[f] / 2 + 0.5) + 1
        )
        self._relief = (
            relief * np.sqrt(precision.sum()) / (psfs.peak[f] * psfs.optics.amplitudes[f, 1])
        )
        self._registration = psfs.optics.registration[f].copy()
        xy, signal = scene.sources.xy, scene.signal() * ~scene.sources.is_galaxy
        # What is faint in a bright star's glare may be a bump of its wings.
        distances, near = KDTree(xy / fwhm).query(xy / fwhm, np.arange(2, 2 + 2 * priors.CROWD))
        glare = np.append(signal, 0)[near] * np.minimum(_GLARE / (distances**2 + 1e-9), 0.2)
        is_clear = (signal > glare.max(axis=1, initial=0)) & (signal > _CLEAR * self.relief(xy))
        self._clear = KDTree(xy[is_clear])

    def stars(self, xy: Array) -> Array:
        """Count the clear stars around some places."""
        radius = priors.CROWD_RADIUS * self._scene.grid.fwhm
        return self._clear.query_ball_point(xy, radius, return_length=True)

    def crowd(self, least: float) -> Array:
        """Give the places of the stars that have at ``least`` so many others around them."""
        return self._clear.data[self.stars(self._clear.data) > least]

    def relief(self, xy: Array) -> Array:
        """Give the signal to noise of a star that is as high as the light at some places."""
        return _interpolate(self._relief, self._registration, np.array(xy, order="C"))

    def price(
        self, xy: Array, signal: Array, is_galaxy: Array | bool, stars: Array | None = None
    ) -> Array:
        """Give the price of sources; the count of `stars` around them may be known."""
        scene, stars = self._scene, self.stars(xy) if stars is None else stars
        kinds = np.zeros(len(xy), bool) | is_galaxy
        threshold, bands = float(scene.settings.threshold), len(scene.bands)
        return _price(signal, kinds, threshold, bands, stars, self.relief(xy))


@kernel
def _interpolate(image: Array, m: Array, xy: Array) -> Array:
    """Read an image linearly, at places that the registration ``m`` carries to it."""
    out, (height, width) = np.empty(len(xy)), image.shape
    for k in range(len(xy)):
        x = min(max(m[0, 0] * xy[k, 0] + m[0, 1] * xy[k, 1] + m[0, 2], 0.0), width - 1.0)
        y = min(max(m[1, 0] * xy[k, 0] + m[1, 1] * xy[k, 1] + m[1, 2], 0.0), height - 1.0)
        i, j, up, right = int(y), int(x), int(np.ceil(y)), int(np.ceil(x))
        below = image[i, j] + (x - j) * (image[i, right] - image[i, j])
        above = image[up, j] + (x - j) * (image[up, right] - image[up, j])
        out[k] = below + (y - i) * (above - below)
    return out
