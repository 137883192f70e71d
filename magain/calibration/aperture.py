"""Aperture corrections: by how much each frame's measured PSF overstates a star's flux.

A star's core is measured far better than its wings, which trade with the sky. So the flux that a
measured PSF gives is the true one, times the transparency, times this correction.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from magain.inputs.psf import PSF
from magain.solver.problem import Array

_CORE = 2.0  # its radius, in FWHM
_REAL_CHANGE = 0.01  # by which the share of a star's light in its core varies between frames


def from_wings(psfs: Sequence[PSF]) -> Array:
    """Draw each PSF's wings to those of the series, as far as its own frame leaves them open."""
    measured = np.array([each.is_measured_apart for each in psfs])
    if not measured.any():
        return np.ones(len(psfs))
    cores = np.log([_core_light(each) for each in psfs])
    doubt = np.array([each.normalization_error for each in psfs]) * measured
    share = 1 - _REAL_CHANGE**2 / (doubt**2 + _REAL_CHANGE**2)
    return np.exp(share * (np.median(cores[measured]) - cores))


def corrected(psf: PSF, correction: float) -> PSF:
    """Return the PSF with which fluxes come out smaller by this factor."""
    if correction == 1:
        return psf
    profile = replace(psf.profile, samples=correction * psf.profile.samples)
    grid = psf.grid and replace(psf.grid, samples=correction * psf.grid.samples)
    return replace(psf, profile=profile, grid=grid)


def _core_light(psf: PSF) -> float:
    """Sum the brightest samples rather than a disc, since the PSF may be a trail."""
    samples, per_pixel = psf.profile.samples.ravel(), psf.profile.oversampling**2
    count = int(np.pi * (_CORE * psf.fwhm) ** 2 * per_pixel)
    return float(np.sort(samples)[-count:].sum() / per_pixel)
