import numpy as np
import pytest

from magain.solver.model.glare import glare_variance

Y, X = np.indices((80, 80))
RADIUS = np.hypot(X - 40.3, Y - 38.6)
NOISE = np.random.default_rng(0).normal(size=X.shape)


def wings(radius):
    return 1e7 * (1 + radius**2) ** -2


def glare(light, masked):
    return glare_variance(light + NOISE, np.where(masked, np.inf, 1.0), fwhm=2.0)


@pytest.mark.parametrize("trail", [False, True])
def test_glare_follows_the_rise_of_the_wings(trail):
    masked = (RADIUS < 5) | trail & (np.abs(X - 40) < 2) & (np.abs(Y - 39) < 20)
    ring = (RADIUS > 8) & (RADIUS < 20)
    expected = 0.5 * (wings(RADIUS) - wings(RADIUS + 2))
    ratio = np.sqrt(glare(wings(RADIUS), masked))[ring] / expected[ring]
    assert np.median(ratio) == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize(
    "masked",
    [RADIUS < 1.5, X < 34, RADIUS > 7, np.hypot(X - 30, Y - 39) < 4, (X + 3 * Y) % 7 == 0],
    ids=["small core", "border", "region", "hole beside it", "scattered"],
)
def test_other_masks_leave_a_bright_star_alone(masked):
    star = 1e5 * np.exp(-(RADIUS**2) / 1.5)
    assert not np.any(glare(star, masked))
