"""Measuring the PSF of one frame."""

from __future__ import annotations  # `Model | None` would build a compound model

from collections.abc import Callable
from typing import Any

import astropy.units as u
import numpy as np
from astropy.modeling import Model
from astropy.nddata import NDData
from astropy.table import QTable
from numpy.typing import ArrayLike

from magain.calibration.measure import Measurement, plan_measurement
from magain.calibration.own_psf import DOUBT, guessed_psf
from magain.calibration.stars import MASKED, find_stars
from magain.exceptions import InputError, warn_user
from magain.flags import SourceFlag
from magain.inputs.affine import Affine
from magain.inputs.frame import Image, parse_frame
from magain.inputs.psf import parse_psf
from magain.inputs.psf_models import as_photutils_model
from magain.inputs.settings import Options, parse_progress
from magain.inputs.sources import Sources, parse_sources
from magain.machine.cores import available_cores
from magain.pipeline.job import observe
from magain.psf.result import MCSPSFResult
from magain.solver.problem import Array, Profile

__all__ = ["MCSPSFBuilder"]

_UNUSABLE = {
    SourceFlag.NON_FINITE_POSITION: "no position",
    SourceFlag.NO_OVERLAP: "outside",
    SourceFlag.FULLY_MASKED: MASKED,
    SourceFlag.DUPLICATE: "duplicate",
}


class MCSPSFBuilder:
    """Measure a frame's PSF from its own stars.

    Moffat profiles and a regularised pixel correction are fitted together with the stars'
    fluxes and positions, their neighbours and the background. So no star need be isolated, and
    the stars may lie on a nebula. The constructor takes the settings and the call takes the data.

    Parameters
    ----------
    oversampling : int, optional
        The returned PSF's samples along one pixel of the data, from 1 to 32. It does not change
        the fit. Use 4 if the FWHM is below about 2.5 pixels.
    model : `~astropy.modeling.Model` or 2-D array, optional
        The PSF to start from, in any form that `MCSDeconvolver` takes. It is stretched and
        corrected as far as the stars ask. The default is a sum of Moffat profiles, shaped like
        the stars.
    gain : float or `~astropy.units.Quantity`, optional
        Electrons per count, for data in counts that have no uncertainty. The default is the gain
        that `read_frame` found, if any.

    Raises
    ------
    InputError
        If a setting cannot be used.

    Examples
    --------
    >>> import numpy as np
    >>> from photutils.psf import CircularGaussianPRF
    >>> from magain import MCSPSFBuilder
    >>> y, x = np.indices((40, 40))
    >>> image = np.random.default_rng(0).normal(100, 1, x.shape)
    >>> for x_0, y_0 in (10.2, 11.7), (28.6, 14.1), (18.4, 29.5):
    ...     image += CircularGaussianPRF(flux=1e4, x_0=x_0, y_0=y_0, fwhm=3)(x, y)
    >>> result = MCSPSFBuilder()(image)
    >>> print(f"{result.fwhm:.1f}", *result.stars["status"])
    3.1 used used used
    """

    def __init__(
        self,
        oversampling: int = 2,
        model: Model | ArrayLike | None = None,
        gain: float | u.Quantity | None = None,
    ) -> None:
        self._model = model
        self._options = Options(oversampling, gain=gain)

    def __call__(
        self,
        frame: NDData | ArrayLike,
        stars: Any = None,
        region: Any = None,
        progress: Callable[[float, str], object] | None = None,
    ) -> MCSPSFResult:
        """Measure the PSF.

        Parameters
        ----------
        frame : `~astropy.nddata.NDData` or 2-D array
            The image, as for `MCSDeconvolver`.
        stars : `~astropy.table.Table`, `~astropy.coordinates.SkyCoord` or point regions, optional
            The candidates, in any form that `MCSDeconvolver` takes as ``sources``, good to about
            two pixels. They are judged as those found by the default search are.
        region : `~regions.Region`, `~regions.Regions`, list or path of a DS9 file, optional
            Use only this part of the frame. Pixel positions stay those of the whole frame.
        progress : callable, optional
            Called now and then as ``progress(fraction, stage)``. It may raise to cancel the fit.

        Returns
        -------
        MCSPSFResult
            The PSF, its shape, and the stars that were used or rejected.

        Raises
        ------
        InputError
            If the frame, the region or the stars cannot be used, or there is no point source.

        Warns
        -----
        MagainWarning
            If the data constrain the PSF poorly.
        """
        report = parse_progress(progress)
        image = parse_frame(frame, region)
        given = None if stars is None else _parse_stars(stars, image)
        start = (
            None
            if self._model is None
            else parse_psf(self._model, image.shape, image.origin, image.meta.subarray)
        )
        at = None if given is None else given.positions[given.usable]
        found = find_stars(image.data, image.variance, at)
        guess = guessed_psf(found, "" if at is None else ", at the positions given")
        pixels = observe(image, start or guess, self._options, Affine.shift()).frame
        measure = plan_measurement(pixels, found, only_these=at is not None)
        measured = measure(threads=available_cores(), progress=report)
        if report:
            report(1.0, "done")
        profile, oversampling = measured.fit.psf, self._options.oversampling
        table, residuals = _tabulate(measured, image, given)
        ellipticity, angle = _elongation(profile)
        return MCSPSFResult(
            psf=as_photutils_model(
                profile, measured.fit.psf_grid, image.shape, image.origin, oversampling
            ),
            fwhm=profile.fwhm,
            fwhm_error=measured.fit.width_error * profile.fwhm,
            ellipticity=ellipticity,
            angle=angle,
            normalization_err=measured.normalization_error,
            normalization_radius=measured.fit.normalization_radius,
            stars=table,
            residuals=residuals,
            notes=(*image.meta.notes, *(start.notes if start else ()), *_notes(measured)),
        )


