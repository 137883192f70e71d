"""Figure 6: the flux ratio of a pair against its separation."""

import numpy as np
from layout import panels, show
from simulation import Sky, gaussian, psf_model

from magain import MCSDeconvolver

FWHM, RATIO = 7, 0.1
rng = np.random.default_rng(6)
separations = np.linspace(0.5, 2.25, 9)
bright = np.array([(x, y) for y in (24, 64, 104) for x in (24, 64, 104)]) + rng.random((9, 2))
angles = rng.uniform(0, 2 * np.pi, 9)
faint = bright + FWHM * separations[:, None] * np.c_[np.cos(angles), np.sin(angles)]
sky = Sky(128, np.r_[bright, faint], np.repeat([9e5, RATIO * 9e5], 9), level=1e4)
psf = gaussian(FWHM)
frame = sky.observe(rng, psf)
result = MCSDeconvolver(psf_model(psf))(frame, sources=sky.guesses(rng, 0.5))

flux, error = (result.catalog[name].value.reshape(2, 9) for name in ("flux_fit", "flux_err"))
ratios = flux[1] / flux[0]
# The errors of a blend's fluxes are opposed, so they add.
ratio_errors = ratios * np.sum(error / flux, axis=0)
wrong = np.abs(ratios / RATIO - 1)
axes = panels(
    3,
    [
        ["Largest error of the ratio", "Maximum entropy (not rerun)", "magain"],
        ["Closer than 1 FWHM", "wrong", f"{wrong[separations < 1].max():.1%}"],
        ["From 1 FWHM on", "wrong out to 2 FWHM", f"{wrong[separations >= 1].max():.1%}"],
    ],
)
show(axes[0], frame.data, "Data", 9700, 3e4)
show(axes[1], result.deconvolved.data, "Deconvolved", 9700, 1e5, sky.size)
axes[2].axhline(RATIO, color="0.6")
axes[2].errorbar(separations, ratios, ratio_errors, fmt="o", markersize=4)
axes[2].set(xlabel="Separation / FWHM", ylabel="Flux ratio")
