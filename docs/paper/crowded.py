"""Figures 7 and 8: photometry and astrometry of 200 stars in 128 x 128 pixels."""

import numpy as np
from layout import panels, show
from scipy.spatial import KDTree
from simulation import Sky, clouds, log_uniform, psf_model, rms, seeing

from magain import MCSDeconvolver

FWHM = 5
rng = np.random.default_rng(7)
extended = clouds(rng, 8, (0, 127), (12, 30), (100, 600))
sky = Sky(128, rng.uniform(3, 124, (200, 2)), log_uniform(rng, 3.5e3, 2.5e5, 200), extended)
psf = seeing(FWHM)
frame = sky.observe(rng, psf)
result = MCSDeconvolver(psf_model(psf))(frame, sources=sky.guesses(rng, 0.4))

flux_errors, offsets = sky.errors(result.catalog)
distances = np.hypot(*offsets.T)
pulls = flux_errors * sky.flux / result.catalog["flux_err"].value
nearest = KDTree(sky.xy).query(sky.xy, 2)[0][:, 1]
bright, blended = sky.flux > 1e5, nearest < FWHM / 2


def spread(values):
    """Give the median and the rms."""
    return f"{np.median(values):.3f} median, {rms(values):.3f} rms"


axes = panels(
    3,
    [
        ["", "Paper", "magain"],
        ["Stars with a neighbour within 2 FWHM", "197", f"{np.sum(nearest < 2 * FWHM)}"],
        ["Flux bias", "none", f"{np.median(flux_errors):+.2%} median"],
        ["Position error in pixels, over 10⁵ e⁻", "0.02 at high S/N", spread(distances[bright])],
        ["Position error in pixels, the rest", "0.1", spread(distances[~bright])],
        ["Negative fluxes", "–", f"{np.sum(flux_errors < -1)}"],
        ["Flux error over flux_err, rms", "–", f"{rms(pulls):.2f}"],
    ],
)
show(axes[0], frame.data, "Data", 900, 2e4)
for chosen in (~blended, blended):
    axes[1].plot(sky.flux[chosen], 100 * flux_errors[chosen], ".", markersize=4)
    axes[2].plot(sky.flux[chosen], distances[chosen], ".", markersize=4)
axes[1].set(xscale="log", xlabel="True flux (e⁻)", ylabel="Flux error (%)")
axes[1].set_yscale("symlog", linthresh=10)
axes[1].yaxis.set_major_formatter("{x:g}")
axes[2].set(xscale="log", yscale="log", xlabel="True flux (e⁻)", ylabel="Position error (pixels)")
