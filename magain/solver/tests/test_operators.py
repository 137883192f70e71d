"""The linear operators of a step, and the step itself."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_less

from magain.solver.inference.fit import Fit
from magain.solver.inference.jacobian import Jacobian
from magain.solver.inference.preconditioner import Preconditioner
from magain.solver.model import parameters as own
from magain.solver.model.scene import Scene
from magain.solver.model.wings import first_psf

from .scenes import Lopsided, observe, plain_settings

#: A blend, a star in a corner and one just off the frame.
STARS = np.array([[12.3, 8.6, 6e3], [9.8, 7.2, 3e3], [0.4, 16.7, 4e3], [23.9, 3.1, 5e3]])


def make_scene(fwhm=2.6, fine=2, start=STARS, turn=0.0, is_measured=False):
    one = observe(Lopsided(fwhm), STARS, (18, 24))
    two = observe(Lopsided(1.2 * fwhm, 0.9), STARS, (19, 22), offset=(-1.3, 0.6), seed=1)
    if is_measured:
        one = replace(one, psf=first_psf(fwhm**2 * np.eye(2)), psf_detail=fwhm)
    matrix = np.array([[np.cos(turn), -np.sin(turn)], [np.sin(turn), np.cos(turn)]])
    scene = Scene([one, replace(two, matrix=matrix)], plain_settings(fine, 1.0))
    scene.bands[0].smoothing = np.exp(np.random.default_rng(0).uniform(-1, 4, scene.grid.shape))
    scene.sources = scene.new_sources(start[:, :2], start[:, 2:] / scene.unit, given=True)
    scene.draw_background()
    scene.weigh()
    return scene


def free_psf(scene):
    """Free the first frame's stretch, and every seventh knot of its correction."""
    exposures = scene.exposures
    exposures.widths[0, own.STRETCH] = 0.1
    exposures.widths[0, own.CORRECTION[::7]] = 0.1 * exposures.psfs.envelope[0, ::7]


@pytest.fixture(params=[(2.6, 1, 0), (1.3, 2, 0), (0.8, 3, 0), (2.6, 2, 0.4)], ids=str)
def scene(request):
    fwhm, fine, turn = request.param
    scene = make_scene(fwhm, fine, turn=turn)
    free_psf(scene)
    return scene


@pytest.fixture
def random():
    return np.random.default_rng(1)


def test_spectral_dot_is_that_of_the_images(scene, random):
    grid = scene.grid
    a, b = random.normal(size=(2, *grid.shape))
    assert grid.dot(grid.spectrum(a), grid.spectrum(b)) == pytest.approx(np.sum(a * b))


@settings(max_examples=10)
@given(fwhm=st.floats(1, 4), turn=st.floats(-3, 3), slope=st.sampled_from([0, 0.1]))
def test_blur_adjoint(fwhm, turn, slope):
    """With a ``slope``, the first frame's PSF widens across the field."""
    scene, random = make_scene(fwhm, turn=turn), np.random.default_rng(1)
    grid, parameters = scene.grid, scene.exposures.parameters.copy()
    parameters[0, own.LINEAR] = slope
    scene.exposures.set_parameters(parameters)
    scene.blur.follow_psfs(np.arange(2))
    nodes = random.normal(size=(1, *grid.shape))
    pixels = random.standard_normal(scene.exposures.shape, np.float32)
    forward = np.sum(scene.blur(grid.spectrum(nodes)) * pixels)
    assert forward == pytest.approx(
        np.sum(nodes * grid.image(scene.blur.adjoint(pixels))), abs=1e-3
    )


def test_an_even_sky_is_blurred_to_itself(scene):
    sky = scene.grid.spectrum(np.full((1, *scene.grid.shape), 7.0))
    assert_allclose(scene.blur(sky), 7, rtol=1e-5)


def columns_of(jacobian):
    """Return the whitened Jacobian, with a stack of images for each unknown."""
    columns = np.zeros((jacobian.size, *jacobian.root_weight.shape), np.float32)
    for unit, images in zip(np.eye(jacobian.size), columns, strict=True):
        jacobian.subtract(-unit, images)
    return columns.astype(float)


