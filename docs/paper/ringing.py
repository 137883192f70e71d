"""Figure 1: a cluster on a galaxy, by magain, a Wiener filter and Richardson-Lucy."""

import numpy as np
from layout import panels, show
from scipy.spatial.distance import cdist
from simulation import Sky, log_uniform, psf_model, rms, seeing
from skimage.restoration import richardson_lucy, wiener

from magain import MCSDeconvolver

rng = np.random.default_rng(1)
galaxy = np.array([[80, 76, flux, sigma] for flux, sigma in [(1e5, 3), (7e5, 8), (2e6, 20)]])
xy = np.clip(rng.normal((54, 56), 20, (100, 2)), 6, 121)
too_close = np.tril(cdist(xy, xy) < 3, -1).any(axis=1)
xy = xy[~too_close][:50]
sky, psf = Sky(128, xy, log_uniform(rng, 8e3, 4e5, 50), galaxy), seeing(6)
frame = sky.observe(rng, psf)
result = MCSDeconvolver(psf_model(psf), oversampling=1)(frame, sources=sky.guesses(rng, 0.5))

# The padding keeps the edges' own ringing out of the comparison.
padded, inside = np.pad(frame.data, 32, mode="reflect"), np.s_[32:-32, 32:-32]
kernel, ideal = psf_model(psf, oversampling=1).data, sky.ideal(1)
filtered = (wiener(padded, kernel, each, clip=False)[inside] for each in np.logspace(-5, 1, 13))
images = {
    "magain": result.deconvolved.data,
    "Wiener": min(filtered, key=lambda image: rms(image - ideal)),
    "Richardson–Lucy": richardson_lucy(padded, kernel, num_iter=200, clip=False)[inside],
}

# Stars only add light, so whatever lies far below the true background is an artefact.
background = sky.ideal(1, stars=False)
dips = [(background - image) / np.sqrt(background) for image in images.values()]
axes = panels(
    4,
    [
        ["", *images],
        ["Paper", "no ringing", "rings", "rings"],
        ["Deepest dip below the background", *(f"{dip.max():.1f}σ" for dip in dips)],
        ["Pixels more than 5σ below it", *(f"{np.mean(dip > 5):.1%}" for dip in dips)],
    ],
)
pictures = {"Data": frame.data, **images}
for each, title in zip(axes, pictures, strict=True):
    show(each, pictures[title], title, 700, 2e4)
