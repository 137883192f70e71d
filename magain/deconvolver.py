"""Deconvolution of one frame, and of several at once."""

from __future__ import annotations  # `Model | None` would build a compound model

import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, Literal

import astropy.units as u
from astropy.modeling import Model
from astropy.nddata import NDData
from astropy.table import QTable
from numpy.typing import ArrayLike

from magain.inputs.bands import parse_zero_points
from magain.inputs.job import Scene
from magain.inputs.series import Series, parse_series
from magain.inputs.settings import Options, parse_switch
from magain.inputs.target import parse_area
from magain.io.frame import read_frame
from magain.pipeline.artificial import artificial_stars
from magain.pipeline.fit import fit_series
from magain.report.assembly import assemble_result, assemble_series_result
from magain.result import MCSResult
from magain.solver.problem import Settings

__all__ = ["MCSDeconvolver", "MultiFrameMCSDeconvolver"]


class _Deconvolver:
    """The settings, which are the same for one frame and for many."""

    def __init__(
        self,
        psf: Model | ArrayLike | None = None,
        *,
        oversampling: int = 2,
        resolution: float | u.Quantity | Model | None = None,
        smoothing: str | ArrayLike = "evidence",
        refine_psf: bool = True,
        psf_error: Literal["fit"] | float = "fit",
        noise_correlation: Literal["fit"] | None = "fit",
        threshold: float = Settings.threshold,
        gain: float | u.Quantity | None = None,
        zero_point: float | u.Quantity | None = None,
        positive: bool = False,
        covariance: bool = False,
        draws: int = 0,
    ) -> None:
        self._psf = psf
        self._options = Options(
            oversampling=oversampling,
            resolution=resolution,
            smoothing=smoothing,
            refine_psf=refine_psf,
            psf_error=psf_error,
            noise_correlation=noise_correlation,
            threshold=threshold,
            gain=gain,
            zero_point=zero_point,
            positive=positive,
            covariance=covariance,
            draws=draws,
        )


