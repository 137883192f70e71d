"""Reading a frame, with its noise, mask, unit, WCS and time, from FITS files."""

from contextlib import ExitStack
from numbers import Real
from typing import Any

import astropy.units as u
import numpy as np
from astropy.io import fits
from astropy.nddata import CCDData, NDUncertainty

from magain.exceptions import InputError, warn_user
from magain.inputs.region import bounding_slices
from magain.io.fits.file import FilePath, HDUKey, StoredImage, open_images, reporting_damage
from magain.io.fits.flags import flagged_pixels
from magain.io.fits.header import merged_header, read_wcs, without_geometry
from magain.io.fits.layout import choose_frame, open_companion, own_companions, plane_of
from magain.io.fits.noise import (
    as_uncertainty,
    check_weight_scale,
    is_drizzle_weight,
    own_noise_map,
)
from magain.io.fits.notes import Notes
from magain.io.fits.time import set_mid_exposure
from magain.io.fits.units import frame_unit, saturated_pixels, trusted_gain
from magain.solver.problem import Array

__all__ = ["read_frame"]


def read_frame(
    path: FilePath,
    *,
    hdu: HDUKey | None = None,
    plane: int | None = None,
    error: FilePath | None = None,
    variance: FilePath | None = None,
    weight: FilePath | None = None,
    mask: FilePath | None = None,
    unit: str | u.UnitBase | None = None,
    saturation: float | None = None,
    region: Any = None,
) -> CCDData:
    """Read an image with its noise, mask, unit and WCS from a FITS file.

    The file may be plain, gzipped or tile-compressed. Extensions with the usual names (``ERR``,
    ``UNCERT``, ``VARIANCE``, ``WHT``, ``DQ``, ``MASK`` and the like) give the noise and the mask of
    the chip that is read.

    Parameters
    ----------
    path : str or path-like
        The FITS file.
    hdu : int, str or tuple, optional
        The image's number, name, or name and version, as in ``("SCI", 2)`` or ``"SCI,2"``.
        Needed only if the file has several chips.
    plane : int, optional
        The plane of a cube, counted from 0 in the order of storage.
    error, variance, weight : str or path-like, optional
        A file of standard deviations, variances or inverse variances, to use in place of the
        frame's own. Give one at most. ``"file.fits[2]"`` or ``"file.fits[ERR,2]"`` names an
        extension, which may be in the frame's file.
    mask : str or path-like, optional
        A file, named likewise, that is not zero in further pixels to leave out.
    unit : str or `~astropy.units.Unit`, optional
        The unit of the pixels, in place of ``BUNIT``. The values are not converted.
    saturation : float, optional
        Pixels at or above this level are masked; ``numpy.inf`` masks none. The default is the
        header's level for data in counts, or the largest value that an integer image can hold.
    region : `~regions.Region`, `~regions.Regions`, list or path-like, optional
        Read only the box around these regions, or around those of a DS9 file. This masks
        nothing: give the deconvolver the same ``region`` for that.

    Returns
    -------
    `~astropy.nddata.CCDData`
        The pixels as 64-bit floats, dimensionless if no unit is known. ``meta`` is the image's
        header merged with the primary one, without the cards on storage and the WCS, and with:

        ``MJD-AVG``
            The middle of the exposure in UTC, if known.
        ``MCSGAIN``
            Electrons per count, if the data are in counts and the header has a gain.
        ``MCSX0``, ``MCSY0``
            With ``region``, the 0-based position in the file of the first pixel.
        ``MCSNX``, ``MCSNY``
            With ``region``, the width and height that were read. Slicing the cut-out would leave
            its position out of date, so the deconvolver refuses one of another shape.
        ``MCSNOTE1``, ``MCSNOTE2``, ...
            Sentences on how the file was read.

    Raises
    ------
    ~magain.exceptions.InputError
        If a file is missing, damaged or ambiguous.

    Notes
    -----
    A pixel is masked if it is not finite, is saturated, has no positive and finite noise value,
    or is flagged. Any flag counts, except those that leave a good value in the data-quality
    arrays of JWST, of Hubble's ACS, WFC3 and WFPC2, and of the Rubin and HSC pipelines.
    """
    maps = {"error": error, "variance": variance, "weight": weight}
    given = {role: name for role, name in maps.items() if name is not None}
    if len(given) > 1:
        raise InputError(f"Both {'= and '.join(given)}= describe the noise. Give only one.")
    if saturation is not None and not (isinstance(saturation, Real) and float(saturation) > 0):
        raise InputError(f"saturation must be a positive number, not {saturation!r}.")

    notes = Notes()
    with ExitStack() as files:
        images = files.enter_context(open_images(path))
        image = choose_frame(images, hdu)
        plane = image.choose_plane(plane)
        header = merged_header(image)
        known_unit = frame_unit(header, unit, notes)
        wcs = read_wcs(image, header, notes)
        height, width = image.shape[-2:]
        window = slice(0, height), slice(0, width)
        if region is not None:
            window = bounding_slices(region, (height, width), wcs)
            wcs = None if wcs is None else wcs[window]

        noise = None if given else own_noise_map(images, image)
        for role, name in given.items():
            noise = role, open_companion(name, image, role, files)
        flags = _flag_maps(images, image, mask, files)

        with reporting_damage(image.path):  # and not the file that was opened last
            data = image.values(plane, window)
            masked = ~np.isfinite(data)
            masked |= saturated_pixels(data, image, header, known_unit, saturation, notes)
            for one in flags:
                masked |= flagged_pixels(one, plane_of(one, image, plane), window, header, notes)

            uncertainty = None
            if noise is not None:
                role, source = noise
                values = source.values(plane_of(source, image, plane), window)
                uncertainty, masked = _apply_noise_map(
                    values, role, source, data, masked, header, notes, is_given=bool(given)
                )

            meta = without_geometry(header)
            if (gain := trusted_gain(image, header, known_unit, notes)) is not None:
                meta["MCSGAIN"] = gain, "Electrons per count"
            set_mid_exposure(meta, notes)
            meta.remove("BUNIT", ignore_missing=True, remove_all=True)
            data_unit = u.dimensionless_unscaled if known_unit is None else known_unit
            if spelling := data_unit.to_string():
                meta["BUNIT"] = spelling
            if region is not None:
                meta["MCSX0"] = int(window[1].start), "First column in the file, from 0"
                meta["MCSY0"] = int(window[0].start), "First row in the file, from 0"
                meta["MCSNX"] = data.shape[1], "Columns read from the file"
                meta["MCSNY"] = data.shape[0], "Rows read from the file"
            notes.write(meta)

    for message in notes.warnings:
        warn_user(message)
    return CCDData(data, unit=data_unit, uncertainty=uncertainty, mask=masked, wcs=wcs, meta=meta)


