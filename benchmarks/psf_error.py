"""Compare the PSF errors of MCSPSFBuilder and photutils' EPSFBuilder on the same simulated stars.

Run ``python benchmarks/psf_error.py``. Both get the frame, its errors and the stars' positions to
the nearest pixel; EPSFBuilder is also given the true sky. A PSF's flux and centre are conventions,
so each is fitted to the truth before the comparison. Errors are in percent of the true peak,
within two FWHM of it, and are the median over the seeds.
"""

import argparse
import sys
import time
import warnings

import numpy as np
from astropy.nddata import NDData, StdDevUncertainty
from astropy.table import Table
from photutils.psf import EPSFBuilder, extract_stars
from scipy.optimize import least_squares

from magain import MCSPSFBuilder

FWHM, SKY, OVERSAMPLING = 3.0, 100.0, 4
#: The stars along a side, their spacing, their flux, and the number of fainter neighbours.
SCENES = {
    "bright": (5, 26, 1e5, 0),
    "faint": (5, 26, 5e3, 0),
    "few": (3, 26, 1e5, 0),
    "crowded": (5, 26, 1e5, 100),
}


def true_psf(x, y):
    """Return three offset Gaussians: a lopsided shape that is in neither builder's family."""
    parts = (0.6, 0, 0, 1.25, 1.1), (0.15, 0.9, 0.5, 1.4, 1.4), (0.25, -0.3, 0, 2.6, 2.6)
    return sum(
        share / (2 * np.pi * a * b) * np.exp(-(((x - x_0) / a) ** 2 + ((y - y_0) / b) ** 2) / 2)
        for share, x_0, y_0, a, b in parts
    )


def simulate(across, spacing, flux, neighbours, rng):
    """Return a frame with photon noise, and its stars."""
    side = (across + 1) * spacing
    xy = (np.indices((across, across)).reshape(2, -1).T + 1.0) * spacing
    xy += rng.uniform(-2, 2, xy.shape)
    places = np.vstack([xy, rng.uniform(0, side, (neighbours, 2))])
    fluxes = flux * np.r_[rng.uniform(0.5, 1.5, len(xy)), rng.uniform(0.02, 0.2, neighbours)]
    y, x = np.indices((side, side))
    light = SKY + sum(f * true_psf(x - a, y - b) for (a, b), f in zip(places, fluxes, strict=True))
    frame = NDData(rng.poisson(light).astype(float), StdDevUncertainty(np.sqrt(light)))
    return frame, Table(np.rint(xy), names=("x", "y"))


def with_magain(frame, stars):
    """Measure the PSF with magain's defaults."""
    return MCSPSFBuilder(OVERSAMPLING)(frame, stars).psf


def with_photutils(frame, stars):
    """Measure the PSF with photutils' defaults."""
    cutouts = extract_stars(NDData(frame.data - SKY, frame.uncertainty), stars, size=21)
    return EPSFBuilder(oversampling=OVERSAMPLING, progress_bar=False)(cutouts).epsf


def errors(psf, centre):
    """Return the rms and the largest error."""
    y, x = np.mgrid[-2 * FWHM : 2 * FWHM : 0.2, -2 * FWHM : 2 * FWHM : 0.2]
    near = np.hypot(x, y) <= 2 * FWHM
    x, y = x[near], y[near]
    truth = true_psf(x, y)

    def misfit(p):
        return psf.evaluate(x + centre, y + centre, p[0], centre + p[1], centre + p[2]) - truth

    error = 100 * least_squares(misfit, [1.0, 0.0, 0.0]).fun / truth.max()
    return np.sqrt(np.mean(error**2)), np.abs(error).max()


def main():
    """Print a row for each scene and builder."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    seeds = range(parser.parse_args().seeds)
    warnings.simplefilter("ignore")
    table = Table(
        names=("scene", "builder", "rms", "largest", "seconds"), dtype=[str] * 2 + [float] * 3
    )
    for name, scene in SCENES.items():
        for label, build in ("MCSPSFBuilder", with_magain), ("EPSFBuilder", with_photutils):
            runs = []
            for seed in seeds:
                frame, stars = simulate(*scene, np.random.default_rng(seed))
                started = time.perf_counter()
                psf = build(frame, stars)
                seconds = time.perf_counter() - started
                runs.append([*errors(psf, len(frame.data) / 2), seconds])
            table.add_row([name, label, *np.median(runs, axis=0)])
    table.write(sys.stdout, format="ascii.rst", formats=dict.fromkeys(table.colnames[2:], ".3f"))


if __name__ == "__main__":
    main()