def test_jacobian_adjoint_and_normal_matrix(scene, random):
    scene.sources.variable[1] = scene.sources.is_galaxy[3] = True
    scene.weigh()
    jacobian = Jacobian(scene, 0.5)
    matrix = columns_of(jacobian).reshape(jacobian.size, -1)
    normal = matrix @ matrix.T + np.diag(jacobian.damping)
    for unknowns, rows in jacobian.ties:
        normal[np.ix_(unknowns, unknowns)] += rows.T @ rows
    norms = np.sqrt(normal.diagonal())
    images = random.standard_normal(scene.exposures.shape, np.float32)
    right = matrix @ images.ravel()
    assert_allclose(jacobian.transposed(images) / norms, right / norms, atol=1e-5)
    assert_allclose(normal @ jacobian.normal.solve(right) / norms, right / norms, atol=1e-4)


@pytest.mark.parametrize(("turn", "is_measured"), [(0, False), (0.2, True)])
def test_jacobian_against_finite_differences(turn, is_measured):
    scene = make_scene(turn=turn, is_measured=is_measured)
    sources, exposures = scene.sources, scene.exposures
    sources.variable[1] = True
    free_psf(scene)
    exposures.widths[0, own.WINGS] = 0.1 * is_measured
    exposures.widths[1, : own.WINGS[0]] = 0.1
    scene.windows[..., :2], scene.windows[..., 2:] = 0, exposures.shapes[:, None, ::-1]
    jacobian = Jacobian(scene, 0.5)
    layout, start = jacobian.layout, (sources.fluxes, sources.xy, exposures.parameters)

    def model(step):
        step = np.append(step, 0)
        sources.fluxes, sources.xy = start[0] + step[layout.of_flux], start[1] + step[layout.of_xy]
        exposures.set_parameters(start[2] + step[layout.of_frame])
        # The Jacobian's knots leave the stars' amplitude as it is.
        sources.fluxes = sources.fluxes * exposures.psfs.norm(exposures.parameters)
        scene.draw_sources()
        scene.draw_background()
        return jacobian.root_weight * exposures.model

    assert np.sum(layout.of_frame[0, own.CORRECTION] >= 0) > 50
    for column, step in zip(columns_of(jacobian), 0.005 * np.eye(jacobian.size), strict=True):
        expected = (model(step) - model(-step)) / 0.01
        # A source's columns leave out its faint wings.
        assert np.linalg.norm(column - expected) <= 0.05 * np.linalg.norm(expected) + 1e-3
        assert np.sum(column * expected) == pytest.approx(np.sum(column**2), rel=0.005, abs=1e-3)


@pytest.mark.parametrize("which", ["system", "preconditioner"])
def test_symmetric_and_positive(scene, random, which):
    grid, fit = scene.grid, Fit(scene)
    system, preconditioner = fit.system(0.5), Preconditioner(fit.responses[0], scene.free_modes)
    # Smooth vectors test the data's term, which the penalty hides in rough ones.
    filters = [np.exp(-((width * grid.frequency) ** 2)) for width in (0, 0, 5, 5, 20, 20)]
    vectors = [grid.spectrum(random.normal(size=grid.shape)) * each for each in filters]
    vectors = np.array(vectors, np.complex64)
    products = [system(b[None])[0] if which == "system" else preconditioner(b) for b in vectors]
    gram = np.array([[grid.dot(a, b) for b in products] for a in vectors])
    gram /= np.sqrt(np.outer(np.diag(gram), np.diag(gram)))
    assert_allclose(gram, gram.T, atol=1e-5)
    assert np.linalg.eigvalsh(gram).min() > 0


@settings(max_examples=6)
@given(seed=st.integers(0, 1000), is_stretched=st.booleans())
def test_a_step_never_raises_the_objective(seed, is_stretched):
    """The start is bad on purpose: far off, with wrong fluxes and two sources too many."""
    random, start = np.random.default_rng(seed), STARS[[0, 1, 2, 3, 0, 1]]
    start[:, :2] += random.normal(0, 1.5, (6, 2))
    start[:, 2] *= random.uniform(0.01, 3, 6)
    scene = make_scene(start=start)
    scene.exposures.widths[:, own.STRETCH] = 0.1 * is_stretched
    fit, values = Fit(scene), [scene.objective() + scene.prior_cost()]
    for _ in range(15):
        fit.step(1e-3, 0.02)
        values.append(scene.objective() + scene.prior_cost())
    assert_array_less(np.diff(values), 1e-6 * np.array(values[1:]) + 2e-3)
    assert values[-1] < 0.1 * values[0]
