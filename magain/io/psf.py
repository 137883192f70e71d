"""Reading a PSF from a FITS file, as a photutils model."""

import re
from numbers import Real

import numpy as np
from astropy.io import fits
from astropy.nddata import NDData
from photutils.psf import GriddedPSFModel, ImagePSF
from scipy.interpolate import RectBivariateSpline
from scipy.signal import convolve2d

from magain.exceptions import InputError
from magain.inputs.meta import NOTES_KEY
from magain.io.fits.file import FilePath, HDUKey, StoredImage, images_in, only_image, open_file
from magain.io.fits.header import first_positive, merged_header, number
from magain.io.fits.layout import choose_frame, role_of
from magain.io.fits.psfex import evaluate_psfex, find_psfex
from magain.io.products.psf_file import is_own_psf, read_own_psf
from magain.solver.problem import Array

__all__ = ["read_psf"]

_OVERSAMPLING_KEYS = "OVERSAMP", "OVERSAMPLING", "OSAMP"
_SCALE_KEYS = "SECPIX", "PIXELSCL", "PIXSCALE"
_MAX_OVERSAMPLING = 1000
_MIN_SIDE = 4  # for cubic splines
#: STPSF's (WebbPSF's) extensions that hold the light in each sample, not in a whole pixel.
_OPTICAL_NAMES = "OVERSAMP", "OVERDIST"
#: Cards of Tiny Tim's (its fitsio.c), whose subsampled models are optical too.
_TINY_TIM_KEYS = "SPHERICL", "X_CLOVER"
#: WebbPSF before this version stored a grid's planes in the order of their cards. Later versions
#: sort the planes by y and then x, whatever the cards' order (STPSF's test_psfgrid.py).
_SORTED_SINCE = 1, 3
#: The detectors in a STDPSF file, which only its number of PSFs tells.
_STDPSF_DETECTORS = {90: 2, 56: 2, 36: 4, 200: 8}


def read_psf(
    path: FilePath,
    *,
    hdu: HDUKey | None = None,
    plane: int | None = None,
    oversampling: float | None = None,
    integrate: bool | None = None,
) -> "ImagePSF | GriddedPSFModel":  # between model classes, | would build a compound model
    """Read a PSF from a FITS file.

    The file holds an image centred at ``(n - 1) / 2``, a cube of such images, a PSFEx model, or a
    grid of PSFs in the STPSF (WebbPSF) or STDPSF layout. It may also be one that `MCSPSFResult` or
    `MCSResult` wrote.

    Parameters
    ----------
    path : str or path-like
        The FITS file.
    hdu : int, str or tuple, optional
        The image's number, name, or name and version. The default is the extension named ``PSF``,
        or else the only image. For PSFEx models of several chips, the number.
    plane : int, optional
        The plane of a cube, or the detector of a STDPSF file that has several; from 0.
    oversampling : float, optional
        The PSF's samples along one pixel of the frame, at least 1. The default is the header's
        ``OVERSAMP``, or else 1. It is needed if the header gives only the angular size of a
        sample. A fraction is resampled to the next whole number.
    integrate : bool, optional
        Whether to sum the samples over a pixel. An optical model needs that, since each of its
        samples holds only its own light. By default it is done for STPSF's ``OVERSAMP`` and
        ``OVERDIST`` extensions and for Tiny Tim's files.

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
    As in photutils, each sample of the result is the light in a whole pixel centred there. A
    subsampled Tiny Tim model also gets the charge diffusion that its header gives.
    """
    if oversampling is not None:
        oversampling = _checked(oversampling, "oversampling")
    if not isinstance(integrate, bool | np.bool_ | None):
        raise InputError(f"integrate must be True, False or None, not {integrate!r}.")
    with open_file(path) as (file, hdus):
        if (table := find_psfex(hdus, file.name, hdu)) is not None:
            what = f"the PSFEx model in '{file.name}'"
            _refuse_given(what, plane=plane, oversampling=oversampling, integrate=integrate or None)
            return _from_psfex(*evaluate_psfex(table, file.name), what)
        image = _choose_psf(images_in(file, hdus), hdu)
        if is_own_psf(image) and plane is None:
            _refuse_given(image, integrate=integrate or None)
            model = read_own_psf(image)
            if oversampling is not None and np.any(model.oversampling != oversampling):
                raise InputError(f"{image} states its own oversampling. Leave out oversampling=.")
            return model
        if image.index == 0 and ("NXPSFS" in image.header or "DET_YX1" in image.header):
            _refuse_given(image, integrate=integrate or None)
            return _read_grid(image, plane, oversampling)
        if "DET_YX1" in image.header and plane is None:
            raise InputError(
                f"{image} is a grid of PSFs, which is read only from a plain primary HDU. "
                "Save it there, or choose one PSF with plane=."
            )
        return _read_image(image, plane, oversampling, integrate)


