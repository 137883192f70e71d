"""What measuring a PSF returns."""

from __future__ import annotations  # `|` between models would build a compound model

import os
from dataclasses import dataclass
from typing import TYPE_CHECKING

from astropy.io import registry

from magain._records import PSFRecord
from magain.io.unified import FileMethod, WriteMethod, register_psf_result

if TYPE_CHECKING:
    from matplotlib.figure import Figure

__all__ = ["MCSPSFResult"]


class _PSFRead(FileMethod):
    """Read a measured PSF and its diagnostics from the FITS file that ``write`` made.

    Parameters
    ----------
    path : str or path-like
        The file, which may be gzipped.

    Returns
    -------
    MCSPSFResult
        Equal to the one written.

    Raises
    ------
    InputError
        If the file is missing, is of another kind, is damaged, or is in a newer format.
    """

    _direction = "read"

    def __call__(self, path: str | os.PathLike[str]) -> MCSPSFResult:
        return self.registry.read(self._cls, self._file_name(path), format="fits")


class _PSFWrite(WriteMethod):
    """Write the PSF and its diagnostics to a FITS file, which `read_psf` also reads.

    Parameters
    ----------
    path : str or path-like
        A name ending in ``.fits``. A further ``.gz`` compresses.
    format : {"fits"}, optional
        The format, where the name does not tell.
    overwrite : bool, optional
        Replace an existing file. By default that raises `FileExistsError`.
    """

    _suffixes = ".fits"


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class MCSPSFResult(PSFRecord):
    """The PSF that `MCSPSFBuilder` measured, and the stars that it came from.

    Attributes
    ----------
    psf : `~photutils.psf.ImagePSF` or `~photutils.psf.GriddedPSFModel`
        The PSF, with the pixel response and a unit flux. It is a grid, in the pixels of the whole
        frame, if the data show that it varies.
    fwhm : float
        The diameter, in pixels, of a disc with the area that lies above half the peak. This and
        the next two describe the PSF in the middle of the fitted area.
    ellipticity : float
        One minus the ratio of that area's minor and major axes.
    angle : `~astropy.units.Quantity`
        The major axis, counter-clockwise from the x axis, between -90 and 90 degrees.
    stars : `~astropy.table.QTable`
        A row for each candidate, the highest peak first, or for each star given, in their order.

        * ``id``: from 1. The ``name`` or ``id`` given with a star is in ``name``.
        * ``x``, ``y``: 0-based pixels of the whole frame.
        * ``flux``: as a catalogue's ``flux_fit``; NaN if the star was not fitted.
        * ``peak_snr``, ``fwhm``: the peak's height over the sky's noise, and its width in pixels.
        * ``local_chi2``: the mean of ``residuals**2`` within one FWHM.
        * ``status``: ``"used"``, or why not (:doc:`/psf`).
    residuals : `~numpy.ndarray`
        For each row of ``stars``, a square of data minus model around it, in standard deviations
        of the data; NaN where nothing was fitted.
    fwhm_error : float
        The standard error of ``fwhm``, in pixels.
    normalization_err : float
        The relative error that all fluxes measured with this PSF share, from its far wings.
    normalization_radius : float
        The radius, in pixels, within which the stars show the PSF; beyond it the wings are
        extrapolated. Both are NaN if read from a file that lacks them.
    notes : tuple of str
        Sentences on what was assumed, measured or corrected along the way.
    """

    read = registry.UnifiedReadWriteMethod(_PSFRead)
    write = registry.UnifiedReadWriteMethod(_PSFWrite)

    def plot(self, *, figure: Figure | None = None) -> Figure:
        """Draw the PSF, its radial profile, the candidate stars and the used stars' residuals.

        Parameters
        ----------
        figure : `~matplotlib.figure.Figure`, optional
            An empty figure to draw on. By default pyplot makes one.

        Returns
        -------
        `~matplotlib.figure.Figure`
            Its ``axes`` are the four panels, in the order above.

        Raises
        ------
        InputError
            If the figure is not empty.
        ImportError
            If matplotlib is not installed.
        """
        from magain.visualization.plots.psf import plot_psf

        return plot_psf(self, figure)

    def __str__(self) -> str:
        from magain.visualization import layout, summary

        return layout.as_text(summary.summarise_psf(self))

    def _repr_html_(self) -> str:
        from magain.visualization import layout, summary

        return layout.as_html(summary.summarise_psf(self))

    def __repr__(self) -> str:
        used = int((self.stars["status"] == "used").sum())
        return (
            f"<MCSPSFResult {type(self.psf).__name__} fwhm={self.fwhm:.3g} "
            f"ellipticity={self.ellipticity:.2f} stars_used={used}>"
        )


register_psf_result(MCSPSFResult)