def _flag_maps(
    images: list[StoredImage], image: StoredImage, mask: FilePath | None, files: ExitStack
) -> list[StoredImage]:
    if mask is None:
        return own_companions(images, image, "mask")
    given = open_companion(mask, image, "mask", files)
    if given.path.samefile(image.path):  # this settles which of the file's own maps applies
        return [given]
    return [*own_companions(images, image, "mask"), given]


def _apply_noise_map(
    values: Array,
    role: str,
    source: StoredImage,
    data: Array,
    masked: Array,
    header: fits.Header,
    notes: Notes,
    *,
    is_given: bool,
) -> tuple[NDUncertainty | None, Array]:
    """Return the uncertainty, if the map gives one, and the mask with the map's gaps."""
    if not is_given and role != "weight" and not values.any():
        notes.warn(f"{source} is zero everywhere, so the noise will be measured from the pixels.")
        return None, masked
    gaps = ~(np.isfinite(values) & (values > 0))
    if gaps.all() and not masked.all():
        raise InputError(
            f"{source} has no positive value in the part that was read. "
            "Give another map with error=, variance= or weight=, or another region."
        )
    if count := np.count_nonzero(gaps & ~masked):
        notes.add(f"Pixels with no positive value in {source} are masked: {count} of them.")
    masked = masked | gaps
    if not is_given and is_drizzle_weight(source, header):
        notes.add(
            f"{source} only masks, since Drizzle's weights are often exposure times. "
            "If they are inverse variances, name the extension with weight=."
        )
        return None, masked
    uncertainty = as_uncertainty(values, role, source, header, notes)
    if role == "weight" and "UTYPE" not in source.header:
        check_weight_scale(data, uncertainty.array, masked, source, notes)
    return uncertainty, masked
