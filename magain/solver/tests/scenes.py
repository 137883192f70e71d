"""Tiny problems with analytic PSFs, which need nothing of the solver to be drawn."""

from dataclasses import dataclass

import numpy as np

from magain.solver.problem import Frame, Profile, Settings

SIGMA_PER_FWHM = 1 / np.sqrt(8 * np.log(2))
#: In fine pixels. So narrow an r passes every frequency well enough to be divided by.
RESOLUTION_FWHM = 1.8


@dataclass(frozen=True)
class Gaussian:
    """An elliptical profile of unit flux."""

    fwhm: float
    elongation: float = 1.1
    correlation: float = 0.15

    def __call__(self, x, y):
        sigma_x = self.fwhm * SIGMA_PER_FWHM
        sigma_y, rho = sigma_x * self.elongation, self.correlation
        u, v = x / sigma_x, y / sigma_y
        height = 1 / (2 * np.pi * sigma_x * sigma_y * np.sqrt(1 - rho**2))
        return height * np.exp(-(u**2 - 2 * rho * u * v + v**2) / (2 - 2 * rho**2))

    def profile(self, oversampling=None):
        oversampling = oversampling or int(np.ceil(16 / self.fwhm))
        radius = int(np.ceil(2.5 * self.fwhm))
        offsets = np.arange(-radius * oversampling, radius * oversampling + 1) / oversampling
        return Profile(self(offsets, offsets[:, None]), oversampling)


@dataclass(frozen=True)
class Lopsided(Gaussian):
    """With a bump on one side, so that convolution and correlation differ."""

    bump: float = 0.2
    distance: float = 1.0

    def __call__(self, x, y):
        core, step = super().__call__, self.distance * self.fwhm
        return (1 - self.bump) * core(x, y) + self.bump * core(x - 0.3 * step, y + 0.2 * step)


def draw(psf, stars, shape, offset=(0, 0)):
    """Draw rows of x, y and flux."""
    y, x = np.indices(shape)
    return sum(a * psf(x - offset[0] - x_0, y - offset[1] - y_0) for x_0, y_0, a in stars)


def observe(psf, stars, shape, offset=(0.0, 0.0), seed=0):
    """Return stars on a wavy sky, with uneven noise and with nonsense in the masked pixels."""
    random = np.random.default_rng(seed)
    y, x = np.indices(shape)
    sky = 300 + 20 * np.sin((x - offset[0]) / 3) * np.cos((y - offset[1]) / 4)
    sigma = random.uniform(2, 5, shape)
    data = sky + draw(psf, stars, shape, offset) + sigma * random.normal(size=shape)
    masked = random.random(shape) < 0.06
    masked[0, :2] = True
    data[masked], sigma[masked] = 1e6, np.inf
    return Frame(data, sigma**2, psf.profile(), offset=np.array(offset))


def plain_settings(oversampling, smoothing):
    """Return the settings that leave just the paper's objective."""
    return Settings(
        oversampling,
        Gaussian(RESOLUTION_FWHM, 1, 0).profile(),
        smoothing,
        refine_psf=False,
        psf_error=0.0,
        fit_noise_correlation=False,
    )
