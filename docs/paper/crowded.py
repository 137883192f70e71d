"""Figures 7 and 8: photometry and astrometry of 200 stars in 128 x 128 pixels."""

import numpy as np
from layout import panels, show
from limits import cramer_rao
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
limits = cramer_rao(sky, psf, frame)
# What a fit that reaches those limits would be off by, in many such frames.
ideal = limits[:, :2] * rng.normal(size=(500, *offsets.shape))


def medians(chosen):
    """Give the median distance from the truth, for magain and at the limit."""
    frames = np.median(np.linalg.norm(ideal[:, chosen], axis=2), axis=1)
    low, middle, high = np.percentile(frames, [5, 50, 95])
    return f"{np.median(distances[chosen]):.3f}", f"{middle:.3f} ({low:.3f}–{high:.3f})"


def along_an_axis(chosen):
    """Give the median error in x or y, likewise."""
    return (f"{np.median(np.abs(each[..., chosen, :])):.3f}" for each in (offsets, ideal))


axes = panels(
    3,
    [
        ["Positions are medians, in pixels", "Paper", "magain", "Cramér–Rao limit"],
        ["Stars with a neighbour within 2 FWHM", "197", f"{np.sum(nearest < 2 * FWHM)}", "–"],
        ["Distance from the truth, over 10⁵ e⁻", "0.02", *medians(bright)],
        ["Distance from the truth, the rest", "0.1", *medians(~bright)],
        ["Error along one axis, over 10⁵ e⁻", "0.02", *along_an_axis(bright)],
        ["Error along one axis, the rest", "0.1", *along_an_axis(~bright)],
        ["Flux bias, median", "none", f"{np.median(flux_errors):+.2%}", "–"],
        ["Negative fluxes", "–", f"{np.sum(flux_errors < -1)}", "–"],
        ["Flux error over flux_err, rms", "–", f"{rms(pulls):.2f}", "–"],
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
