"""A first PSF for one of several frames, which has too few stars to measure it alone."""

import numpy as np
from astropy.stats import gaussian_sigma_to_fwhm

from magain.calibration import peaks
from magain.calibration.measure import moffat_profile
from magain.exceptions import warn_user
from magain.inputs.frame import Image
from magain.inputs.psf import PSF
from magain.solver.problem import Array

_NARROWEST_SHARE = 0.5  # of a blend's width
NOT_STARS = peaks.COSMIC_RAY, peaks.FAINT, peaks.SATURATED


def guess_psf(image: Image, found: peaks.Peaks, sources: Array, fallback: float, label: str) -> PSF:
    """Return a Moffat profile for the joint fit to refine.

    ``sources`` are in the pixels of the peaks; ``fallback`` is the FWHM if no peak tells it.
    """
    fwhm = _width_of_a_star(found, sources)
    if unknown := not np.isfinite(fwhm):
        fwhm = fallback
        warn_user(
            f"{label} shows no star that tells its PSF, so its sources are flagged UNCERTAIN_PSF. "
            "Pass a PSF for it."
        )
    fwhm = float(np.clip(fwhm, 1.0, min(image.shape) / 2))
    note = (
        f"With too few stars to measure it, the PSF began as a Moffat profile {fwhm:.2f} pixels "
        "wide, and its shape was fitted with the scene."
    )
    return PSF(
        moffat_profile(fwhm, image.shape),
        (note,),
        is_measured=True,
        is_guess=True,
        poorly_constrained=unknown,
    )


def _width_of_a_star(found: peaks.Peaks, sources: Array) -> float:
    """Take from each peak's width the spread of the sources that it blends."""
    real = ~np.isin(found.status, NOT_STARS)
    if not real.any():
        return np.nan
    clear = real & (found.signal > 0.2 * found.signal[real].max())
    widths = []
    for xy, width in zip(found.xy[clear], found.fwhm[clear], strict=True):
        blended = sources[np.linalg.norm(sources - xy, axis=1) < 0.8 * width]
        if len(blended):
            spread = gaussian_sigma_to_fwhm**2 * blended.var(axis=0).mean()
            widths.append(np.sqrt(max(width**2 - spread, (_NARROWEST_SHARE * width) ** 2)))
    return float(np.median(widths)) if widths else found.stellar_fwhm