def _parse_stars(stars: Any, image: Image) -> Sources:
    try:
        given = parse_sources(stars, image, fwhm=1.0)
    except InputError as error:
        raise InputError(str(error).replace("sources", "stars")) from error
    if not given.usable.any():
        raise InputError(
            "No star given lies on usable pixels of the frame. Check their positions, or leave "
            "out `stars` to search for some."
        )
    return given


def _notes(measured: Measurement) -> list[str]:
    notes = []
    if measured.fit.psf_correction:
        notes.append("The PSF includes a pixel correction, fitted to the frame's stars.")
    if measured.fit.psf_grid is not None:
        notes.append("The PSF varies across the field. Its shape is given for the middle.")
    if measured.is_uncertain:
        notes.append(DOUBT)
        warn_user(f"{DOUBT} Use more or brighter stars.")
    return notes


def _tabulate(measured: Measurement, image: Image, given: Sources | None) -> tuple[QTable, Array]:
    """Give the table of stars and their residuals, with a row for any that could not be tried."""
    stars, units = measured.stars, image.units
    tried = np.ones(len(stars.xy), bool) if given is None else given.usable

    def rows(values: Array) -> Array:
        full = np.full((len(tried), *values.shape[1:]), np.nan, values.dtype)
        full[tried] = values
        return full

    flux = measured.flux * image.flux_per_value(stars.xy)
    xy, status = rows(stars.xy), rows(stars.status)
    table = QTable({"id": np.arange(1, len(tried) + 1)})
    if given is not None:
        xy[~tried] = given.positions[~tried]
        for flag, reason in _UNUSABLE.items():
            status[given.flags & flag != 0] = reason
        if given.names is not None:
            table["name"] = given.names
    table["x"], table["y"] = (xy + image.origin).T
    table["flux"] = rows(flux) << units.flux
    table["peak_snr"], table["fwhm"] = rows(stars.signal), rows(stars.fwhm)
    table["local_chi2"], table["status"] = rows(measured.chi2), status
    return table, rows(measured.residuals)


def _elongation(profile: Profile) -> tuple[float, u.Quantity]:
    """Give the ellipticity and the angle, from the moments of the light above half the peak."""
    weights = np.maximum(profile.samples - profile.samples.max() / 2, 0)
    (yy, xy), (_, xx) = moments = np.cov(
        np.indices(weights.shape).reshape(2, -1), aweights=weights.ravel() ** 2
    )
    minor, major = np.sqrt(np.linalg.eigvalsh(moments))
    return float(1 - minor / major), np.degrees(np.arctan2(2 * xy, xx - yy) / 2) * u.deg
