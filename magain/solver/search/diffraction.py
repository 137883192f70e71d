"""The diffraction spikes of bright stars, which run on beyond any model of the PSF."""

import numpy as np
from scipy import ndimage

from magain.solver.model.drawing import draw_sources
from magain.solver.model.galaxy import describe
from magain.solver.model.scene import Scene
from magain.solver.problem import Array

_BRIGHTEST = 1e-3  # of a star's peak: a line of more light is the sky's
#: A source may be a piece of a spike below this signal to noise, or this axis ratio.
_NO_KNOT, _THIN = 30.0, 0.3
_ANGLES = np.radians(np.arange(0, 360, 1.5))
#: In FWHM: the steps along a ray, and where a spike starts and, at the latest, ends.
_STEP, _SHORTEST, _LONGEST = 0.5, 3.5, 100.0
#: It has to show on one of these stretches. A given PSF may hold the first.
_SHOWN = (6.0, 14.0), (14.0, 28.0)
_FLANKS, _STEADY = 2.5, 6.0  # in FWHM: beside a spike, and along it for longer than any star
_VOTE, _SURE = 1.5, 4.2  # in sigma: the most that one sample says, and what all must say
_FADED = 0.2  # in the noise of a pixel
_ONE_WAY = np.cos(np.radians(25))  # the mean of unit vectors that are all this close


def trace_spikes(scene: Scene) -> bool:
    """Count their light as noise, which nothing has to explain; say whether there are any."""
    exposures, sources, psfs = scene.exposures, scene.sources, scene.exposures.psfs
    most = _BRIGHTEST * sources.fluxes * psfs.peak * psfs.optics.amplitudes[:, 1]
    is_bright = ~sources.is_galaxy[:, None] & (most > 1.5 * np.sqrt(scene.noise.sky))
    is_bright &= [not each.patch_side for each in exposures.frames]
    if scene.settings.psf_error == 0 or not is_bright.any():
        return False
    is_thin = sources.is_galaxy & (describe(sources.shape)[:, 1] < _THIN)
    is_clear = (scene.signal() > _NO_KNOT) & ~is_thin
    clear, spikes = np.zeros((2, *exposures.shape))
    draw_sources(
        psfs.optics, sources.xy, sources.shape, sources.is_galaxy,
        sources.fluxes * is_clear[:, None], scene.floors, scene.windows, clear, clear,
    )  # fmt: skip
    used, places = exposures.used, exposures.to_pixels(sources.xy)
    for f in np.flatnonzero(is_bright.any(axis=0)):
        fwhm, rest = psfs.fwhm[f], (exposures.data[f] - clear[f]) * used[f]
        total, share = (ndimage.gaussian_filter(1.0 * each, 0.3 * fwhm) for each in (rest, used[f]))
        image = np.divide(total, share, out=np.full(share.shape, np.nan), where=share > 0.2)
        centres, limits = places[f, is_bright[:, f]], most[is_bright[:, f], f]
        for shown in (np.arange(*each, _STEP) for each in _SHOWN):
            votes = [_votes(image, centre, fwhm, shown) for centre in centres]
            # All stars have the same spikes, while chains of faint stars lie any way.
            angles = _directions(*np.average(votes, axis=0, weights=limits**2))
            for centre, limit in zip(centres, limits, strict=True) if len(angles) else ():
                y, x, light = _trace(image, centre, angles, fwhm, shown[-1])
                np.maximum.at(spikes[f], (y, x), light.clip(0, limit))
        spikes[f] = ndimage.maximum_filter(spikes[f], 2 * int(fwhm + 0.5) + 1)
    scene.noise.spikes = spikes
    sources.retry_weight[exposures.at(spikes, sources.xy).any(axis=1)] = 0
    return bool(spikes.any())


def _votes(image: Array, centre: Array, fwhm: float, radii: Array) -> Array:
    """Sum for each ray how far its samples stand out, whether they are narrow, and their number."""
    excess = _excess(image, centre, _ANGLES, radii, fwhm)
    is_seen = np.isfinite(excess)
    scatter = 1.48 * np.median(np.abs(excess[is_seen])) if is_seen.any() else 1.0
    # A ray through a galaxy stands above its flanks too, and far more above those further out.
    is_narrow = np.sign(excess - 0.5 * _excess(image, centre, _ANGLES, radii, fwhm, 2 * _FLANKS))
    height = np.clip(excess / (scatter + 1e-30), -_VOTE, _VOTE)
    return np.asarray(np.nansum([height, is_narrow, is_seen], axis=2))


def _directions(votes: Array, narrow: Array, seen: Array) -> Array:
    """Give the rays that stand out all along, as their opposites do."""
    is_spike = (votes > 0.5 * _SURE * np.sqrt(seen)) & (narrow > 0.3 * seen)
    votes, seen = (each + np.roll(each, len(each) // 2) for each in (votes, seen))
    angles = _ANGLES[is_spike & (votes > _SURE * np.sqrt(seen))]
    # Spikes point several ways, and a neighbour lies in one.
    is_alone = np.abs(np.exp(1j * angles).sum()) > _ONE_WAY * len(angles)
    return angles[:0] if is_alone else angles


def _trace(
    image: Array, centre: Array, angles: Array, fwhm: float, least: float
) -> tuple[Array, Array, Array]:
    """Give the rows, the columns and the light of spikes, until they fade beyond ``least`` FWHM."""
    radii = np.arange(_SHORTEST, _LONGEST, _STEP)
    # A gap in the data does not end a spike.
    excess = np.nan_to_num(_excess(image, centre, angles, radii, fwhm), nan=_FADED)
    light = ndimage.median_filter(excess, (1, int(_STEADY / _STEP) + 1))
    goes_on = np.logical_and.accumulate((light >= _FADED) | (radii < least), axis=1)
    y, x = np.rint(_along(centre, angles[:, None], radii * fwhm)).astype(int)
    goes_on &= (x >= 0) & (x < image.shape[1]) & (y >= 0) & (y < image.shape[0])
    # A spike is no fainter further in, where the PSF may have taken up some of it.
    light = np.maximum.accumulate((light * goes_on)[:, ::-1], axis=1)[:, ::-1]
    return y[goes_on], x[goes_on], light[goes_on]


def _excess(
    image: Array, centre: Array, angles: Array, radii: Array, fwhm: float, flanks: float = _FLANKS
) -> Array:
    """Give the light along rays, less that on their flanks at the same distance from the star."""
    places = (
        _along(centre, angles[:, None] + n * flanks / radii, radii * fwhm) for n in (0, -1, 1)
    )
    middle, left, right = (
        ndimage.map_coordinates(image, each, order=1, cval=np.nan) for each in places
    )
    return middle - (np.fmin(left, right) + np.fmax(left, right)) / 2


def _along(centre: Array, angles: Array, radii: Array) -> Array:
    return np.array([centre[1] + radii * np.sin(angles), centre[0] + radii * np.cos(angles)])