def _refuse_given(what: object, **arguments: object) -> None:
    for name, value in arguments.items():
        if value is not None:
            raise InputError(f"Leave out {name}=, which does not apply to {what}.")


def _read_image(
    image: StoredImage, plane: int | None, oversampling: float | None, integrate: bool | None
) -> ImagePSF:
    samples, notes = _checked_samples(image.values(image.choose_plane(plane)), image), []
    is_stpsf = image.name in _OPTICAL_NAMES and "DET_YX0" not in image.header
    is_tiny_tim = all(key in image.header for key in _TINY_TIM_KEYS)
    samples, factor = _resampled(samples, oversampling or _stated(image, is_stpsf))
    kernel = _diffusion_kernel(image.header)
    is_optical = is_stpsf or is_tiny_tim or kernel is not None
    if factor > 1 and (is_optical if integrate is None else integrate):
        response = np.kron(np.ones((1, 1)) if kernel is None else kernel, np.ones((factor, factor)))
        samples = convolve2d(samples, response)
        diffusion = "" if kernel is None else ", and spread by the header's charge diffusion"
        notes.append(f"The PSF in {image} is summed over a pixel{diffusion}.")
    elif kernel is not None and integrate is not False:
        raise InputError(
            f"{image} says that it is subsampled. Give oversampling= the factor that it was made "
            "with or, if it has been rebinned and diffused since, integrate=False."
        )
    elif factor > 1 and integrate is None and samples.sum() < factor:
        notes.append(
            f"The PSF in {image} is taken to include the pixel's response. If it is an optical "
            "model, give integrate=True."
        )
    return ImagePSF(samples, oversampling=factor, meta={NOTES_KEY: notes})


def _diffusion_kernel(header: fits.Header) -> Array | None:
    """Return the 3 x 3 pixels that Tiny Tim writes in comments when it has not applied them."""
    text = " ".join(header.get("COMMENT", ()))
    found = re.search(r"charge diffusion kernel.*kernel *:((\s+\d*\.\d+){9})", text)
    return np.array(found[1].split(), dtype=float).reshape(3, 3) if found else None


def _from_psfex(
    planes: Array, nodes: Array, oversampling: float, what: str
) -> "ImagePSF | GriddedPSFModel":
    resampled = [_resampled(each, oversampling, True) for each in _checked_samples(planes, what)]
    samples, factor = np.array([each for each, _ in resampled]), resampled[0][1]
    if len(samples) == 1:
        return ImagePSF(samples[0], oversampling=factor)
    (left, bottom), (right, top) = nodes.min(axis=0), nodes.max(axis=0)
    note = (
        f"The PSF follows {what} from ({left:.0f}, {bottom:.0f}) to ({right:.0f}, {top:.0f}), "
        "where its stars lay, and is constant beyond."
    )
    meta = {"grid_xypos": nodes, "oversampling": factor, NOTES_KEY: [note]}
    return GriddedPSFModel(NDData(samples, meta=meta))


def _choose_psf(images: list[StoredImage], hdu: HDUKey | None) -> StoredImage:
    named = [image for image in images if role_of(image) == "psf"]
    return only_image(named, "hdu=") if named and hdu is None else choose_frame(images, hdu)


