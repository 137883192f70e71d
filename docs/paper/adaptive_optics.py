"""Figure 5: four frames, each with its own PSF and centring, against their sum."""

import numpy as np
from astropy.modeling.fitting import TRFLSQFitter
from astropy.modeling.models import Const2D, Gaussian2D
from layout import panels, show
from scipy import ndimage
from scipy.spatial import KDTree
from simulation import Sky, clouds, log_uniform, psf_model, rms, seeing

from magain import MultiFrameMCSDeconvolver


def star_width(image, xy, oversampling):
    """Fit a Gaussian to one star's core, and return its FWHM in the frames' pixels."""
    y, x = (np.indices(image.shape) + 0.5) / oversampling - 0.5
    core = np.hypot(x - xy[0], y - xy[1]) < 3
    model = Gaussian2D(image[core].max(), *xy, 0.7, 0.7, fixed={"theta": True}) + Const2D(0)
    star = TRFLSQFitter()(model, x[core], y[core], image[core])[0]
    return np.sqrt(star.x_fwhm * star.y_fwhm)


rng = np.random.default_rng(5)
extended = clouds(rng, 3, (12, 36), (4, 9), (60, 300))
sky = Sky(48, rng.uniform(6, 41, (15, 2)), log_uniform(rng, 1e4, 3e5, 15), extended)
psfs = [
    np.r_[seeing(2.4) * (core, 1), seeing(halo) * (1 - core, 1)]
    for core, halo in [(0.35, 7), (0.1, 9), (0.5, 6), (0.2, 8)]
]
shifts = np.r_[[[0, 0]], rng.uniform(-1, 1, (3, 2))]
frames = [sky.observe(rng, psf, shift=shift) for psf, shift in zip(psfs, shifts, strict=True)]
deconvolver = MultiFrameMCSDeconvolver([psf_model(psf) for psf in psfs])
result = deconvolver(frames, sources=sky.guesses(rng, 0.25))

aligned = [
    ndimage.shift(frame.data, shift[::-1], mode="nearest")
    for frame, shift in zip(frames, shifts, strict=True)
]
stack = np.mean(aligned, axis=0)
loneliest = sky.xy[KDTree(sky.xy).query(sky.xy, 2)[0][:, 1].argmax()]
widths = star_width(stack, loneliest, 1), star_width(result.deconvolved.data, loneliest, 2)
flux_errors, offsets = sky.errors(result.catalog)
axes = panels(
    4,
    [
        ["", "Paper", "Sum", "magain"],
        ["FWHM of a star, in pixels", "sharper than the sum", *(f"{w:.1f}" for w in widths)],
        ["Position error, rms, in pixels", "–", "–", f"{rms(offsets):.3f}"],
        ["Flux error, rms", "–", "–", f"{rms(flux_errors):.1%}"],
    ],
)
show(axes[0], frames[1].data, "Worst frame", 900, 3e4)
show(axes[1], stack, "Sum", 900, 3e4)
show(axes[2], result.deconvolved.data, "Deconvolved", 900, 3e4, sky.size)
show(axes[3], sky.ideal(2), "Truth", 900, 3e4, sky.size)
