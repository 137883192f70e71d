"""Figure 2: the four images of the Cloverleaf, found with no starting positions."""

import numpy as np
from layout import median_and_range, panels, show, show_sigmas
from simulation import Sky, positions, psf_model, rms, seeing

from magain import MCSDeconvolver

PIXEL = 0.35  # arcseconds
rng = np.random.default_rng(2)
arcseconds = np.array([[0, 0], [0.744, 0.168], [-0.492, 0.713], [0.354, 1.040]])
xy = (arcseconds - arcseconds.mean(axis=0)) / PIXEL + (11.7, 11.3)
sky, psf = Sky(24, xy, 2e5 * np.array([1, 0.87, 0.76, 0.69])), seeing(1.3 / PIXEL)
resolved, false, errors = [], [], []
for _ in range(5):
    frame = sky.observe(rng, psf)
    result = MCSDeconvolver(psf_model(psf))(frame)
    stars, rows = sky.match(result.catalog, 1)
    resolved.append(len(stars))
    false.append(len(result.catalog) - len(rows))
    errors.append(PIXEL * rms(np.hypot(*(positions(result.catalog)[rows] - xy[stars]).T)))

axes = panels(
    3,
    [
        ["Median (range) of 5 frames", "Paper", "magain"],
        ["Images resolved", "4", median_and_range(resolved, ".0f")],
        ["False sources", "–", median_and_range(false, ".0f")],
        ["Position error, rms", "0.01″", median_and_range(errors, ".3f", "″")],
    ],
)
show(axes[0], frame.data, "Data", 900, 3e4)
show(axes[1], result.deconvolved.data, "Deconvolved; + marks the truth", 900, 2e5, sky.size)
axes[1].plot(*xy.T, "+", color="tab:blue")
show_sigmas(axes[2], result.residual.data, "Residuals")
