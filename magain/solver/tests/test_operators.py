"""The linear operators of a step, and the step itself."""

from dataclasses import replace

import numpy as np
import pytest

from magain.solver.inference.fit import Fit
from magain.solver.inference.jacobian import Jacobian
from magain.solver.inference.step import take_step
from magain.solver.inference.system import BackgroundSystem
from magain.solver.model.exposure import PARAMETERS
from magain.solver.model.psf import STRETCH, WINGS
from magain.solver.model.scene import Scene

from .scenes import Lopsided, observe, plain_settings

#: A blend, a star in a corner and one just off the frame.
STARS = np.array([[12.3, 8.6, 6e3], [9.8, 7.2, 3e3], [0.4, 16.7, 4e3], [23.9, 3.1, 5e3]])


def make_scene(fwhm=2.6, fine=2, start=STARS, turn=0.0):
    frames = [
        observe(Lopsided(fwhm), STARS, (18, 24)),
        observe(Lopsided(1.2 * fwhm, 0.9), STARS, (19, 22), offset=(-1.3, 0.6), seed=1),
    ]
    matrix = np.array([[np.cos(turn), -np.sin(turn)], [np.sin(turn), np.cos(turn)]])
    frames[1] = replace(frames[1], matrix=matrix)
    scene = Scene(frames, plain_settings(fine, 1.0))
    scene.smoothing = np.exp(np.random.default_rng(0).uniform(-1, 4, scene.grid.shape))
    scene.sources = scene.new_sources(start[:, :2], start[:, 2:] / scene.unit, given=True)
    scene.refine_psf = True
    scene.draw_points()
    return scene


@pytest.fixture(params=[(2.6, 1, 0), (1.3, 2, 0), (0.8, 3, 0), (2.6, 2, 0.4)], ids=str)
def scene(request):
    fwhm, fine, turn = request.param
    return make_scene(fwhm, fine, turn=turn)


@pytest.fixture
def random():
    return np.random.default_rng(1)


def test_spectral_dot_is_that_of_the_images(scene, random):
    grid = scene.grid
    a, b = random.normal(size=(2, *grid.shape))
    assert grid.dot(grid.spectrum(a), grid.spectrum(b)) == pytest.approx(np.sum(a * b))


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-11), (np.float32, 1e-4)])
def test_blur_adjoint(scene, random, dtype, tolerance):
    grid = scene.grid
    for exposure in scene.exposures:
        nodes = random.standard_normal(grid.shape, dtype)
        pixels = random.standard_normal(exposure.shape, dtype)
        forward = np.sum(exposure.blur(grid.spectrum(nodes)) * pixels)
        backward = np.sum(nodes * grid.image(exposure.blur.adjoint(pixels)))
        assert forward == pytest.approx(backward, abs=tolerance)


def columns_of(jacobian):
    """Return the whitened Jacobian as a matrix."""
    columns = []
    for unit in np.eye(jacobian.size):
        images = [np.zeros_like(frame.root_weight) for frame in jacobian.frames]
        for frame, image in zip(jacobian.frames, images, strict=True):
            frame.subtract(-unit, image)
        columns.append(np.concatenate(images, axis=None))
    return np.array(columns, float).T


def test_jacobian_adjoint_and_normal_matrix(scene, random):
    jacobian = Jacobian(scene, 0.5)
    matrix = columns_of(jacobian)
    norms = np.linalg.norm(matrix, axis=0)
    images = [random.standard_normal(each.shape, np.float32) for each in scene.exposures]
    right = matrix.T @ np.concatenate(images, axis=None)
    np.testing.assert_allclose(jacobian.transposed(images) / norms, right / norms, atol=1e-5)
    expected = np.linalg.solve(matrix.T @ matrix + np.diag(jacobian.damping), right)
    np.testing.assert_allclose(jacobian.normal.solve(right) * norms, expected * norms, atol=1e-3)


@pytest.mark.parametrize("turn", [0, 0.2])
def test_jacobian_against_finite_differences(turn):
    scene = make_scene(turn=turn)
    scene.sources.variable[1] = True
    scene.exposures[0].shape_modes = np.r_[STRETCH, WINGS]
    jacobian = Jacobian(scene, 0.5)
    layout = jacobian.layout

    def model(step):
        moved = scene.copy()
        moved.sources.fluxes += step[layout.of_flux]
        moved.sources.xy += step[layout.of_xy]
        for exposure, free, own in zip(moved.exposures, layout.free, layout.of_frame, strict=True):
            exposure.set_parameters(np.bincount(free, step[own], PARAMETERS))
        moved.draw_points()
        moved.draw_background()
        return np.concatenate([-np.sqrt(e.weight) * e.residual for e in moved.exposures], axis=None)

    assert layout.size == 13 + 4 + 6
    for column, step in zip(columns_of(jacobian).T, 1e-3 * np.eye(jacobian.size), strict=True):
        expected = (model(step) - model(-step)) / 2e-3
        np.testing.assert_allclose(column, expected, atol=4e-3 * np.abs(expected).max())


@pytest.mark.parametrize("which", ["system", "preconditioner"])
def test_symmetric_and_positive(scene, random, which):
    grid, preconditioner = scene.grid, Fit(scene).preconditioner
    system = BackgroundSystem(scene, Jacobian(scene, 0.5), preconditioner)
    operator = system if which == "system" else preconditioner
    # Smooth vectors test the data's term, which the penalty hides in rough ones.
    filters = [np.exp(-((width * grid.frequency) ** 2)) for width in (0, 0, 5, 5, 20, 20)]
    vectors = [grid.spectrum(random.normal(size=grid.shape)) * each for each in filters]
    vectors = np.array(vectors, np.complex64)
    gram = np.array([[grid.dot(a, operator(b)) for b in vectors] for a in vectors])
    gram /= np.sqrt(np.outer(np.diag(gram), np.diag(gram)))
    np.testing.assert_allclose(gram, gram.T, atol=1e-5)
    assert np.linalg.eigvalsh(gram).min() > 0


@pytest.mark.parametrize("refine_psf", [False, True])
@pytest.mark.parametrize("seed", range(4))
def test_a_step_never_raises_the_objective(seed, refine_psf):
    """The start is bad on purpose: far off, with wrong fluxes and two sources too many."""
    random = np.random.default_rng(seed)
    start = STARS[[0, 1, 2, 3, 0, 1]]
    start[:, :2] += random.normal(0, 1.5, (6, 2))
    start[:, 2] *= random.uniform(0.01, 3, 6)
    scene = make_scene(start=start)
    scene.refine_psf = refine_psf
    preconditioner = Fit(scene).preconditioner

    def objective():
        return scene.objective() + scene.prior_cost()

    values = [objective()]
    for _ in range(15):
        take_step(scene, preconditioner, 1e-3, 0.02)
        values.append(objective())
    np.testing.assert_array_less(np.diff(values), 2e-3)
    assert values[-1] < 0.1 * values[0]