class MCSDeconvolver(_Deconvolver):
    """Split a frame into point sources and a background, at a chosen finer resolution.

    This is the method of Magain, Courbin & Sohy (1998, ApJ 494, 472). The constructor takes its
    settings and the call takes the data. A deconvolver keeps nothing between calls and never
    changes its inputs.

    Parameters
    ----------
    psf : `~astropy.modeling.Model` or 2-D array, optional
        The frame's PSF, in its pixels: a photutils PSF model, an Astropy 2-D model, or an array
        sampled like the data and centred at ``(n - 1) / 2``. A model's own flux and position are
        ignored, and one that gives the brightness at a point (`~photutils.psf.MoffatPSF`, but not
        `~photutils.psf.CircularGaussianPRF`) is integrated over the pixel. An image that holds
        between 0.8 and 1 of a unit flux is used as it is, and any other is rescaled. A
        `~photutils.psf.GriddedPSFModel` is followed across the field, in the pixels of the whole
        frame. By default the PSF is measured from the frame's stars; with a ``region``, from
        those in at least 512 x 512 pixels around it, where the frame has them.
    oversampling : int, optional
        The number of the result's fine pixels along one pixel of the data, from 1 to 32.
    resolution : float, `~astropy.units.Quantity` or `~astropy.modeling.Model`, optional
        The PSF of the result: a Gaussian's FWHM in fine pixels or as an angle, or a model in fine
        pixels. It must be narrower than ``psf``. The default is 2 fine pixels, narrowed with a
        warning if the PSF is sharper than that.
    smoothing : {"evidence", "chi2", "local_chi2"}, float or 2-D array, optional
        How smooth the background is. ``"evidence"`` lets the data choose, place by place, and is
        the only one with which galaxies are fitted as profiles. ``"chi2"`` and ``"local_chi2"``
        are the paper's rules: a reduced chi-square of 1 over the frame, and in every part of it.
        A number, or a map on the fine grid, is the weight of the squared roughness itself, in
        1 / (the background's unit)**2.
    refine_psf : bool, optional
        Fit the PSF with the scene, as far as the data reject it: its stretch and shear, their
        variation across the field, and a pixel correction. The errors include that freedom. A PSF
        that is measured together with the scene is fitted in any case.
    psf_error : "fit" or float, optional
        By how much each star's own PSF departs from the shared one, as a fraction of its light in
        each pixel. It is added to the noise. ``"fit"`` measures it in the cores and in the wings,
        and lets bright stars differ a little in width. A number holds for cores and wings alike.
    noise_correlation : "fit" or None, optional
        Measure and allow for correlated noise, as in resampled images. `None` takes the pixels as
        independent; with ``refine_psf=False`` and ``psf_error=0`` that is the paper's objective.
    threshold : float, optional
        The significance, in standard deviations, that the search asks of a faint, lone star. A
        source must lower chi-square by its square: a little less in a crowd, and more if it is
        bright, extended or a knot of a larger structure (:doc:`/method`).
    gain : float or `~astropy.units.Quantity`, optional
        Electrons per unit of the data, for counts or count rates that have no uncertainty; for a
        rate it includes the exposure time. It adds the sources' photon noise to the measured noise
        of the sky. The default is the gain that `read_frame` found, or else a fitted one.
    zero_point : float, optional
        The magnitude of a source whose ``flux_fit`` is 1. It adds ``mag`` and ``mag_err`` to the
        catalogue. Without it, data in a unit such as Jy, MJy/sr or nanomaggies get AB magnitudes.
    positive : bool, optional
        Keep the background from going negative. It includes the sky, so this has an effect only
        where the sky is near zero, and is wrong for a frame whose sky was over-subtracted.
    covariance : bool, optional
        Give the covariance of neighbours' fluxes, as the result's ``flux_covariance``: a sparse
        array with a row and a column for each row of the catalogue.
    draws : int, optional
        The number of scenes, sources and background together, to draw from the posterior into the
        result's ``draws``. They carry the errors into whatever is derived from the result.

    Raises
    ------
    InputError
        If a setting cannot be used.

    Notes
    -----
    A fit takes at most 2**30 pixels (32768 x 32768), which may be a region of a larger frame, and
    10 million given sources. A large frame is fitted in tiles, and then needs about 200 bytes of
    memory a pixel with the defaults, beside the tiles being fitted. An untiled fit needs about 500,
    and either needs more at a higher ``oversampling``. A job that is past a limit, or that clearly
    cannot fit in the available memory, is refused before it starts.

    Examples
    --------
    >>> import numpy as np
    >>> from photutils.psf import CircularGaussianPRF
    >>> from magain import MCSDeconvolver
    >>> y, x = np.indices((32, 32))
    >>> image = CircularGaussianPRF(flux=1e4, x_0=15.3, y_0=17.6, fwhm=3)(x, y)
    >>> image += np.random.default_rng(0).normal(100, 1, image.shape)
    >>> star = MCSDeconvolver(CircularGaussianPRF(fwhm=3))(image).catalog[0]
    >>> print(f"{star['x_fit']:.1f} {star['y_fit']:.1f} {star['flux_fit']:.1e}")
    15.3 17.6 1.0e+04
    """

    def __call__(
        self,
        frame: NDData | ArrayLike,
        *,
        sources: Any = None,
        search: bool = False,
        region: Any = None,
        target: Any = None,
        size: float | u.Quantity = 64,
        components: Model | Sequence[Model] | None = None,
        background: Literal["free", "flat"] | NDData | ArrayLike = "free",
        fit_offset: bool = True,
        progress: Callable[[float, str], object] | None = None,
        workers: Any = None,
        checkpoint: str | os.PathLike[str] | None = None,
        tile_size: int | None = None,
    ) -> MCSResult:
        """Deconvolve a frame.

        Parameters
        ----------
        frame : `~astropy.nddata.NDData` or 2-D array
            The image, sky included or not, with any uncertainty, mask, unit and WCS. A pixel is
            also masked where it is not finite, its error is not finite or its weight is zero.
            With no uncertainty, the noise is estimated from the image. The WCS may be any that
            has Astropy's common interface, such as a GWCS.
        sources : `~astropy.table.Table`, `~astropy.coordinates.SkyCoord` or point regions, optional
            Starting positions: these are listed, in this order, as points. A table has 0-based
            pixels in ``x`` and ``y`` (or photutils' other spellings), or else a
            `~astropy.coordinates.SkyCoord` column, or ICRS ``ra`` and ``dec``. With an empty table
            all is background. A ``name`` or ``id`` column, or the regions' text, goes into the
            catalogue's ``name``. By default the sources are searched for.

            Further columns say what is known already. ``position_sigma`` (pixels or an angle), or
            ``x_sigma`` and ``y_sigma``, put a Gaussian prior on a position, and ``flux_prior``
            with ``flux_sigma`` (in the catalogue's unit) one on a flux. A sigma of 0 holds the
            value, as does a true ``fix_position`` or ``fix_flux``; a masked or NaN one frees it.
        search : bool, optional
            List other point sources than those given. If false, they are part of the result's
            ``background``; with the default ``smoothing`` and ``background`` they are still found
            and fitted as points, and galaxies are still listed in ``extended``.
        region : `~regions.Region`, `~regions.Regions`, list or path of a DS9 file, optional
            Fit only the pixels whose centres lie inside these pixel or sky regions, and outside
            those that are excluded (``meta["include"]`` false, or a leading minus in DS9). Only
            the cut-out around them is read, and the result's images cover it. Pixel positions,
            here, in ``sources`` and in the catalogue, are always those of the whole frame; for a
            cut-out from `read_frame`, those of the file.
        target : `~astropy.coordinates.SkyCoord` or `~regions.PixCoord`, optional
            Fit a square around this position, in place of a ``region``.
        size : float or `~astropy.units.Quantity`, optional
            The side of that square, in pixels or as an angle.
        components : `~astropy.modeling.Model` or list of them, optional
            Analytic parts of the background, such as a galaxy's ``Sersic2D``,
            which are blurred by the PSF and fitted with all else. A sum counts as its parts. Each
            gives the brightness before any blurring, in the data's unit, at 0-based pixels of the
            whole frame. ``fixed`` and ``bounds`` hold, and ``tied`` is refused. A free amplitude of
            0 starts from the data. The result's ``components`` are fitted copies.
        background : {"free", "flat"}, float or 2-D image, optional
            The background beneath any ``components``: free, one fitted level, or held fixed. A
            number, or an image of the frame's or the cut-out's shape, is per pixel of the data. An
            image on the fine grid is as the result's ``background``. Either is the sky before the
            PSF blurs it, and may be a `~astropy.units.Quantity` or an `~astropy.nddata.NDData`.
        fit_offset : bool, optional
            Fit one shift from the frame for all positions that are fixed or have a prior, which is
            the result's ``offset``. Turn it off for forced photometry of faint sources.
        progress : callable, optional
            Called now and then as ``progress(fraction, stage)``, with a fraction that rises from
            0 to 1 and a few words on the present stage. It may raise to cancel the fit.
        workers : int, `~concurrent.futures.Executor` or Dask client, optional
            Where the tiles of a large frame are fitted: on so many local cores, on an executor,
            or on a cluster. The default is all local cores. The result does not depend on it.
        checkpoint : path, optional
            A folder in which finished tiles are kept, and from which an interrupted run resumes.
            Tiles made from other inputs or settings are refused. An untiled fit saves nothing.
        tile_size : int, optional
            The longest side of a tile in pixels, its overlap aside. Smaller tiles need less memory,
            and a size beyond the frame's turns tiling off. The default follows the PSF's width.

        Returns
        -------
        MCSResult
            The catalogue, the images and the fit's diagnostics.

        Raises
        ------
        InputError
            If the frame, the PSF, the region or the sources cannot be used, or the job is too
            large, or there is no PSF and no star to measure it from. A single bad source gets a
            flagged row instead.

        Warns
        -----
        MagainWarning
            If the fit did not converge, an input is doubtful, or the frame constrains its PSF
            poorly.
        """
        series = Series.of_one(frame, self._psf)
        scene = Scene(sources, search, components, background, fit_offset)
        area = parse_area(region, target, size)
        fitted = fit_series(
            self._options, series, scene, area, progress, workers, checkpoint, tile_size
        )
        return assemble_result(*fitted)

    def artificial_stars(
        self,
        frame: NDData | ArrayLike,
        fluxes: ArrayLike | u.Quantity | None = None,
        *,
        count: int = 1000,
        seed: int = 0,
        sources: Any = None,
        region: Any = None,
        target: Any = None,
        size: float | u.Quantity = 64,
        components: Model | Sequence[Model] | None = None,
        background: Literal["free", "flat"] | NDData | ArrayLike = "free",
        progress: Callable[[float, str], object] | None = None,
        workers: Any = None,
        tile_size: int | None = None,
    ) -> QTable:
        """Add stars to copies of a frame, a few at a time, and search for them as for real ones.

        They have the fitted PSF and their photon noise, so the test cannot reveal an error in the
        PSF itself (:doc:`/tutorials/completeness`).

        Parameters
        ----------
        frame : `~astropy.nddata.NDData` or 2-D array
            The image, as for a call.
        fluxes : float, array or `~astropy.units.Quantity`, optional
            The stars take these equally often. They are in the catalogue's unit, or in ``mag`` if
            there is a zero point. The default is 11 steps from 2 to 200 times a faint star's error.
        count : int, optional
            The number of stars in all.
        seed : int, optional
            Of their places and their noise. The result does not depend on ``workers``.
        sources, region, target, size, components, background, progress, workers, tile_size
            As for a call with ``search=True``.

        Returns
        -------
        `~astropy.table.QTable`
            For each star its ``x``, ``y`` and ``flux``, whether it was ``found``, and its row's
            ``x_fit``, ``y_fit``, ``flux_fit``, ``flux_err`` and ``flags``, or else NaN and 0.
            That row lies within half a FWHM in x and in y and a factor 2 in flux, and suits no
            real source better.

        Raises
        ------
        InputError
            If an argument cannot be used.
        """
        series, area = Series.of_one(frame, self._psf), parse_area(region, target, size)
        scene = Scene(sources, True, components, background)
        return artificial_stars(
            self._options, series, scene, area, fluxes, count, seed, progress, workers, tile_size
        )


