"""Figures 9 and 10: three stars on a background that varies almost as fast as they do."""

import numpy as np
from layout import median_and_range, panels, show, show_sigmas
from limits import cramer_rao, ideal_linear_errors, images, slopes
from simulation import Sky, clouds, psf_model, rms, seeing

from magain import MCSDeconvolver

PLAIN = {"smoothing": "local_chi2", "refine_psf": False, "psf_error": 0, "noise_correlation": None}
CLOUDS = (10, 54), (3, 7), (800, 4000)
rng, psf = np.random.default_rng(9), seeing(5)
peaks, limits, errors, misses = [], [], [], []
for scene in range(20):
    xy = np.array([[20, 24], [35, 42], [41, 36]]) + rng.uniform(-1, 1, (3, 2))
    sky = Sky(64, xy, np.array([1.2e6, 6e5, 3e5]), clouds(rng, 14, *CLOUDS))
    frame, guesses = sky.observe(rng, psf), sky.guesses(rng, 0.4)
    background = sky.ideal(1, stars=False)
    peaks.append(np.max((frame.data - background) / frame.uncertainty.array))
    limits.append(cramer_rao(sky, psf, frame, slopes(sky, psf, sky.extended, 4))[2, 2])
    if scene == 0:
        samples = images(sky, psf, clouds(np.random.default_rng(0), 700, *CLOUDS))
    results = [
        MCSDeconvolver(psf_model(psf), oversampling=1, **settings)(frame, sources=guesses)
        for settings in ({}, PLAIN)
    ]
    ideal = ideal_linear_errors(sky, psf, frame, samples)
    errors.append([*(sky.errors(each.catalog)[0] for each in results), ideal])
    misses.append([(each.background.data - background) / np.sqrt(background) for each in results])

errors, misses = 100 * np.abs(errors).swapaxes(0, 1), np.swapaxes(misses, 0, 1)
largest, limit = errors.max(axis=2), 100 * np.array(limits) / sky.flux[2]


def spread(scores, unit):
    """Sum up each method's scores."""
    return [median_and_range(each, ".1f", unit) for each in scores]


axes = panels(
    4,
    [
        ["Median (range) of 20 scenes", "Paper", "magain", "Plain objective", "Ideal linear fit"],
        ["Peak S/N", "170", *[median_and_range(peaks, ".0f")] * 3],
        ["Largest flux error", "1%", *spread(largest, "%")],
        ["Scenes with all three within 1%", "–", *np.sum(largest < 1, axis=1).astype(str)],
        ["Faintest star's error, rms", "–", *(f"{rms(each[:, 2]):.1f}%" for each in errors)],
        ["Its Cramér–Rao limit", "–", *spread([limit], "%") * 3],
        ["Background residual, largest", "4.8σ", *spread(abs(misses).max(axis=(2, 3)), "σ"), "–"],
        ["Background residual, variance", "1.8σ²", *spread(misses.var(axis=(2, 3)), "σ²"), "–"],
    ],
)
show(axes[0], frame.data, "Data", 900, 5e4)
show(axes[1], results[0].deconvolved.data, "Deconvolved", 900, 5e4)
show(axes[2], results[0].background.data, "Background", 900, 5e4)
show_sigmas(axes[3], misses[0, -1], "Background − truth")
