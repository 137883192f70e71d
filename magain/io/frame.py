"""Reading a frame, with its noise, mask, unit, WCS and time, from FITS files."""

from contextlib import ExitStack
from numbers import Real
from typing import Any

import astropy.units as u
import numpy as np
from astropy.nddata import CCDData

from magain.exceptions import InputError, warn_user
from magain.inputs.arrays import is_whole
from magain.inputs.frame import FrameWithGain
from magain.inputs.limits import check_reading
from magain.inputs.meta import filter_name
from magain.inputs.region import select_pixels
from magain.io.fits.area import AREA_CARD, area_correction
from magain.io.fits.file import FilePath, HDUKey, StoredImage, open_images, reporting_damage
from magain.io.fits.flags import flagged_pixels
from magain.io.fits.header import merged_header, read_wcs, set_subarray, without_geometry
from magain.io.fits.layout import choose_frame, open_companion, own_companions, plane_of
from magain.io.fits.noise import (
    apply_noise_map,
    drizzle_gain,
    is_drizzle_weight,
    own_noise_map,
    scale_uncertainty,
)
from magain.io.fits.notes import Notes
from magain.io.fits.time import set_mid_exposure
from magain.io.fits.units import frame_unit, saturated_pixels, trusted_gain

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
    bad_bits: int | None = None,
    pixel_area: bool | None = None,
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
    bad_bits : int, optional
        The sum of the flags that make a pixel unusable, such as ``1 + 4 + 256``; ``~2`` is all but
        2. The default is the archive's rule, or else any flag. Beside the file's own flags, a
        ``mask`` of zeros and ones masks as it is.
    pixel_area : bool, optional
        Whether to multiply the pixels and their noise by their relative area on the sky, which the
        WCS gives. By default that is done if the header shows a distorted, flat-fielded frame in
        counts or electrons that was not resampled.

    Returns
    -------
    `~astropy.nddata.CCDData`
        The pixels as 64-bit floats, dimensionless if no unit is known. ``meta`` is the image's
        header merged with the primary one, without the cards on storage and the WCS, and with:

        ``MJD-AVG``
            The middle of the exposure in UTC, if known.
        ``MCSGAIN``
            Electrons per count, if the data are in counts and the header has a gain. For a
            drizzled frame, the typical electrons per unit of the data.
        ``MCSAREA``
            True if the pixels were multiplied by their area.
        ``MCSSUBX``, ``MCSSUBY``, ``MCSSUBNX``, ``MCSSUBNY``
            For a subarray, its first pixel on the detector, from 0, and its size.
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
        If a file is missing, damaged, ambiguous or too large.

    Notes
    -----
    A pixel is masked if it is not finite, is saturated, has no positive and finite noise value,
    or is flagged. :doc:`/files` lists the archives that are understood, and what is done to each.
    """
    maps = {"error": error, "variance": variance, "weight": weight}
    given = {role: name for role, name in maps.items() if name is not None}
    if len(given) > 1:
        raise InputError(f"Both {'= and '.join(given)}= describe the noise. Give only one.")
    if saturation is not None and not (isinstance(saturation, Real) and float(saturation) > 0):
        raise InputError(f"saturation must be a positive number, not {saturation!r}.")
    if bad_bits is not None and not is_whole(bad_bits):
        raise InputError(f"bad_bits must be a whole number, the bad flags' sum, not {bad_bits!r}.")
    if not isinstance(pixel_area, bool | np.bool_ | None):
        raise InputError(f"pixel_area must be True, False or None, not {pixel_area!r}.")

    notes = Notes()
    with ExitStack() as files:
        images = files.enter_context(open_images(path, whole=region is None and hdu is None))
        image = choose_frame(images, hdu)
        plane = image.choose_plane(plane)
        header = merged_header(image)
        known_unit = frame_unit(header, unit, notes)
        wcs = read_wcs(image, header, notes)
        height, width = image.shape[-2:]
        window = slice(0, height), slice(0, width)
        if region is not None:
            window = select_pixels(region, (height, width), wcs).slices
        check_reading((window[0].stop - window[0].start, window[1].stop - window[1].start))

        noise = None if given else own_noise_map(images, image)
        for role, name in given.items():
            noise = role, open_companion(name, image, role, files)
        flags = _flag_maps(images, image, mask, files)
        if bad_bits is not None and not flags:
            raise InputError(f"{image} has no flags for bad_bits= to choose from. Give mask=.")

        with reporting_damage(image.path):  # and not the file that was opened last
            data = image.values(plane, window)
            if image.softening:
                notes.add(f"{image} holds asinh magnitudes, which are turned into linear values.")
            masked = ~np.isfinite(data)
            masked |= saturated_pixels(data, image, header, known_unit, saturation, notes)
            for one in flags:
                bits = one.bits(plane_of(one, image, plane), window)
                is_plain = mask is not None and one in flags[1:][-1:] and bits.max() <= 1
                chosen = None if bad_bits is None or is_plain else int(bad_bits)
                masked |= flagged_pixels(one, bits, data, window, header, chosen, notes)

            uncertainty = gain_map = None
            if noise is not None:
                role, source = noise
                values = source.values(plane_of(source, image, plane), window)
                uncertainty, masked = apply_noise_map(
                    values, role, source, data, masked, header, notes, is_given=bool(given)
                )
                if is_drizzle_weight(source, header, bool(given)):
                    gain_map = drizzle_gain(values, source, header, known_unit, notes)

            meta = without_geometry(header)
            wanted = None if pixel_area is None else bool(pixel_area)
            area = area_correction(image, header, wcs, known_unit, window, wanted, notes)
            if area is not None:
                data *= area
                if uncertainty is not None:
                    scale_uncertainty(uncertainty, area)
                meta[AREA_CARD] = True, "The pixels are multiplied by their area"
            if gain_map is not None:
                meta["MCSGAIN"] = np.median(gain_map[gain_map > 0]), "Electrons per unit, typically"
            elif (gain := trusted_gain(image, header, known_unit, notes)) is not None:
                meta["MCSGAIN"] = gain, "Electrons per count"
            set_subarray(image, meta)
            set_mid_exposure(meta, notes)
            meta.remove("BUNIT", ignore_missing=True, remove_all=True)
            data_unit = u.dimensionless_unscaled if known_unit is None else known_unit
            if spelling := data_unit.to_string():
                meta["BUNIT"] = spelling
            if region is not None:
                wcs = None if wcs is None else wcs[window]
                meta["MCSX0"] = int(window[1].start), "First column in the file, from 0"
                meta["MCSY0"] = int(window[0].start), "First row in the file, from 0"
                meta["MCSNX"] = data.shape[1], "Columns read from the file"
                meta["MCSNY"] = data.shape[0], "Rows read from the file"
            notes.write(meta)

    for message in notes.warnings:
        warn_user(message)
    frame = CCDData(data, uncertainty=uncertainty, mask=masked, wcs=wcs, meta=meta, unit=data_unit)
    return frame if gain_map is None else FrameWithGain(frame, gain_map=gain_map)


def read_filter(path: FilePath, hdu: HDUKey | None) -> str | None:
    """Return the filter of a frame, without reading its pixels."""
    with open_images(path) as images:
        return filter_name(merged_header(choose_frame(images, hdu)))


def _flag_maps(
    images: list[StoredImage], image: StoredImage, mask: FilePath | None, files: ExitStack
) -> list[StoredImage]:
    if mask is None:
        return own_companions(images, image, "mask")
    given = open_companion(mask, image, "mask", files)
    if given.path.samefile(image.path):  # this settles which of the file's own maps applies
        return [given]
    return [*own_companions(images, image, "mask"), given]
