"""What a deconvolution returns."""

from __future__ import annotations  # `|` between models would build a compound model

import os
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from astropy.io import registry

from magain._records import ResultRecord
from magain.exceptions import InputError
from magain.inputs.arrays import is_whole
from magain.io.unified import FileMethod, WriteMethod, register_result
from magain.photometry.binning import bin_light_curves

if TYPE_CHECKING:
    from astropy.table import QTable
    from astropy.time import TimeDelta
    from astropy.timeseries import TimeSeries
    from astropy.units import Quantity
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


__all__ = ["MCSResult"]


class _ResultRead(FileMethod):
    """Read a result from the FITS file that ``write`` made, in this or any earlier version.

    Parameters
    ----------
    path : str or path-like
        The file, which may be gzipped.
    format : {"fits"}, optional
        The format. The others hold only a catalogue: read them with `astropy.table.QTable.read`.

    Returns
    -------
    MCSResult
        Equal to the one written, except that a WCS which FITS cannot hold comes back as the one
        fitted to it, with its largest error in pixels in each image's ``meta["WCSERROR"]``.

    Raises
    ------
    InputError
        If the file is missing, is no result, is damaged, or is in a newer format.
    """

    _direction = "read"

    def __call__(self, path: str | os.PathLike[str], *, format: str | None = None) -> MCSResult:
        format = format or "fits"
        if format not in (formats := self._formats()):
            raise InputError(
                f"A result cannot be read from '{format}', only from: {', '.join(formats)}. "
                "Read a catalogue with astropy.table.QTable.read."
            )
        return self.registry.read(self._cls, self._file_name(path), format=format)