class MultiFrameMCSDeconvolver(_Deconvolver):
    """Fit one background and one set of positions to several frames, and give light curves.

    Each frame has its own PSF, noise, mask, sky level, size, orientation and pixel scale. The
    frames are never resampled: the model is carried to each of them.

    Parameters
    ----------
    psf : `~astropy.modeling.Model`, 2-D array or list of them, optional
        One PSF for all frames, or one for each, in that frame's pixels and in any form that
        `MCSDeconvolver` takes. Where it is `None`, the PSF is measured from the frame's stars. A
        frame with too few starts from their rough shape, and its PSF is fitted with the scene.
    variable : bool, optional
        Give each source a flux of its own in each frame. For given sources, a column ``variable``
        overrules this.
    **settings
        The other arguments of `MCSDeconvolver`. Fine pixels are those of the reference frame, and
        the ``resolution`` must be narrower than the sharpest frame's PSF. With ``bands``, the
        ``zero_point`` may be a mapping from labels to numbers.

    Raises
    ------
    InputError
        If a setting cannot be used.

    Examples
    --------
    >>> import numpy as np
    >>> from astropy.table import Table
    >>> from photutils.psf import CircularGaussianPRF
    >>> from magain import MultiFrameMCSDeconvolver
    >>> y, x = np.indices((32, 32))
    >>> star = CircularGaussianPRF(x_0=15.3, y_0=17.6, fwhm=3)(x, y)
    >>> random = np.random.default_rng(0)
    >>> frames = [random.normal(100 + flux * star) for flux in (2e3, 5e3, 3e3)]
    >>> deconvolver = MultiFrameMCSDeconvolver(CircularGaussianPRF(fwhm=3), variable=True)
    >>> curves = deconvolver(frames, sources=Table({"x": [15], "y": [18]})).light_curves
    >>> print(curves["flux"].round(-2))
    [2000. 5000. 3000.]
    """

    def __init__(
        self,
        psf: Model | ArrayLike | Iterable[Model | ArrayLike | None] | None = None,
        *,
        variable: bool = False,
        **settings: Any,
    ) -> None:
        has_many = isinstance(settings.get("zero_point"), Mapping)
        self._zero_points = parse_zero_points(settings.pop("zero_point")) if has_many else {}
        super().__init__(psf, **settings)
        self._variable = parse_switch("variable", variable)

    def __call__(
        self,
        frames: Iterable[NDData | ArrayLike | str | os.PathLike[str] | None],
        *,
        read: Callable[[Any], NDData | ArrayLike] = read_frame,
        sources: Any = None,
        search: bool = False,
        region: Any = None,
        target: Any = None,
        size: float | u.Quantity = 64,
        components: Model | Sequence[Model] | None = None,
        background: Literal["free", "flat"] | NDData | ArrayLike = "free",
        fit_offset: bool = True,
        bands: Literal["header"] | Iterable[str] | None = None,
        flux_scale: Literal["stars", "fit"] | ArrayLike | None = None,
        comparison: Any = None,
        reference: int | None = 0,
        progress: Callable[[float, str], object] | None = None,
        workers: Any = None,
        checkpoint: str | os.PathLike[str] | None = None,
        tile_size: int | None = None,
    ) -> MCSResult:
        """Deconvolve the frames together.

        Parameters
        ----------
        frames : list of `~astropy.nddata.NDData`, of 2-D arrays or of paths
            The images, as for `MCSDeconvolver`; `None` stands for one that could not be read.
            Files are read a few at a time, and only the fitted part of each is kept.
            They are registered by their WCS or, where that is missing or their stars contradict it,
            by those, and the fit refines this. Only what lies on the reference frame is used, and
            pixels that are hot throughout the series are masked.
            A frame's time is the ``MJD-AVG`` (UTC) in its ``meta``, which `read_frame` sets, or
            else ``MJD-OBS`` plus half the exposure time.
        read : callable, optional
            Turns a path into a frame. To set the options of `read_frame`, pass a
            `functools.partial` of it.
        sources : `~astropy.table.Table`, `~astropy.coordinates.SkyCoord` or point regions, optional
            As for `MCSDeconvolver`, with pixels of the reference frame. A table may have a boolean
            column ``variable``, and a column ``absent`` with a boolean for each frame that is true
            where the source's flux is known to be zero. That separates a supernova from its host.
            Only a constant source's flux can be fixed or have a prior.
        search : bool, optional
            As for `MCSDeconvolver`.
        region : `~regions.Region`, `~regions.Regions`, list or path of a DS9 file, optional
            As for `MCSDeconvolver`, on the reference frame. The same sky is fitted in the others.
        target : `~astropy.coordinates.SkyCoord` or `~regions.PixCoord`, optional
            As for `MCSDeconvolver`, on the reference frame.
        size : float or `~astropy.units.Quantity`, optional
            Likewise.
        components : `~astropy.modeling.Model` or list of them, optional
            As for `MCSDeconvolver`, in the reference frame's pixels and unit.
        background : {"free", "flat"}, float or 2-D image, optional
            Likewise. Each other frame still has a sky level of its own.
        fit_offset : bool, optional
            As for `MCSDeconvolver`.
        bands : "header" or list of str, optional
            Each frame's filter, as its header names it or as a label. Positions and the shapes of
            galaxies are shared. Fluxes, the background and the flux scales belong to a band, whose
            first frame sets its unit. A prior on a flux holds in the reference frame's band.
            ``components``, a fixed ``background`` and a number for ``smoothing`` are refused.
        flux_scale : {"stars", "fit"} or array of float, optional
            Each frame's transparency: its fluxes over the true ones, once its unit, and for counts
            its exposure time, is converted to the reference frame's. The default is 1. ``"stars"``
            measures it on comparison stars all over each frame, outside the fitted part, and
            ``"fit"`` on the constant point sources, both relative to the reference frame. Frames
            whose units do not convert need a flux scale, and are then compared value for value.
        comparison : table, `~astropy.coordinates.SkyCoord` or point regions, optional
            The comparison stars, in any form of ``sources``. With them, ``flux_scale`` is by
            default ``"stars"``. A column ``mag`` sets the light curves' zero point, and
            ``mag_<label>`` that of a band.
        reference : int or None, optional
            The index of the frame whose pixels and unit the result uses. `None` takes the first
            that can be used, unless a position is given in pixels.
        progress : callable, optional
            As for `MCSDeconvolver`.
        workers : int, `~concurrent.futures.Executor` or Dask client, optional
            As for `MCSDeconvolver`. The frames' PSFs are measured there too.
        checkpoint : path, optional
            As for `MCSDeconvolver`. It also keeps each frame's cut-out and calibration, so that a
            later call reads only the frames that are new, or whose file or settings have changed.
        tile_size : int, optional
            As for `MCSDeconvolver`, in the reference frame's pixels.

        Returns
        -------
        MCSResult
            With ``light_curves``, diagnostics in ``frames``, and a list for whatever each frame
            has of its own. All follow the order of ``frames``. A source that is not variable has
            the catalogue's flux in every frame, and its error both as ``flux_err`` and as
            ``flux_err_common``, since that is one measurement.

        Raises
        ------
        InputError
            If the reference frame, a PSF or another argument cannot be used. Any other frame that
            is unreadable, empty, fully masked or off target gets flagged NaN rows instead.

        Warns
        -----
        MagainWarning
            If a frame is skipped, the filters differ without ``bands``, a frame is too distorted to
            be registered linearly, or as for `MCSDeconvolver`.
        """
        series = parse_series(
            frames, self._psf, reference, flux_scale, self._variable, sources, comparison, read,
            bands, self._zero_points,
        )  # fmt: skip
        scene = Scene(sources, search, components, background, fit_offset)
        area = parse_area(region, target, size)
        fitted = fit_series(
            self._options, series, scene, area, progress, workers, checkpoint, tile_size
        )
        return assemble_series_result(*fitted)
