"""Reading a PSF from a FITS file, as a photutils model."""

from numbers import Real

import numpy as np
from astropy.io import fits
from astropy.nddata import NDData
from photutils.psf import GriddedPSFModel, ImagePSF
from scipy.interpolate import RectBivariateSpline
from scipy.signal import convolve2d

from magain.exceptions import InputError
from magain.io.fits.file import FilePath, HDUKey, StoredImage, find_image, only_image, open_images
from magain.io.fits.header import first_positive, merged_header, number
from magain.io.fits.layout import choose_frame, role_of
from magain.io.products.psf_file import is_own_psf, read_own_psf
from magain.solver.problem import Array

__all__ = ["read_psf"]

_OVERSAMPLING_KEYS = "OVERSAMP", "OVERSAMPLING", "OSAMP"
_SCALE_KEYS = "SECPIX", "PIXELSCL", "PIXSCALE"
_MAX_OVERSAMPLING = 1000
_MIN_SIDE = 4  # for cubic splines
#: STPSF's (WebbPSF's) extensions that hold the light in each sample, not in a whole pixel.
_OPTICAL_NAMES = "OVERSAMP", "OVERDIST"
#: The detectors in a STDPSF file, which only its number of PSFs tells.
_STDPSF_DETECTORS = {90: 2, 56: 2, 36: 4, 200: 8}


def read_psf(
    path: FilePath,
    *,
    hdu: HDUKey | None = None,
    plane: int | None = None,
    oversampling: float | None = None,
) -> "ImagePSF | GriddedPSFModel":  # between model classes, | would build a compound model
    """Read a PSF from a FITS file.

    The file holds an image centred at ``(n - 1) / 2``, a cube of such images, or a grid of PSFs
    in the STPSF (WebbPSF) or STDPSF layout. It may also be one that `MCSPSFResult` or
    `MCSResult` wrote.

    Parameters
    ----------
    path : str or path-like
        The FITS file.
    hdu : int, str or tuple, optional
        The image's number, name, or name and version. The default is the extension named ``PSF``,
        or else the only image.
    plane : int, optional
        The plane of a cube, or the detector of a STDPSF file that has several; from 0.
    oversampling : float, optional
        The PSF's samples along one pixel of the frame, at least 1. The default is the header's
        ``OVERSAMP``, or else 1. It is needed if the header gives only the angular size of a
        sample. A fraction is resampled to the next whole number.

    Returns
    -------
    `~photutils.psf.ImagePSF` or `~photutils.psf.GriddedPSFModel`
        The PSF, normalised as in the file.

    Raises
    ------
    ~magain.exceptions.InputError
        If the file is missing, damaged or ambiguous.

    Notes
    -----
    As in photutils, each sample must be the light in a whole pixel centred there. STPSF's
    ``OVERSAMP`` and ``OVERDIST`` extensions are not, and are summed over a pixel on reading.
    """
    if oversampling is not None:
        oversampling = _checked(oversampling, "oversampling")
    with open_images(path) as images:
        image = _choose_psf(images, hdu)
        if is_own_psf(image) and plane is None:
            model = read_own_psf(image)
            if oversampling is not None and np.any(model.oversampling != oversampling):
                raise InputError(f"{image} states its own oversampling. Leave out oversampling=.")
            return model
        if image.index == 0 and ("NXPSFS" in image.header or "DET_YX1" in image.header):
            return _read_grid(image, plane, oversampling)
        if "DET_YX1" in image.header and plane is None:
            raise InputError(
                f"{image} is a grid of PSFs, which is read only from a plain primary HDU. "
                "Save it there, or choose one PSF with plane=."
            )
        samples = _checked_samples(image.values(image.choose_plane(plane)), image)
        is_optical = image.name in _OPTICAL_NAMES and "DET_YX0" not in image.header
        samples, factor = _resampled(samples, oversampling or _stated(image, is_optical))
        if is_optical:
            samples = convolve2d(samples, np.ones((factor, factor)))
        return ImagePSF(samples, oversampling=factor)


