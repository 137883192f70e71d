"""Figures 9 and 10: three stars on a background that varies almost as fast as they do."""

import numpy as np
from layout import median_and_range, panels, show, show_sigmas
from simulation import Sky, clouds, psf_model, seeing

from magain import MCSDeconvolver

PLAIN = {"smoothing": "local_chi2", "refine_psf": False, "psf_error": 0, "noise_correlation": None}
rng, psf = np.random.default_rng(9), seeing(5)
peaks, scores = [], []
for _ in range(5):
    xy = np.array([[20, 24], [35, 42], [41, 36]]) + rng.uniform(-1, 1, (3, 2))
    nebula = clouds(rng, 14, (10, 54), (3, 7), (800, 4000))
    sky = Sky(64, xy, np.array([1.2e6, 6e5, 3e5]), nebula)
    frame, guesses = sky.observe(rng, psf), sky.guesses(rng, 0.4)
    background = sky.ideal(1, stars=False)
    peaks.append(np.max((frame.data - background) / frame.uncertainty.array))
    for settings in (PLAIN, {}):
        result = MCSDeconvolver(psf_model(psf), oversampling=1, **settings)(frame, sources=guesses)
        miss = (result.background.data - background) / np.sqrt(background)
        flux_error = 100 * np.abs(sky.errors(result.catalog)[0]).max()
        scores.append([flux_error, np.abs(miss).max(), miss.var()])


def measured(column, unit):
    """Give a score with the default settings, and with the plain objective."""
    values = np.array(scores)[:, column]
    return [median_and_range(each, ".1f", unit) for each in (values[1::2], values[::2])]


axes = panels(
    4,
    [
        ["Median (range) of 5 scenes", "Paper", "Lucy (not rerun)", "magain", "Plain objective"],
        ["Peak S/N", "170", "–", *[median_and_range(peaks, ".0f")] * 2],
        ["Largest flux error", "1%", "7%", *measured(0, "%")],
        ["Background residual, largest", "4.8σ", "–", *measured(1, "σ")],
        ["Background residual, variance", "1.8σ²", "–", *measured(2, "σ²")],
    ],
)
show(axes[0], frame.data, "Data", 900, 5e4)
show(axes[1], result.deconvolved.data, "Deconvolved", 900, 5e4)
show(axes[2], result.background.data, "Background", 900, 5e4)
show_sigmas(axes[3], miss, "Background − truth")
