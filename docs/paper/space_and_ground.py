"""Figure 4: a sharp noisy frame and a blurred deep one, alone and together."""

import numpy as np
from layout import panels, show
from simulation import Sky, clouds, log_uniform, psf_model, rms, seeing

from magain import MCSDeconvolver, MultiFrameMCSDeconvolver

rng = np.random.default_rng(4)
extended = clouds(rng, 5, (12, 52), (4, 9), (60, 300))
sky = Sky(64, rng.uniform(5, 58, (20, 2)), log_uniform(rng, 1e4, 2e5, 20), extended, level=100)
sharp, blurred = seeing(2.2), seeing(8)
frames = [sky.observe(rng, sharp, read_noise=150), sky.observe(rng, blurred, pixel=2)]
psfs = [psf_model(sharp), psf_model(blurred, pixel=2)]
guesses = sky.guesses(rng, 0.2)

space = MCSDeconvolver(psfs[0])(frames[0], sources=guesses)
both = MultiFrameMCSDeconvolver(psfs)(frames, sources=guesses)
# The blurred frame's pixels are twice as large, so this is the same fine grid.
for axis in "xy":
    guesses[axis] = (guesses[axis] + 0.5) / 2 - 0.5
ground = MCSDeconvolver(psfs[1], oversampling=4)(frames[1], sources=guesses)
for axis in ("x_fit", "y_fit"):
    ground.catalog[axis] = 2 * (ground.catalog[axis] + 0.5) - 0.5

results, background = (space, ground, both), sky.ideal(2, stars=False)
axes = panels(
    4,
    [
        ["Error, rms", "Sharp alone", "Deep alone", "Both", "Paper, of both"],
        [
            "Positions, in sharp pixels",
            *(f"{rms(sky.errors(each.catalog)[1]):.3f}" for each in results),
            "resolution of the sharp",
        ],
        [
            "Background, e⁻ per sharp pixel",
            *(f"{4 * rms(each.background.data - background):.1f}" for each in results),
            "depth of the deep",
        ],
    ],
)
show(axes[0], frames[0].data, "Sharp and noisy", 0, 2e4)
show(axes[1], frames[1].data, "Blurred and deep", 0, 2e4, sky.size)
show(axes[2], both.deconvolved.data, "Both, deconvolved", 0, 2e4, sky.size)
show(axes[3], sky.ideal(2), "Truth", 0, 2e4, sky.size)
