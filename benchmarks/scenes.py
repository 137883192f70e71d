"""Test scenes with known truth, drawn by GalSim so that they share no code with magain.

    python scenes.py NAME FOLDER [SEED]

README.rst describes the scenes and the files that this writes. A number after ``ccd`` is the side
of a square part of it, as in ``ccd1024``.
"""

import re
import sys
from dataclasses import dataclass, field
from pathlib import Path

import galsim
import numpy as np
from astropy.io import fits
from astropy.nddata import CCDData, StdDevUncertainty
from astropy.table import Table
from astropy.wcs import WCS
from scipy import sparse
from scipy.interpolate import RectBivariateSpline
from scipy.spatial import cKDTree

PSF_OVERSAMPLING = 4
FINE = 2  # the true background is drawn on a grid this many times finer than frame 0
RESOLUTION = 2.0  # FWHM of its Gaussian r, in fine pixels
CLOVERLEAF = np.array([[0, 0], [0.744, 0.168], [-0.492, 0.713], [0.354, 1.040]])  # arcsec


@dataclass
class Exposure:
    """One frame. Lengths are in pixels of frame 0, from that frame's centre."""

    psf: galsim.GSObject
    fwhm: float
    size: int
    sky: float = 1000.0
    pixel: float = 1.0
    angle: float = 0.0
    centre: tuple = (0.0, 0.0)
    wcs_error: tuple = (0.0, 0.0)
    extra_noise: float = 0.0
    psf_gradient: float = 0.0  # change in the stars' width from the left edge to the right
    aspect: int = 1  # rows for each column

    @property
    def shape(self):
        return self.aspect * self.size, self.size

    def to_pixels(self, xy):
        c, s = np.cos(self.angle), np.sin(self.angle)
        middle = (np.array(self.shape[::-1]) - 1) / 2
        return (xy - self.centre) @ np.array([[c, -s], [s, c]]) / self.pixel + middle

    def in_pixels(self, profile):
        return profile.rotate(-self.angle * galsim.radians).dilate(1 / self.pixel)


@dataclass
class Scene:
    """What is on the sky, and the frames taken of it."""

    exposures: list
    xy: np.ndarray
    flux: np.ndarray  # (sources,), or (frames, sources) where the sources vary
    extended: list = field(default_factory=list)  # (profile, x, y)
    arcsec: float = 0.2
    cosmic_rays: int = 0
    full_well: float = np.inf
    tells_psf: bool = True  # to magain; the peers always get it


def seeing(fwhm, rng):
    e1, e2 = rng.uniform(-0.08, 0.08, 2)
    return galsim.Moffat(beta=3.5, fwhm=fwhm).shear(e1=e1, e2=e2)


def clouds(rng, size, count, sigma, peak):
    result = []
    for _ in range(count):
        width = rng.uniform(*sigma)
        cloud = galsim.Gaussian(sigma=width, flux=rng.uniform(*peak) * 2 * np.pi * width**2)
        cloud = cloud.shear(q=rng.uniform(0.5, 1), beta=rng.uniform(0, np.pi) * galsim.radians)
        result.append((cloud, *rng.uniform(-size / 2, size / 2, 2)))
    return result


def scatter(rng, count, size, margin=3):
    return rng.uniform(-size / 2 + margin, size / 2 - margin, (count, 2))


def log_uniform(rng, low, high, count):
    return np.exp(rng.uniform(np.log(low), np.log(high), count))


def cluster(rng):
    galaxy = galsim.Sersic(2, half_light_radius=18, flux=3e6).shear(q=0.7, beta=30 * galsim.degrees)
    xy = np.clip(rng.normal((-10, -8), 20, (50, 2)), -58, 58)
    return Scene(
        [Exposure(seeing(6, rng), 6, 128)], xy, log_uniform(rng, 8e3, 4e5, 50), [(galaxy, 18, 14)]
    )


def cloverleaf(rng):
    xy = (CLOVERLEAF - CLOVERLEAF.mean(0)) / 0.35 + rng.uniform(-0.5, 0.5, 2)
    return Scene(
        [Exposure(seeing(3.7, rng), 3.7, 32)],
        xy,
        2e5 * np.array([1, 0.87, 0.76, 0.69]),
        arcsec=0.35,
    )


