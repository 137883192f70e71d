"""Scenes drawn from the posterior, for users to carry the errors into what they derive."""

import numpy as np
from scipy import fft

from magain.solver.inference.errors import Errors
from magain.solver.inference.fine_grid import BackgroundChanges, finest_waves
from magain.solver.inference.posterior import Deviation, Posterior
from magain.solver.problem import Array, Draws

_STREAM = 1  # not that of the errors' own draws


def draw_scenes(posterior: Posterior, errors: Errors, background: Array, smoothing: Array) -> Draws:
    """Draw around the fit; ``background`` and ``smoothing`` are those of the `Solution`."""
    scene, layout, count = posterior.scene, posterior.layout, posterior.scene.settings.draws
    sources, changes = scene.sources, BackgroundChanges(posterior)
    random, waves = np.random.default_rng([0, _STREAM, 1]), finest_waves(scene, background.shape)
    steps, backgrounds = np.empty((count, layout.size)), np.empty((count, *background.shape))
    for n, draw in enumerate(posterior.draws(count, _STREAM)):
        scene.meter.tick()
        steps[n] = draw.followed + draw.own
        backgrounds[n] = background + changes.on_fine_grid(Deviation(draw.background, steps[n]))
        if waves.any():
            noise = fft.rfft2(random.standard_normal(background.shape))
            backgrounds[n] += fft.irfft2(waves * noise, background.shape) / np.sqrt(smoothing)

    positions = sources.xy + steps[:, layout.of_xy]
    if len(layout.of_offset):
        positions += sources.anchored[:, None] * steps[:, None, layout.of_offset]
    fluxes = (sources.fluxes + steps[:, layout.of_flux]) * scene.unit
    fluxes *= 1 + errors.scale**0.5 * random.standard_normal((count, 1, 1))
    flux = np.where(errors.seen.any(axis=1), np.sum(errors.shares * fluxes, axis=2), np.nan)
    scales = random.normal(0, [each.scale_error for each in scene.exposures], fluxes[:, :1].shape)
    fluxes *= 1 + sources.variable[:, None] * scales
    fluxes = np.where(errors.seen, fluxes, np.where(sources.present, np.nan, 0))
    return Draws(positions, flux, fluxes, backgrounds)
