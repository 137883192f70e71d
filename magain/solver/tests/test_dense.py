"""The fast solver against the paper's objective, written out as matrices."""

import numpy as np
import pytest
from scipy import linalg, optimize, sparse

from magain.solver.model.exposure import Exposure
from magain.solver.numerics.grid import Grid
from magain.solver.problem import Start
from magain.solver.search.schedule import solve

from .scenes import RESOLUTION_FWHM, SIGMA_PER_FWHM, Lopsided, draw, observe, plain_settings

SHAPE = 8, 12
STARS = np.array([[7.7, 4.4, 4000], [3.4, 2.6, 6000]])
#: For each oversampling, a PSF so sharp that the solver cannot use a coarser grid.
FWHM = {1: 2.4, 2: 1.3, 3: 0.8}


def wrapped(distance, period):
    return (distance + period / 2) % period - period / 2


class DenseFit:
    """Minimum of ``sum (s * f - d)**2 / sigma**2 + sum lambda (h - r * h)**2``.

    ``h`` is periodic on ``padded`` fine pixels, and lambda is continued by its nearest value.
    """

    def __init__(self, frames, psfs, fine, smoothing, padded, stars):
        self.frames, self.psfs = frames, psfs
        inside = np.multiply(frames[0].data.shape, fine)
        r_y, r_x = map(self._resolution, padded)
        rough = sparse.eye_array(np.prod(padded)) - sparse.kron(
            sparse.csr_array(r_y), sparse.csr_array(r_x), format="csr"
        )
        before = (padded - inside + 1) // 2
        widths = np.column_stack([before, padded - inside - before])
        smoothing = np.pad(np.broadcast_to(smoothing, inside), widths, mode="edge")
        smoothing = np.roll(smoothing, -before, (0, 1)).ravel()

        # t = r * s, so S = T R^-1.
        whole = [self._whole(*pair, fine, padded) for pair in zip(frames, psfs, strict=True)]
        narrow = linalg.inv(r_y) @ np.concatenate(whole) @ linalg.inv(r_x)
        narrow = narrow.reshape(len(narrow), -1)
        data = np.concatenate([frame.data.ravel() for frame in frames])
        weight = np.concatenate([1 / frame.variance.ravel() for frame in frames])
        weighted = narrow.T * weight
        normal = weighted @ narrow + (rough.T @ sparse.diags_array(smoothing) @ rough).toarray()
        best_background = linalg.cho_solve(linalg.cho_factor(normal), weighted)

        # With h at its best, the objective is a quadratic form in the data minus the stars.
        values, vectors = linalg.eigh(np.diag(weight) - weighted.T @ best_background)
        root = (vectors * np.sqrt(np.maximum(values, 0))).T
        fit = optimize.least_squares(
            lambda p: root @ (data - self._points(p)), stars.ravel(), "3-point", x_scale="jac"
        )
        self.stars = fit.x.reshape(-1, 3)
        self.covariance = linalg.inv(fit.jac.T @ fit.jac)
        self.errors = np.sqrt(np.diag(self.covariance)).reshape(-1, 3)
        background = best_background @ (data - self._points(fit.x))
        self.background = background.reshape(padded)[: inside[0], : inside[1]]
        self.model = narrow @ background + self._points(fit.x)

    @staticmethod
    def _resolution(period):
        distance = wrapped(np.arange(period), period)
        kernel = np.exp(-0.5 * (distance / RESOLUTION_FWHM / SIGMA_PER_FWHM) ** 2)
        return linalg.circulant(np.where(kernel > 1e-12, kernel, 0) / kernel.sum())

    @staticmethod
    def _whole(frame, psf, fine, padded):
        y, x = np.indices(frame.data.shape).reshape(2, -1, 1, 1)
        node_y, node_x = (np.indices(padded) + 0.5) / fine - 0.5
        values = psf(
            wrapped(x - frame.offset[0] - node_x, padded[1] / fine),
            wrapped(y - frame.offset[1] - node_y, padded[0] / fine),
        )
        return np.where(values > 1e-12, values, 0) / values.sum(axis=(1, 2), keepdims=True)

    def _points(self, parameters):
        stars = parameters.reshape(-1, 3)
        pairs = zip(self.frames, self.psfs, strict=True)
        return np.concatenate(
            [draw(psf, stars, frame.data.shape, frame.offset).ravel() for frame, psf in pairs]
        )


def fit_both(frames, psfs, fine, smoothing, stars=STARS):
    settings = plain_settings(fine, smoothing)
    padded = np.array(Grid(frames, settings).shape)
    assert np.all(padded > fine * np.array(frames[0].data.shape))
    fast = solve(frames, settings, Start(stars[:, :2] + [0.1, -0.1]))
    return fast, DenseFit(frames, psfs, fine, smoothing, padded, stars)


def assert_same(fast, dense):
    assert fast.converged
    stars = np.column_stack([fast.positions, fast.flux])
    np.testing.assert_allclose((stars - dense.stars) / dense.errors, 0, atol=0.03)
    # The noise is 2 to 5 a pixel.
    np.testing.assert_allclose(fast.background, dense.background, atol=0.2)
    model = np.concatenate([frame.model.ravel() for frame in fast.frames])
    np.testing.assert_allclose(model, dense.model, atol=0.2)
    np.testing.assert_allclose(fast.flux_error, dense.errors[:, 2], rtol=0.01)
    for k, covariance in enumerate(fast.position_covariance):
        expected = dense.covariance[3 * k : 3 * k + 2, 3 * k : 3 * k + 2]
        np.testing.assert_allclose(covariance, expected, atol=0.02 * expected.max())


@pytest.mark.parametrize("fine", [1, 2, 3])
@pytest.mark.parametrize("varying", [False, True], ids=["number", "map"])
def test_one_frame(fine, varying):
    psf = Lopsided(FWHM[fine])
    y, x = np.indices(np.multiply(SHAPE, fine)) / fine
    smoothing = 0.3 * np.exp(2 * np.sin(x / 2) + y / 4 - 1) if varying else 0.3
    assert_same(*fit_both([observe(psf, STARS, SHAPE)], [psf], fine, smoothing))


@pytest.mark.parametrize("fine", [1, 2])
def test_two_frames_with_their_own_psf_shape_and_shift(fine, monkeypatch):
    # The paper's objective takes each frame's centring and sky as known.
    monkeypatch.setattr(Exposure, "free_parameters", lambda *_: np.empty(0, int))
    monkeypatch.setattr(Exposure, "_first_sky", lambda _: 0.0)
    psfs = Lopsided(FWHM[fine]), Lopsided(1.15 * FWHM[fine], 0.95, -0.2)
    frames = [
        observe(psfs[0], STARS, SHAPE),
        observe(psfs[1], STARS, (9, 11), offset=(-0.7, 1.35), seed=1),
    ]
    assert_same(*fit_both(frames, psfs, fine, 0.3))


def test_errors_of_many_sources_include_the_backgrounds_freedom():
    """With this many sources the errors come from random draws, and are right on average."""
    psf, shape = Lopsided(2.4), (20, 26)
    stars = np.array([[x + y / 20, y, 5000] for x in (3, 9, 15, 21) for y in (2.3, 7, 12.4, 17)])
    fast, dense = fit_both([observe(psf, stars, shape)], [psf], 1, 0.03, stars)
    np.testing.assert_allclose((fast.flux - dense.stars[:, 2]) / dense.errors[:, 2], 0, atol=0.1)
    ratio = fast.flux_error / dense.errors[:, 2]
    assert ratio.mean() == pytest.approx(1, abs=0.1)
    np.testing.assert_allclose(ratio, 1, atol=0.4)
