"""The background, and changes of it, on the fine grid and in the data's unit."""

import numpy as np
from scipy import fft

from magain.solver.inference.layout import Layout, picked
from magain.solver.inference.posterior import Deviation
from magain.solver.model.galaxy import add_galaxy, galaxy_reach, psf_gaussians
from magain.solver.model.scene import Scene
from magain.solver.model.sources import Sources
from magain.solver.model.wings import core_moments
from magain.solver.numerics.splines import draw_profile
from magain.solver.problem import Array

_FAINTEST = 0.003  # of a pixel's noise
_NUDGE = 0.02  # of a change, for its derivative


def fine_sources(scene: Scene, band: int, sources: Sources, flux: Array) -> Array:
    """Draw points and galaxies at the resolution ``r``, with these fluxes in the solver's unit."""
    fine, profile, points = scene.grid.oversampling, scene.settings.resolution, ~sources.is_galaxy
    xy, flux = fine * (sources.xy + 0.5) - 0.5, flux * scene.units[band] * fine**2
    image = np.zeros(np.multiply(scene.grid.frame_shape, fine))
    draw_profile(profile, xy[points], flux[points], image)
    if sources.is_galaxy.any():
        step, matrix = 1 / profile.oversampling, fine * np.eye(2, 3)
        blur = psf_gaussians(profile.samples, step, core_moments(profile.samples, step))
    for k in np.flatnonzero(sources.is_galaxy):
        floor = _FAINTEST * scene.units[band] / (abs(flux[k]) + 1e-30)
        reach = np.array(galaxy_reach(sources.shape[k], matrix, blur, floor))
        first, stop = np.clip([xy[k] - reach + 1, xy[k] + reach + 1], 0, image.shape[::-1]).astype(
            int
        )
        out = np.zeros((1, *(stop - first)[::-1]), np.float32)
        x, y = xy[k] - first
        add_galaxy(x, y, sources.shape[k], matrix, blur, floor, out)
        image[first[1] : stop[1], first[0] : stop[0]] += flux[k] * out[0]
    return image


def fine_profiles(scene: Scene, band: int) -> Array:
    """Draw the galaxies that the search found, and the user's components."""
    galaxies = scene.sources[scene.sources.is_galaxy]
    image = fine_sources(scene, band, galaxies, galaxies.fluxes[:, scene.exposures.leads[band]])
    return sum((each.fine_image() for each in scene.components), image)


def fine_background(scene: Scene, band: int) -> Array:
    """Draw ``h`` with the sky and the profiles."""
    if scene.held_background is not None:
        return scene.held_background + fine_profiles(scene, band)
    image = scene.grid.to_fine(scene.background[band]) * scene.units[band] + fine_profiles(
        scene, band
    )
    y, x = ((np.arange(side) + 0.5) / scene.grid.oversampling - 0.5 for side in image.shape)
    level, by_x, by_y = scene.exposures.planes[band]
    image += level + by_x * x + by_y * y[:, None]
    return np.maximum(image, 0) if scene.settings.positive else image


def fine_change(scene: Scene, layout: Layout, band: int, change: Deviation, hidden: Array) -> Array:
    """Draw what a change does to the background, of which the ``hidden`` sources are part.

    It is linear: only then does ``h`` make up for the profiles as it does in the posterior.
    """
    image = scene.grid.to_fine(change.background[band]) * scene.units[band]
    frame = scene.exposures.leads[band]
    for component, own in zip(scene.components, layout.of_component, strict=True):
        image += np.tensordot(change.unknowns[own], component.fine_slopes, 1) if len(own) else 0
    for step in (_NUDGE, -_NUDGE) if hidden.any() else ():
        moved = scene.sources[hidden]
        moved.xy += step * change.unknowns[layout.of_xy[hidden]]
        moved.shape += step * picked(change.unknowns, layout.of_shape[hidden])
        flux = moved.fluxes[:, frame] + step * change.unknowns[layout.of_flux[hidden, frame]]
        image += fine_sources(scene, band, moved, flux) / (2 * step)
    return image


def finest_waves(scene: Scene, band: int, shape: tuple[int, ...]) -> Array:
    """Give the prior's amplitude, for a lambda of 1, of each wave too fine for the solver's nodes.

    The data say nothing of these, so they are zero in the fit but not in its errors. The waves are
    those of the half spectrum of ``shape`` fine pixels.
    """
    grid, profile, penalty = scene.grid, scene.settings.resolution, scene.bands[band].penalty
    ky, kx = fft.fftfreq(shape[0]), fft.rfftfreq(shape[1])
    samples = profile.samples[:: profile.oversampling, :: profile.oversampling]
    offsets = np.arange(-profile.radius, profile.radius + 1)
    along_y, along_x = (np.exp(-2j * np.pi * np.outer(k, offsets)) for k in (ky, kx))
    roughness = np.maximum(np.abs(1 - along_y @ (samples / samples.sum()) @ along_x.T), 1e-6)
    beyond = np.maximum(np.abs(ky[:, None]), kx) > grid.sampling / grid.oversampling / 2
    cost = roughness**penalty.power * (1 + penalty.stiffness) ** 0.25
    return beyond * scene.settings.background_is_free / cost
