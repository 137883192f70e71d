"""Figure 3: a compact cluster like Sk 157, searched with no starting positions."""

import numpy as np
from layout import panels, show, show_sigmas
from simulation import Sky, log_uniform, psf_model, seeing

from magain import MCSDeconvolver

FWHM = 4
rng = np.random.default_rng(3)
xy = np.clip(rng.normal(31.5, 11, (50, 2)), 3, 60)
sky, psf = Sky(64, xy, log_uniform(rng, 5e3, 3e5, 50)), seeing(FWHM)
frame = sky.observe(rng, psf)
result = MCSDeconvolver(psf_model(psf))(frame)

stars, rows = sky.match(result.catalog, FWHM / 2)
axes = panels(
    3,
    [
        ["", "Paper", "Maximum entropy (not rerun)", "magain"],
        ["Stars found", "over 40", "12", f"{len(stars)} of {len(xy)}"],
        ["False sources", "–", "–", f"{len(result.catalog) - len(rows)}"],
    ],
)
show(axes[0], frame.data, "Data", 900, 3e4)
show(axes[1], result.deconvolved.data, "Deconvolved; ○ missed", 900, 2e5, sky.size)
axes[1].plot(*np.delete(xy, stars, axis=0).T, "o", color="cyan", fillstyle="none", markersize=8)
show_sigmas(axes[2], result.residual.data, "Residuals")
