"""How the solver chooses between fits, sources and steps."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from magain.solver.inference.errors import Errors
from magain.solver.inference.evidence import best_of
from magain.solver.inference.jacobian import Jacobian
from magain.solver.inference.posterior import Posterior
from magain.solver.inference.system import BackgroundSystem
from magain.solver.model import priors
from magain.solver.numerics.meter import Meter
from magain.solver.problem import Start
from magain.solver.search.edits import _needless
from magain.solver.search.sites import standing_of
from magain.solver.search.start import first_fit
from magain.solver.tests.scenes import Gaussian, observe, plain_settings

STARS = np.array([[8.2, 9.4, 2e4], [22.6, 20.1, 1e4]])


def fitted():
    frame, start = observe(Gaussian(3), STARS, (32, 32)), Start(STARS[:, :2], search=True)
    return first_fit([frame], plain_settings(2, 1e-2), start, Meter(None))


def relative_variances(fit):
    errors = Errors(Posterior(fit), 0, np.ones(len(fit.scene.sources), bool))
    return (errors.flux / errors.mean_flux**2)[: len(STARS)]


@pytest.mark.parametrize(
    ("lead", "factor", "chance"),
    [(1e-6, 1.1, 0.5), (20 * priors.LUCK, 1.1, 0), (1e-6, 0.5, 0)],
    ids=["a tie", "far worse", "split"],
)
def test_a_rival_adds_to_the_errors_as_far_as_it_may_be_right(lead, factor, chance):
    fit, rival = fitted(), fitted()
    rival.scene.sources.fluxes[0] *= factor
    before = relative_variances(fit)
    assert best_of({rival: lead, fit: 0.0}) is fit
    assert_allclose(relative_variances(fit) - before, [chance * 0.1**2, 0], atol=1e-7)


def test_a_galaxy_that_has_faded_is_needless():
    fit = fitted()
    scene = fit.scene
    galaxies = scene.new_sources(np.array([[24.0, 7.0], [7.0, 24.0]]), np.array([[1.0], [100.0]]))
    galaxies.is_galaxy[:], galaxies.shape[:, 0] = True, np.log(3)
    scene.sources += galaxies
    fit.weigh()
    standing, prices = standing_of(fit, Jacobian(scene, 1.0)), np.full(len(scene.sources), 30.0)
    assert _needless(scene, standing, prices, is_early=False)[-2:].tolist() == [True, False]


def test_a_step_that_is_not_finite_leaves_the_scene_and_says_so(monkeypatch):
    fit = fitted()
    model = fit.scene.exposures.model
    monkeypatch.setattr(BackgroundSystem, "solve", lambda _, right, *limits: right * np.nan)
    assert fit.step(0.01, 1.0) == (0.0, False)
    assert_array_equal(fit.scene.exposures.model, model)
