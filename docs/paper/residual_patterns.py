"""Sketches of the troubleshooting page's residuals, drawn with no fit."""

import matplotlib.pyplot as plt
import numpy as np
from scipy import ndimage

y, x = np.indices((33, 33)) - 16.0
rng = np.random.default_rng(0)


def star(x_0=0.0, y_0=0.0, width=2.5):
    """Draw a Gaussian of unit volume."""
    return np.exp(-0.5 * (np.hypot(x - x_0, y - y_0) / width) ** 2) / (2 * np.pi * width**2)


spikes = np.zeros(x.shape)
spikes[[7, 22, 23, 24], [9, 20, 21, 22]] = 1
patterns = {
    "Bull's-eye": np.cos(np.hypot(x, y) * 0.8) * star(width=4.5),
    "Four lobes": x * y * star(),
    "Dipole": x * star(),
    "Lone peak": star(),
    "Arcs and patches": np.exp(-0.5 * (np.hypot(x + 3, y + 6) - 12) ** 2 / 4 - (x / 10) ** 2),
    "Sharp pixels": spikes,
}
images = {
    name: 7 * each / np.abs(each).max() + rng.normal(size=x.shape)
    for name, each in patterns.items()
}
mottle = ndimage.gaussian_filter(rng.normal(size=x.shape), 0.9, mode="wrap")
images = {"Good fit": rng.normal(size=x.shape), **images, "Mottling": mottle / mottle.std()}

figure, axes = plt.subplots(2, 4, figsize=(8, 4.1), layout="constrained")
for each, (name, image) in zip(axes.flat, images.items(), strict=True):
    shown = each.imshow(image, origin="lower", cmap="RdBu_r", vmin=-5, vmax=5)
    each.set(xticks=[], yticks=[])
    each.set_title(name, fontsize=10)
figure.colorbar(shown, ax=axes, label="(data − model) / σ", shrink=0.8)