def _checked(oversampling: object, what: str) -> float:
    if not (isinstance(oversampling, Real) and 1 <= float(oversampling) <= _MAX_OVERSAMPLING):
        raise InputError(
            f"{what} must be a number from 1 to {_MAX_OVERSAMPLING}, not {oversampling!r}. "
            "Give oversampling= the number of the PSF's samples along one pixel of the frame."
        )
    return float(oversampling)


def _checked_samples(samples: Array, image: object) -> Array:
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


def _resampled(samples: Array, oversampling: float, per_pixel: bool = False) -> tuple[Array, int]:
    """Interpolate about the centre to a whole oversampling, and return that too.

    ``per_pixel`` tells that a unit flux is known to sum to ``oversampling**2``.
    """
    if abs(oversampling - round(oversampling)) < 1e-6:
        return samples, round(oversampling)
    factor = max(int(np.ceil(oversampling)), 2)
    step = oversampling / factor
    old = [np.arange(size) - (size - 1) / 2 for size in samples.shape]
    new = [np.arange(-(reach := int(axis[-1] / step)), reach + 1) * step for axis in old]
    degree = 5 if per_pixel and min(samples.shape) > 5 else 3  # PSFEx's samples may be coarse
    resampled = RectBivariateSpline(*old, samples, kx=degree, ky=degree)(*new)
    # The sum tells how much light lies beyond the stamp, against either 1 or oversampling**2.
    total = samples.sum()
    if per_pixel or abs(np.log(total / oversampling**2)) < abs(np.log(total)):
        total /= step**2
    return resampled * (total / resampled.sum()), factor


def _read_grid(
    image: StoredImage, plane: int | None, oversampling: float | None
) -> GriddedPSFModel:
    count = _STDPSF_DETECTORS.get(image.shape[0], 1) if "NXPSFS" in image.header else 1
    if count == 1 and plane is not None:
        raise InputError(f"{image} is one grid of PSFs, and is read whole. Leave out plane=.")
    if count > 1 and plane not in range(count):
        raise InputError(
            f"{image} has PSFs for {count} detectors. Choose one with plane=, from 0 to "
            f"{count - 1}: for Hubble, the version of the frame's SCI extension minus 1."
        )
    if "NXPSFS" in image.header:
        detector = {} if plane is None else {"detector_id": int(plane) + 1}
        model = GriddedPSFModel.read(str(image.path), format="stdpsf", **detector)
    else:
        model = _read_stpsf_grid(image)
    if oversampling is not None and np.any(model.oversampling != oversampling):
        raise InputError(
            f"{image} is a grid with an oversampling of {model.oversampling[0]}, "
            f"not {oversampling:g}. Leave out oversampling=."
        )
    samples = _checked_samples(np.array(model.data, dtype=float), image)
    meta = {**model.meta, "grid_xypos": model.grid_xypos, "oversampling": model.oversampling}
    return GriddedPSFModel(NDData(samples, meta=meta))


def _read_stpsf_grid(image: StoredImage) -> GriddedPSFModel:
    """Read it here, since photutils 3.0 takes ``DET_YX`` for (x, y)."""
    header, count = image.header, int(np.prod(image.shape[:-2]))
    # Some versions write the numbers as np.float64(...).
    cards = (str(header[f"DET_YX{n}"]).replace("np.float64", "") for n in range(count))
    places = [tuple(map(float, re.findall(r"[-\d.]+", card))) for card in cards]
    version = tuple(map(int, re.findall(r"\d+", str(header.get("VERSION", "")))[:2]))
    if version >= _SORTED_SINCE:
        places.sort()
    meta = {key.lower(): header[key] for key in header if key not in ("", "COMMENT", "HISTORY")}
    meta |= {"grid_xypos": [(x, y) for y, x in places], "oversampling": header["OVERSAMP"]}
    return GriddedPSFModel(NDData(np.array([image.values(n) for n in range(count)]), meta=meta))