def pairs(rng):
    separation = np.linspace(3.5, 16, 9)
    grid = np.array([(x, y) for y in (-56, 0, 56) for x in (-56, 0, 56)]) + rng.uniform(
        -1, 1, (9, 2)
    )
    angle = rng.uniform(0, 2 * np.pi, 9)
    second = grid + separation[:, None] * np.c_[np.cos(angle), np.sin(angle)]
    return Scene(
        [Exposure(galsim.Gaussian(fwhm=7), 7, 176, sky=1e4)],
        np.r_[grid, second],
        np.repeat([9e5, 9e4], 9),
    )


def crowded(rng):
    return Scene(
        [Exposure(seeing(5, rng), 5, 128)],
        scatter(rng, 200, 128),
        log_uniform(rng, 3.5e3, 2.5e5, 200),
        clouds(rng, 128, 8, (12, 30), (100, 600)),
    )


def nebula(rng):
    xy = np.array([[-12, -8], [3, 10], [9, 4]]) + rng.uniform(-1, 1, (3, 2))
    return Scene(
        [Exposure(seeing(5, rng), 5, 64)],
        xy,
        np.array([1e6, 5e5, 2.5e5]),
        clouds(rng, 44, 14, (3, 7), (800, 4000)),
    )


def undersampled(rng):
    psf = galsim.Sum(galsim.Gaussian(fwhm=1.1, flux=0.7), galsim.Gaussian(fwhm=3.2, flux=0.3))
    return Scene(
        [Exposure(psf, 1.5, 96, sky=100)],
        scatter(rng, 150, 96),
        log_uniform(rng, 600, 1e5, 150),
        clouds(rng, 96, 6, (8, 20), (20, 150)),
        0.13,
    )


def monitoring(rng, epochs=50):
    phase = np.array([0.3, 1.9, 3.3, 4.9]) + rng.uniform(-0.15, 0.15, 4)
    xy = 5.8 * np.c_[np.cos(phase), np.sin(phase)]
    time = np.linspace(0, 1, epochs)[:, None] + [0, 0.05, 0.01, 0.1]
    flux = np.array([1.6e5, 1e5, 1e5, 7e4]) * (1 + 0.2 * np.sin(9 * time) + 0.1 * np.sin(23 * time))
    lens = galsim.Sersic(3, half_light_radius=5, flux=1.5e5).shear(q=0.8, beta=10 * galsim.degrees)
    ring = [
        (galsim.Gaussian(sigma=0.9, flux=900), 5.9 * np.cos(t), 5.9 * np.sin(t))
        for t in np.linspace(0, 2 * np.pi, 36, endpoint=False)
    ]
    exposures = [Exposure(seeing(4, rng), 4, 48)]
    for fwhm in rng.uniform(3.2, 7, epochs - 1):
        exposures.append(
            Exposure(
                seeing(fwhm, rng),
                fwhm,
                48,
                sky=rng.uniform(600, 3000),
                centre=tuple(rng.uniform(-2, 2, 2)),
                wcs_error=tuple(rng.normal(0, 0.2, 2)),
            )
        )
    return Scene(exposures, xy, flux, [(lens, 0.2, -0.1), *ring])


def space_ground(rng):
    space = Exposure(seeing(2.2, rng), 2.2, 96, sky=100, extra_noise=150)
    ground = Exposure(
        seeing(8, rng), 8, 64, pixel=2.1, angle=0.5, centre=(1.3, -2.2), wcs_error=(0.2, -0.15)
    )
    return Scene(
        [space, ground],
        scatter(rng, 40, 84),
        log_uniform(rng, 6e3, 2e5, 40),
        clouds(rng, 64, 8, (4, 12), (60, 300)),
        0.1,
    )


def adaptive_optics(rng):
    exposures = []
    for index, strehl in enumerate((0.35, 0.1, 0.5, 0.2)):
        psf = galsim.Sum(seeing(2.4, rng) * strehl, seeing(rng.uniform(6, 9), rng) * (1 - strehl))
        moved = (
            {}
            if index == 0
            else {"centre": tuple(rng.uniform(-3, 3, 2)), "wcs_error": tuple(rng.normal(0, 0.4, 2))}
        )
        exposures.append(Exposure(psf, 3, 64, **moved))
    return Scene(
        exposures,
        scatter(rng, 25, 52),
        log_uniform(rng, 5e3, 3e5, 25),
        clouds(rng, 40, 4, (4, 10), (60, 300)),
        0.05,
    )


