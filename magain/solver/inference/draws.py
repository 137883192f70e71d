"""Scenes drawn from the posterior, for users to carry the errors into what they derive."""

import numpy as np
from scipy import fft

from magain.solver.inference.errors import Errors
from magain.solver.inference.fine_grid import fine_change, finest_waves
from magain.solver.inference.posterior import Deviation, Posterior
from magain.solver.problem import Array, Draws

_STREAM = 1  # not that of the errors' own draws


def draw_scenes(
    posterior: Posterior,
    band: int,
    errors: Errors,
    listed: Array,
    background: Array,
    smoothing: Array,
) -> Draws:
    """Draw around the fit; ``background`` and ``smoothing`` are those of the `Solution`."""
    scene, layout, count = posterior.scene, posterior.layout, posterior.scene.settings.draws
    sources, frames = scene.sources, scene.bands[band].frames
    random = np.random.default_rng([0, _STREAM, 1])
    waves = finest_waves(scene, band, background.shape)
    steps, backgrounds = np.empty((count, layout.size)), np.empty((count, *background.shape))
    for n, (followed, own) in enumerate(posterior.draws(count, _STREAM)):
        steps[n] = followed.unknowns + own
        change = Deviation(followed.background, steps[n])
        backgrounds[n] = background + fine_change(scene, layout, band, change, ~listed)
        if waves.any():
            noise = fft.rfft2(random.standard_normal(background.shape))
            backgrounds[n] += fft.irfft2(waves * noise, background.shape) / np.sqrt(smoothing)
    positions = sources.xy + steps[:, layout.of_xy]
    if len(layout.of_offset):
        positions += sources.anchored[:, None] * steps[:, None, layout.of_offset]
    # As in the errors, what all fluxes share through the PSF is left out.
    scales = 1 - steps @ errors.common_mode
    fluxes = (sources.fluxes * scales[:, None, None] + steps[:, layout.of_flux]) * scene.units[band]
    flux = np.where(errors.seen.any(axis=1), np.sum(errors.shares * fluxes, axis=2), np.nan)
    fluxes = np.where(errors.seen, fluxes, np.where(sources.present, np.nan, 0))
    return Draws(positions[:, listed], flux[:, listed], fluxes[:, listed][..., frames], backgrounds)
