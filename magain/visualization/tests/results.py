"""Results to show."""

from functools import cache

import astropy.units as u
import numpy as np
import pytest
from astropy.table import QTable
from photutils.psf import ImagePSF

from magain import MagainWarning, MCSPSFResult, MultiFrameMCSDeconvolver
from magain.tests.scenes import PSF, STARS, as_frame, as_table, draw

SAMPLES = PSF(*np.mgrid[-9:10, -9:10])


@cache
def monitored():
    """Return three sources in three frames. The second frame is skipped, and the last source,
    which is the faintest, varies."""
    sources = as_table(STARS)
    sources["name"] = ["$a_$", "_b", "c"]
    brightened = STARS + np.outer([0, 0, 1], [0, 0, 500])
    frames = [
        as_frame(image, meta={"MJD-AVG": 60000.0 + day})
        for day, image in enumerate([draw(), draw() * np.nan, draw(brightened, seed=1)])
    ]
    with pytest.warns(MagainWarning, match="skipped"):
        return MultiFrameMCSDeconvolver(SAMPLES, variable=True)(frames, sources=sources)


def measured_psf(psf=None):
    status = ["used", "saturated", "used"]
    return MCSPSFResult(
        psf=ImagePSF(SAMPLES) if psf is None else psf,
        fwhm=3.0,
        fwhm_error=0.01,
        ellipticity=0.0,
        angle=0 * u.deg,
        stars=QTable({"id": [1, 2, 3], "x": STARS[:, 0], "y": STARS[:, 1], "status": status}),
        residuals=np.ones((3, 5, 5)) * np.reshape([1, 2, 3], (3, 1, 1)),
        notes=(),
    )
