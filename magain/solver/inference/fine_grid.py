"""The background, and changes of it, on the fine grid and in the data's unit."""

from functools import cached_property

import numpy as np
from scipy import fft

from magain.solver.inference.posterior import Deviation, Posterior
from magain.solver.model.scene import Scene
from magain.solver.problem import Array


def fine_background(scene: Scene) -> Array:
    """Draw ``h`` with the sky and the components."""
    if scene.held_background is None:
        image, fine = scene.grid.to_fine(scene.background) * scene.unit, scene.grid.oversampling
        y, x = ((np.arange(side) + 0.5) / fine - 0.5 for side in image.shape)
        image += scene.plane[0] + scene.plane[1] * x + scene.plane[2] * y[:, None]
    else:
        image = np.array(scene.held_background, float)
    for component in scene.components:
        image += component.fine_image()
    is_bound = scene.settings.positive and scene.held_background is None
    return np.maximum(image, 0) if is_bound else image


class BackgroundChanges:
    """Draws what a `Deviation` does to the whole background.

    Components change linearly: only then does ``h`` make up for them as it does in the posterior.
    """

    def __init__(self, posterior: Posterior) -> None:
        self._scene = posterior.scene
        self._parts = list(zip(self._scene.components, posterior.layout.of_component, strict=True))

    def on_nodes(self, change: Deviation, given: bool = True) -> Array:
        """Give a spectrum in the solver's unit, with or without the ``given`` components."""
        spectrum = change.background
        for component, own in self._parts:
            if given or not component.given:
                step = change.unknowns[own].astype(np.float32)
                spectrum = spectrum + np.tensordot(step, component.slopes, 1)
        return spectrum

    def on_fine_grid(self, change: Deviation) -> Array:
        """Give an image, in which the given components keep their cusps."""
        image = self._scene.grid.to_fine(self.on_nodes(change, given=False)) * self._scene.unit
        for unknown, slope in self._fine_slopes:
            image += change.unknowns[unknown] * slope
        return image

    @cached_property
    def _fine_slopes(self) -> list[tuple[int, Array]]:
        return [
            pair
            for component, own in self._parts
            if component.given
            for pair in zip(own, component.fine_slopes(), strict=True)
        ]


def finest_waves(scene: Scene, shape: tuple[int, ...]) -> Array:
    """Give the prior's amplitude, for a lambda of 1, of each wave too fine for the solver's nodes.

    The data say nothing of these, so they are zero in the fit but not in its errors. The waves are
    those of the half spectrum of ``shape`` fine pixels.
    """
    grid, profile = scene.grid, scene.settings.resolution
    ky, kx = fft.fftfreq(shape[0]), fft.rfftfreq(shape[1])
    samples = profile.samples[:: profile.oversampling, :: profile.oversampling]
    offsets = np.arange(-profile.radius, profile.radius + 1)
    along_y, along_x = (np.exp(-2j * np.pi * np.outer(k, offsets)) for k in (ky, kx))
    roughness = np.abs(1 - along_y @ (samples / samples.sum()) @ along_x.T)
    beyond = np.maximum(np.abs(ky[:, None]), kx) > grid.sampling / grid.oversampling / 2
    return (
        beyond
        * scene.background_is_free
        / (
            np.maximum(roughness, 1e-6) ** scene.penalty.power
            * (1 + scene.penalty.stiffness) ** 0.25
        )
    )
