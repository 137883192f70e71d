import numpy as np
import pytest

from magain.solver.inference.fit import Fit
from magain.solver.model.scene import Scene
from magain.solver.problem import Frame
from magain.solver.search.peaks import residual_peaks
from magain.solver.tests.scenes import Gaussian, draw, plain_settings


@pytest.mark.parametrize(("smoothing", "core_variance"), [(1e-4, 1.0), (1e6, 1e8), (1e-2, 1e8)])
def test_no_source_starts_with_more_light_than_there_is(smoothing, core_variance):
    """A background not yet fitted, or a core with next to no weight, must not inflate it."""
    psf, flux, variance = Gaussian(1.6), 1e4, np.ones((32, 32))
    variance[15:18, 15:18] = core_variance
    frame = Frame(draw(psf, [(16.2, 15.9, flux)], variance.shape), variance, psf.profile())
    fit = Fit(Scene([frame], plain_settings(2, smoothing)))
    scene = fit.scene
    fit.set_smoothing([np.full(scene.grid.shape, smoothing)])
    peaks = residual_peaks(fit, scene.weight * scene.exposures.residual)
    assert np.hypot(*(peaks.xy[0] - [16.2, 15.9])) < 2.5
    assert peaks.flux.max() * scene.unit < 2.5 * flux