class _ResultWrite(WriteMethod):
    """Write the result to a file, which appears only once it is complete.

    Parameters
    ----------
    path : str or path-like
        A name ending in ``.fits`` gets the whole result. One ending in ``.ecsv``, ``.vot`` or
        ``.reg`` gets the catalogue as ECSV, VOTable or DS9 regions. A further ``.gz`` compresses.
    format : str, optional
        The format, where the name does not tell: ``"fits"``, ``"ecsv"``, ``"votable"`` or
        ``"ds9"``; ``"fits.catalog"`` for the catalogue alone; ``"ecsv.light_curves"`` or
        ``"votable.light_curves"`` for the light curves; ``"ecsv.extended"``,
        ``"votable.extended"`` or ``"ds9.extended"`` for the extended objects.
    overwrite : bool, optional
        Replace an existing file. By default that raises `FileExistsError`.
    """

    _suffixes = ".fits, .ecsv, .vot or .reg"


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class MCSResult(ResultRecord):
    """The point sources and the background that a deconvolver found in a frame, or in several.

    The fine grid has the frame's outer edges, so a 0-based position ``x`` of the frame lies at
    ``oversampling * (x + 0.5) - 0.5`` on it. Counts and fluxes per pixel are shared out among the
    fine pixels; a surface brightness keeps its value.

    For several frames, the catalogue and the fine grid are those of the reference frame, and
    ``data``, ``model``, ``residual``, ``psf``, ``psf_error`` and ``psf_stretch`` are lists with an
    item for each frame, which is `None` if the frame was skipped.

    Attributes
    ----------
    catalog : `~astropy.table.QTable`
        A row for each point source: those given, in their order, and then those found.

        * ``id``: from 1. The ``name`` or ``id`` given with a source is in ``name``.
        * ``x_fit``, ``y_fit``, ``x_err``, ``y_err``: 0-based pixels of the frame.
        * ``flux_fit``, ``flux_err``, ``snr``: in the data's unit, or in Jy for data in MJy/sr
          and the like. The errors include the freedom of the background and of the PSF.
        * ``local_chi2``: the mean of ``residual**2`` within one FWHM.
        * ``ra``, ``dec``, ``ra_err``, ``dec_err``: ICRS degrees, if there is a celestial WCS.
          ``ra_err`` is an angle on the sky: the error of ``ra * cos(dec)``.
        * ``flags``: `SourceFlag` bits. A source that could not be fitted has NaN values.
    extended : `~astropy.table.QTable` or None
        A row for each object that was judged extended, the brightest first. Each is a Sersic
        profile, before any blurring, and is part of ``background``; so is any light that the
        profile misses. `None` if read from a file that lacks the table.

        * ``id``, ``x``, ``y``, ``flux``, ``flux_err``: as in ``catalog``, with its own ids.
        * ``radius``: the half-light radius along the major axis, in pixels.
        * ``axis_ratio``, ``angle``, ``sersic_index``: the angle is from x towards y.
        * ``mag``, ``mag_err``: if ``catalog`` has them.
        * ``ra``, ``dec``, ``sky_radius``, ``position_angle``: if there is a celestial WCS. That
          angle is from north towards east.
    background : `~astropy.nddata.NDData`
        All that is not in ``catalog``, on the fine grid: the sky, galaxies, ``components``, and
        stars that were not asked for. The mask marks where the frame was masked, and the values
        there are interpolated. The uncertainty is each fine pixel's standard error; those of
        neighbours are strongly correlated.
    deconvolved : `~astropy.nddata.NDData`
        The background plus the point sources, drawn at the chosen resolution.
    model : `~astropy.nddata.NDData`
        The fit as the frame would see it.
    residual : `~astropy.nddata.NDData`
        Data minus model, in the standard deviations of ``data``, which include ``psf_error``; NaN
        where a pixel is masked, or was left out as a defect or as saturated.
    psf : `~photutils.psf.ImagePSF` or `~photutils.psf.GriddedPSFModel`
        The PSF as used: normalised, with the pixel response and any fitted correction.
    psf_error : float
        By how much a source's own PSF departs from ``psf``, as a fraction of its light in each
        pixel of its core.
    normalization_err : float
        The relative error that all fluxes share through the PSF's normalisation, and through the
        reference frame's flux scale if stars gave it. ``flux_err`` leaves it out, and it cancels
        in ratios (:doc:`/errors`).
    normalization_radius : float
        The radius, in pixels, within which the data hold that normalisation. Both are also in
        ``catalog.meta``, and are NaN if read from a file that lacks them.
    smoothing : `~astropy.units.Quantity`
        The weight of the background's roughness, on the fine grid. It can be passed back as
        ``smoothing``, which gives the paper's background alone: no galaxies and no ridges.
    converged : bool
        Whether the fit came to rest before its limit of iterations.
    reduced_chi2 : float
        The mean of ``residual**2`` over the unmasked pixels.
    notes : tuple of str
        Sentences on what was assumed, measured or corrected along the way.
    data : `~astropy.nddata.NDData`
        The frame, or its cut-out, as fitted, with the uncertainty that was used.
    origin : tuple of int
        The 0-based ``(x, y)``, in the whole frame, of the first pixel of ``data``. The images
        cover the cut-out and carry its WCS; the catalogue is in the pixels of the whole frame.
    settings : dict
        The deconvolver's settings, as plain JSON values.
    psf_stretch : tuple of float
        The fitted stretch of the PSF in x and in y, and its shear, as fractions, in the middle
        of the field. They are zero if the data ask for none, which leaves a pixel correction
        possible, or if the PSF was measured together with the scene.
    light_curves : `~astropy.table.QTable` or None
        For several frames, a row for each source in each frame.

        * ``id``, ``name``: the source, as in ``catalog``. ``frame``: its index, from 0.
        * ``time``: the middle of the exposure, as a `~astropy.time.Time`; masked if unknown.
        * ``bjd_tdb``: the same as a Barycentric Julian Date, if there is a celestial WCS
          (:doc:`/conventions`).
        * ``flux``, ``flux_err``: as in ``catalog``; the error is this epoch's own, and for a
          variable source includes that of the frame's flux scale.
        * ``mag``, ``mag_err``: if ``catalog`` has them.
        * ``flux_err_common``: the error that all epochs share, from the background beneath.
        * ``flags``: `SourceFlag` bits.
    frames : `~astropy.table.QTable` or None
        For several frames, a row for each, in the order given.

        * ``frame``, ``time``: as in ``light_curves``.
        * ``file``: its name, if the frames were given as paths.
        * ``used``, ``note``: whether the frame was fitted, and if not, why.
        * ``x_shift``, ``y_shift``, ``flux_scale``: how it relates to the reference frame.
        * ``sky``, ``fwhm``, ``psf_error``, ``reduced_chi2``: its sky level, seeing and fit.
        * ``check``, ``check_err``: the relative flux of a check star, if there are two comparison
          stars or more. It is the one whose ``id`` is ``meta["check_star"]``, measured against
          the others.
    comparison : `~astropy.table.QTable` or None
        If the flux scales come from comparison stars, a row for each.

        * ``id``, ``x``, ``y``: from 1, and in 0-based pixels of the whole reference frame.
        * ``name``, ``mag``: if they were given.
        * ``flux``, ``scatter``: its mean flux, and its relative scatter from frame to frame.
        * ``weight``, ``status``: its share in the flux scales, and why any star was not used.
    components : list of `~astropy.modeling.Model`
        Fitted copies of the components given, with ``stds`` and ``cov_matrix``. Read from a file,
        a model whose class is not in ``astropy.modeling.models`` is `None`.
    component_table : `~astropy.table.QTable` or None
        A row for each parameter of each component, and a last one for its ``total_flux`` over the
        whole plane, in the catalogue's unit.

        * ``component``, ``model``: the index in ``components``, and the name of the class.
        * ``parameter``, ``value``, ``error``, ``unit``: the unit is text.
        * ``fixed``, ``lower``, ``upper``: as given; infinite where there was no bound.
    offset, offset_error : tuple of float or None
        Fitted minus given ``(x, y)``, in pixels, that the sources with a fixed position or a prior
        on it share, and its standard error.
    flux_covariance : `~scipy.sparse.csr_array` or None
        With ``covariance=True``, that of ``flux_fit`` between the catalogue's rows, in its unit
        squared. The diagonal is ``flux_err**2``. Of more than 12 sources, only neighbours have
        entries.
    draws : object or None
        With ``draws=N``, that many scenes from the joint posterior, the same in every run. Its
        attributes are in the result's pixels and units, and NaN for what was not fitted.

        * ``x``, ``y``, ``flux``: ``(N, sources)``.
        * ``fluxes``: ``(N, sources, frames)`` for several frames, and otherwise `None`.
        * ``background``: ``(N, ny, nx)``, on the fine grid.
    bands : dict of `MCSResult`
        With ``bands``, each band's result by its label; otherwise empty. All have the reference
        frame's grid and the same sources in the same rows. Fluxes, flags, images and unit are the
        band's own. Frames keep their numbers: a band's tables have rows only for its own, and its
        lists have `None` for the others. Its flux is NaN for a source that it does not cover.

        The result itself is the reference frame's band, whose label is ``settings["band"]``. Its
        ``catalog`` and ``extended`` also have ``flux_<label>`` and ``flux_err_<label>`` for every
        band and, where there is a zero point, ``mag_<label>`` and ``mag_err_<label>``.
    """

    read = registry.UnifiedReadWriteMethod(_ResultRead)
    write = registry.UnifiedReadWriteMethod(_ResultWrite)

    def time_series(self, source: int | str) -> TimeSeries:
        """Return one source's light curve, in the order of time.

        Parameters
        ----------
        source : int or str
            A number is the catalogue's ``id``, and text its ``name``.

        Returns
        -------
        `~astropy.timeseries.TimeSeries`
            A copy of the source's rows of ``light_curves``. A skipped frame has a NaN flux, or
            no row if its time is unknown too.

        Raises
        ------
        InputError
            If there are no light curves, if ``source`` is not exactly one source, or if a flux
            has no time.
        """
        from astropy.timeseries import TimeSeries

        curves = self._required("light_curves")
        rows = curves[curves["id"] == self._source_id(source)]
        undated = np.broadcast_to(rows["time"].mask, len(rows))
        lacking = undated if undated.all() else undated & np.isfinite(rows["flux"])
        if lacking.any():
            raise InputError(
                f"The time is unknown for {lacking.sum()} of {len(rows)} frames, first for frame "
                f"{rows['frame'][lacking][0]}. Put MJD-AVG in each frame's meta before the fit, "
                "or use `light_curves`, which needs no times."
            )
        rows = rows[~undated]
        rows["time"] = rows["time"].unmasked
        rows.sort("time", kind="stable")
        return TimeSeries(rows)

    def binned_light_curves(self, width: Quantity | TimeDelta | float | str) -> QTable:
        """Return each source's mean flux in each span of time.

        The means are weighted by ``flux_err``. They leave out flagged epochs, unless a bin has no
        others or the flag only says that the flux is faint, and epochs more than four standard
        deviations from the bin's median.

        Parameters
        ----------
        width : `~astropy.units.Quantity`, `~astropy.time.TimeDelta`, float or "night"
            Of a bin. A number is in days, and a night is one day. The bins are evenly spaced, with
            their edges as far from any frame as can be, so a night is not split at midnight.

        Returns
        -------
        `~astropy.table.QTable`
            A row for each source in each bin in which it was measured. The columns are those of
            ``light_curves``, with ``n_frames`` and their ``scatter`` in place of ``frame``.
            ``flux_err`` comes from the epochs' errors, or from their scatter if that gives more.

        Raises
        ------
        InputError
            If there are no light curves, if a flux has no time, or if ``width`` is no span of time.
        """
        zero_point = self.catalog.meta.get("zero_point")
        return bin_light_curves(self._required("light_curves"), width, zero_point)

    def plot(
        self, *, figure: Figure | None = None, frame: int | None = None, labels: int = 20
    ) -> Figure:
        """Draw the data, the deconvolved image, the background and the residuals.

        Parameters
        ----------
        figure : `~matplotlib.figure.Figure`, optional
            An empty figure to draw on. By default pyplot makes one.
        frame : int, optional
            Of several frames, the one whose data and residuals are shown, from 0. The default is
            the reference frame.
        labels : int, optional
            The most sources to label, from the brightest. 0 also leaves out the markers and
            the extended objects' ellipses.

        Returns
        -------
        `~matplotlib.figure.Figure`
            Its ``axes`` are the four panels, in the order above.

        Raises
        ------
        InputError
            If the frame does not exist or was skipped, or the figure is not empty.
        ImportError
            If matplotlib is not installed.
        """
        from magain.visualization.plots.overview import plot_overview

        return plot_overview(self, figure, frame, labels)

    def plot_light_curves(
        self, *, ax: Axes | None = None, sources: int | str | Iterable[int | str] | None = None
    ) -> Axes:
        """Draw fluxes against time, or against the frames' numbers if a time is unknown.

        The error bars are ``flux_err``, and flagged points are hollow.

        Parameters
        ----------
        ax : `~matplotlib.axes.Axes`, optional
            The axes to draw on. By default pyplot makes a figure.
        sources : int, str or list of them, optional
            A number is the catalogue's ``id``, and text its ``name``. The default is the ten
            brightest, with those whose flux varies taken first.

        Returns
        -------
        `~matplotlib.axes.Axes`
            The axes drawn on.

        Raises
        ------
        InputError
            If there are no light curves, or a source is not in the catalogue.
        ImportError
            If matplotlib is not installed.
        """
        from magain.visualization.plots.light_curves import plot_light_curves

        curves = self._required("light_curves")
        if sources is None:
            return plot_light_curves(curves, None, ax)
        if isinstance(sources, str) or not isinstance(sources, Iterable):
            sources = [sources]
        return plot_light_curves(curves, [self._source_id(source) for source in sources], ax)

    def plot_series(self, figure: Figure | None = None) -> Figure:
        """Draw the light curves above a check star, the seeing and the transparency.

        The three brightest sources, with those that vary taken first, get a panel each. Flagged
        points are hollow, and a dotted line marks a skipped frame. The check star needs two
        comparison stars.

        Parameters
        ----------
        figure : `~matplotlib.figure.Figure`, optional
            An empty figure to draw on. By default pyplot makes one.

        Returns
        -------
        `~matplotlib.figure.Figure`
            Its ``axes`` are the panels, from the top.

        Raises
        ------
        InputError
            If there are no light curves, or the figure is not empty.
        ImportError
            If matplotlib is not installed.
        """
        from magain.visualization.plots.series import plot_series

        return plot_series(self, figure)

    def plot_colours(
        self, figure: Figure | None = None, *, bands: Sequence[str] | None = None
    ) -> Figure:
        """Draw the deconvolved image in colour, and a colour-magnitude diagram.

        In the image, each band is scaled so that the brightest light is white on average. The
        diagram sets the bluest band against the reddest, for the point sources and the extended
        objects that reach two standard deviations in both. Without a zero point, magnitudes are
        instrumental.

        Parameters
        ----------
        figure : `~matplotlib.figure.Figure`, optional
            An empty figure to draw on. By default pyplot makes one.
        bands : list of str, optional
            Two labels or more, from blue to red. The default is all, in the order of wavelength
            if they are usual names such as ``g``, ``Ks`` or ``F814W``, and else as given.

        Returns
        -------
        `~matplotlib.figure.Figure`
            Its ``axes`` are the image and the diagram.

        Raises
        ------
        InputError
            If there are not two bands, or the figure is not empty.
        ImportError
            If matplotlib is not installed.
        """
        from magain.visualization.plots.colours import plot_colours

        return plot_colours(self, figure, bands)

    def _source_id(self, source: int | str) -> int:
        if not (isinstance(source, str) or is_whole(source)):
            raise InputError(f"`source` must be one id or one name, not {source!r}.")
        key = "name" if isinstance(source, str) else "id"
        labels = self.catalog[key].tolist() if key in self.catalog.colnames else []
        ids = [
            int(number)
            for number, label in zip(self.catalog["id"], labels, strict=False)
            if label is not None and str(label) == str(source)
        ]
        if len(ids) != 1:
            raise InputError(
                f"{len(ids) or 'No'} sources have the {key} {source!r}. "
                f"Give an id from `catalog`, which has {len(self.catalog)} sources."
            )
        return ids[0]

    def __str__(self) -> str:
        from magain.visualization import layout, summary

        return layout.as_text(summary.summarise(self, brief=True))

    def _repr_html_(self) -> str:
        from magain.visualization import layout, summary

        return layout.as_html(summary.summarise(self, brief=True))

    def __repr__(self) -> str:
        return (
            f"<MCSResult sources={len(self.catalog)} reduced_chi2={self.reduced_chi2:.3g} "
            f"converged={self.converged}>"
        )


register_result(MCSResult)