def _choose_psf(images: list[StoredImage], hdu: HDUKey | None) -> StoredImage:
    if hdu is not None:
        return find_image(images, hdu, "hdu=")
    if named := [image for image in images if role_of(image) == "psf"]:
        return only_image(named, "hdu=")
    return choose_frame(images, None)


def _checked(oversampling: object, what: str) -> float:
    if not (isinstance(oversampling, Real) and 1 <= float(oversampling) <= _MAX_OVERSAMPLING):
        raise InputError(
            f"{what} must be a number from 1 to {_MAX_OVERSAMPLING}, not {oversampling!r}. "
            "Give oversampling= the number of the PSF's samples along one pixel of the frame."
        )
    return float(oversampling)


def _checked_samples(samples: Array, image: StoredImage) -> Array:
    if min(samples.shape[-2:]) < _MIN_SIDE:
        raise InputError(
            f"{image} is too small for a PSF. Give {_MIN_SIDE} samples a side or more."
        )
    if not np.isfinite(samples).all():
        raise InputError(f"The PSF in {image} has NaN or infinite values. Fill them in.")
    if not np.all(samples.sum(axis=(-2, -1)) > 0):
        raise InputError(f"The PSF in {image} has no flux. Check the file, hdu= and plane=.")
    return samples


def _stated(image: StoredImage, is_optical: bool) -> float:
    """Return the oversampling that the header states or implies."""
    # A primary header with pixels of its own describes those.
    header: fits.Header = image.header if image.hdus[0].shape else merged_header(image)
    # STPSF's OVERSAMP belongs to its Fourier transforms, and need not be that of the image.
    for key in ("DET_SAMP",) * is_optical + _OVERSAMPLING_KEYS:
        if key in header:
            return _checked(number(header, key) or header[key], f"{key} in {image}")
    if scale := first_positive(image.header, _SCALE_KEYS):
        raise InputError(
            f"{image} has samples of {scale[1]:g} arcsec ({scale[0]}) but no oversampling. "
            f"Give oversampling=, the frame's pixel size in arcsec divided by {scale[1]:g}."
        )
    return 1.0


def _resampled(samples: Array, oversampling: float) -> tuple[Array, int]:
    """Interpolate about the centre to a whole oversampling, and return that too."""
    if abs(oversampling - round(oversampling)) < 1e-6:
        return samples, round(oversampling)
    factor = int(np.ceil(oversampling))
    step = oversampling / factor
    old = [np.arange(size) - (size - 1) / 2 for size in samples.shape]
    new = [np.arange(-(reach := int(axis[-1] / step)), reach + 1) * step for axis in old]
    resampled = RectBivariateSpline(*old, samples)(*new)
    # The sum tells how much light lies beyond the stamp, against either 1 or oversampling**2.
    total = samples.sum()
    if abs(np.log(total / oversampling**2)) < abs(np.log(total)):
        total /= step**2
    return resampled * (total / resampled.sum()), factor


def _read_grid(
    image: StoredImage, plane: int | None, oversampling: float | None
) -> GriddedPSFModel:
    options = {"format": "stdpsf" if "NXPSFS" in image.header else "webbpsf"}
    count = _STDPSF_DETECTORS.get(image.shape[0], 1) if "NXPSFS" in image.header else 1
    if count == 1 and plane is not None:
        raise InputError(f"{image} is one grid of PSFs, and is read whole. Leave out plane=.")
    if count > 1 and plane not in range(count):
        raise InputError(
            f"{image} has PSFs for {count} detectors. Choose one with plane=, from 0 to "
            f"{count - 1}: for Hubble, the version of the frame's SCI extension minus 1."
        )
    detector = {} if plane is None else {"detector_id": int(plane) + 1}
    model = GriddedPSFModel.read(str(image.path), **options, **detector)
    if oversampling is not None and np.any(model.oversampling != oversampling):
        raise InputError(
            f"{image} is a grid with an oversampling of {model.oversampling[0]}, "
            f"not {oversampling:g}. Leave out oversampling=."
        )
    samples = _checked_samples(np.array(model.data, dtype=float), image)
    meta = {**model.meta, "grid_xypos": model.grid_xypos, "oversampling": model.oversampling}
    return GriddedPSFModel(NDData(samples, meta=meta))