def wide(rng, size=1024, psf_gradient=0.0):
    count = round(10_000 * (size / 1024) ** 2)
    flux = np.minimum(1500 * rng.uniform(0, 1, count) ** (-1 / 0.7), 2e6)
    exposure = Exposure(seeing(3, rng), 3, size, psf_gradient=psf_gradient)
    return Scene(
        [exposure],
        scatter(rng, count, size),
        flux,
        clouds(rng, size, count // 100, (10, 50), (50, 500)),
    )


def survey_field(rng, size, fwhm, stars, galaxies, cosmic_rays, **exposure):
    """Counts that rise to below the limit of detection; one star in a hundred is saturated."""
    exposure = Exposure(seeing(fwhm, rng), fwhm, size, **exposure)
    half, faintest = np.array(exposure.shape[::-1]) / 2 - 3, 200 * fwhm
    flux = np.minimum(faintest * rng.uniform(0, 1, stars) ** -1.5, 4e5 * fwhm**2)
    flux[: 1 + stars // 100] = log_uniform(rng, 1.5e5, 4e5, 1 + stars // 100) * fwhm**2
    extended = []
    for light in np.minimum(2 * faintest * rng.uniform(0, 1, galaxies) ** -1.1, 2e6):
        radius = 0.3 * fwhm * (light / faintest) ** 0.3 * rng.lognormal(0, 0.3)
        galaxy = galsim.Sersic(rng.choice([1, 1, 2.5]), half_light_radius=radius, flux=light)
        galaxy = galaxy.shear(q=rng.uniform(0.3, 1), beta=rng.uniform(0, np.pi) * galsim.radians)
        extended.append((galaxy, *rng.uniform(-half, half)))
    xy = rng.uniform(-half, half, (stars, 2))
    return Scene([exposure], xy, flux, extended, 0.26, cosmic_rays, 6e4, tells_psf=False)


def ccd(rng, size=2048, aspect=2):
    counts = (round(each * aspect * (size / 1024) ** 2) for each in (300, 300, 60))
    return survey_field(rng, size, 3.5, *counts, psf_gradient=0.15 * size / 2048, aspect=aspect)


SCENES = {
    make.__name__: make
    for make in (
        cluster,
        cloverleaf,
        pairs,
        crowded,
        nebula,
        undersampled,
        monitoring,
        space_ground,
        adaptive_optics,
        wide,
        ccd,
    )
}
SCENES["wide256"] = lambda rng: wide(rng, 256)
SCENES["varying"] = lambda rng: wide(rng, 256, psf_gradient=0.2)
SCENES["wide3200"] = lambda rng: wide(rng, 3200)
SCENES["monitoring500"] = lambda rng: monitoring(rng, 500)
SCENES["untidy_sharp"] = lambda rng: survey_field(rng, 128, 2.2, 50, 15, 8, sky=200)
SCENES["untidy"] = lambda rng: survey_field(rng, 192, 3.5, 60, 30, 10)
SCENES["untidy_soft"] = lambda rng: survey_field(rng, 256, 5.5, 50, 25, 12)


def recipe(name):
    if side := re.fullmatch(r"ccd([1-9]\d\d+)", name):
        return lambda rng: ccd(rng, int(side[1]), aspect=1)
    return SCENES.get(name)


def add(image, profile, x, y, method="auto"):
    stamp = profile.drawImage(center=galsim.PositionD(x, y), scale=1, method=method, dtype=float)
    overlap = stamp.bounds & image.bounds
    if overlap.isDefined():
        image[overlap] += stamp[overlap]


def precise(profile):
    return profile.withGSParams(folding_threshold=1e-4, maxk_threshold=1e-4, maximum_fft_size=16384)


def effective_psf(exposure):
    """The PSF with the pixel response included; its samples sum to oversampling**2."""
    psf = precise(exposure.in_pixels(exposure.psf))
    radius = int(np.ceil(6 * psf.calculateHLR() * 1.4 + 2))
    n = 2 * radius * PSF_OVERSAMPLING + 1
    image = galsim.Convolve(psf, galsim.Pixel(1)).drawImage(
        nx=n, ny=n, scale=1 / PSF_OVERSAMPLING, method="no_pixel", dtype=float
    )
    return image.array * PSF_OVERSAMPLING**2


def expected_counts(scene, exposure, flux):
    image = galsim.ImageD(*exposure.shape[::-1], xmin=0, ymin=0, init_value=exposure.sky)
    psf = precise(exposure.in_pixels(exposure.psf))

    def psf_at(x):
        return psf.dilate(1 + exposure.psf_gradient * (x / exposure.size - 0.5))

    for (x, y), f in zip(exposure.to_pixels(scene.xy), flux, strict=True):
        add(image, psf_at(x) * f, x, y)
    for profile, *xy in scene.extended:
        x, y = exposure.to_pixels(np.array(xy))
        add(image, galsim.Convolve(precise(exposure.in_pixels(profile)), psf_at(x)), x, y)
    return image.array


def add_cosmic_rays(data, count, rng):
    """Straight tracks of one to a dozen pixels, which the optics have not blurred."""
    for _ in range(count):
        angle, steps = rng.uniform(0, np.pi), np.arange(int(log_uniform(rng, 1, 13, 1)[0]))
        track = rng.uniform(0, data.shape) + np.outer(steps, [np.sin(angle), np.cos(angle)])
        rows, columns = np.clip(track, 0, np.array(data.shape) - 1).astype(int).T
        data[rows, columns] += log_uniform(rng, 500, 8000, 1) * rng.uniform(0.5, 1.5, len(steps))


def true_background(scene):
    first = scene.exposures[0]
    n = np.array(first.shape[::-1]) * FINE
    image = galsim.ImageD(*n, xmin=0, ymin=0, init_value=first.sky / FINE**2)
    for profile, *xy in scene.extended:
        seen = galsim.Convolve(profile.dilate(FINE), galsim.Gaussian(fwhm=RESOLUTION))
        add(image, precise(seen), *(np.array(xy) * FINE + (n - 1) / 2), method="no_pixel")
    return image.array


def jacobian(scene, exposure, psf, sigma, flux):
    """Whitened derivatives of one frame by each source's flux, x and y."""
    radius = psf.shape[0] // 2 // PSF_OVERSAMPLING
    axis = np.linspace(-radius, radius, psf.shape[0])
    spline = RectBivariateSpline(axis, axis, psf)
    reach = min(radius - 1, int(3 * exposure.fwhm / exposure.pixel))
    c, s = np.cos(exposure.angle) / exposure.pixel, np.sin(exposure.angle) / exposure.pixel
    rows, values = [], []
    for (x, y), f in zip(exposure.to_pixels(scene.xy), flux, strict=True):
        i, j = (
            np.arange(max(round(v) - reach, 0), min(round(v) + reach + 1, side))
            for v, side in zip((y, x), exposure.shape, strict=True)
        )
        t, dy, dx = (spline(i - y, j - x, dx=a, dy=b) for a, b in ((0, 0), (1, 0), (0, 1)))
        rows.append((i[:, None] * exposure.size + j).ravel())
        values.append(
            [
                (v / sigma[np.ix_(i, j)]).ravel()
                for v in (t, -f * (c * dx - s * dy), -f * (s * dx + c * dy))
            ]
        )
    starts = np.r_[0, np.cumsum([len(r) for r in rows])]
    return [
        sparse.csc_array(
            (np.concatenate([v[k] for v in values]), np.concatenate(rows), starts),
            shape=(sigma.size, len(rows)),
        )
        for k in range(3)
    ]


def limits(scene, jacobians):
    """Cramer-Rao errors with the blends unknown, and background, PSF and registration known."""
    count = len(scene.xy)
    by_flux, by_x, by_y = zip(*jacobians, strict=True)
    join = sparse.block_diag if scene.flux.ndim == 2 else sparse.vstack
    full = sparse.hstack([join(by_flux), sparse.vstack(by_x), sparse.vstack(by_y)]).tocsc()
    fisher = (full.T @ full).tocsr()
    blocks = fisher.shape[0] // count
    tree = cKDTree(scene.xy)
    errors = np.empty((blocks, count))
    for k, near in enumerate(tree.query_ball_point(scene.xy, 6 * scene.exposures[0].fwhm)):
        index = (np.arange(blocks)[:, None] * count + near).ravel()
        local = fisher[index][:, index].toarray()
        scale = np.sqrt(np.diag(local))
        variance = np.diag(
            np.linalg.inv(local / np.outer(scale, scale) + 1e-12 * np.eye(len(index)))
        )
        errors[:, k] = (np.sqrt(variance) / scale).reshape(blocks, -1)[:, near.index(k)]
    return errors[:-2].T, errors[-2], errors[-1]


def frame_wcs(scene, exposure):
    wcs = WCS(naxis=2)
    wcs.wcs.ctype = "RA---TAN", "DEC--TAN"
    wcs.wcs.crval = 213.9427, 11.4954
    wcs.wcs.crpix = exposure.to_pixels(np.array(exposure.wcs_error)) + 1
    c, s = np.cos(exposure.angle), np.sin(exposure.angle)
    wcs.wcs.cd = np.array([[-c, s], [s, c]]) * exposure.pixel * scene.arcsec / 3600
    return wcs


def write(scene, folder, rng):
    folder = Path(folder)
    folder.mkdir(parents=True, exist_ok=True)
    fluxes = np.broadcast_to(scene.flux, (len(scene.exposures), len(scene.xy)))
    jacobians = []
    saturation = {"SATURATE": scene.full_well} if np.isfinite(scene.full_well) else {}
    for index, (exposure, flux) in enumerate(zip(scene.exposures, fluxes, strict=True)):
        mean = expected_counts(scene, exposure, flux)
        sigma = np.sqrt(mean + exposure.extra_noise**2)
        data = rng.poisson(mean) + rng.normal(0, exposure.extra_noise, mean.shape)
        add_cosmic_rays(data, scene.cosmic_rays, rng)
        CCDData(
            np.minimum(data, scene.full_well).astype("f4"),
            unit="electron",
            uncertainty=StdDevUncertainty(sigma.astype("f4")),
            wcs=frame_wcs(scene, exposure),
            meta={"MJD-OBS": 60000.0 + 3 * index} | saturation,
        ).write(folder / f"frame_{index:03}.fits", overwrite=True)
        psf = effective_psf(exposure)
        fits.writeto(
            folder / f"psf_{index:03}.fits",
            psf,
            fits.Header({"OVERSAMP": PSF_OVERSAMPLING}),
            overwrite=True,
        )
        jacobians.append(jacobian(scene, exposure, psf, sigma, flux))
    first = scene.exposures[0]
    x, y = first.to_pixels(scene.xy).T
    flux_limit, x_limit, y_limit = limits(scene, jacobians)
    flux_limit[np.atleast_2d(scene.flux).T * psf.max() > scene.full_well] = np.inf  # not scored
    Table(
        {
            "x": x,
            "y": y,
            "flux": np.atleast_2d(scene.flux).T,
            "flux_limit": flux_limit,
            "x_limit": x_limit,
            "y_limit": y_limit,
        },
        meta={"fwhm": first.fwhm, "arcsec": scene.arcsec, "tells_psf": scene.tells_psf},
    ).write(folder / "truth.ecsv", overwrite=True)
    guess = np.array([x, y]) + rng.normal(0, 0.08 * first.fwhm, (2, len(x)))
    Table(guess.T, names=("x", "y")).write(folder / "guesses.ecsv", overwrite=True)
    fits.writeto(folder / "background.fits", true_background(scene).astype("f4"), overwrite=True)


def make(name, folder, seed=1):
    rng = np.random.default_rng(int(seed))
    write(recipe(name)(rng), folder, rng)


if __name__ == "__main__":
    if len(sys.argv) not in (3, 4) or not recipe(sys.argv[1]):
        sys.exit(f"{__doc__}\nNAME is one of: {', '.join(SCENES)}")
    make(*sys.argv[1:])
