"""The frame behind an image that Ginga displays."""

import warnings
from dataclasses import dataclass
from typing import Any, Self

import astropy.units as u
import numpy as np
from astropy.io import fits
from astropy.nddata import NDData
from astropy.wcs import WCS
from astropy.wcs.wcsapi import BaseLowLevelWCS

import magain


@dataclass(frozen=True)
class DisplayedImage:
    """What a viewer shows at one moment. Ginga changes an image in place to show another plane."""

    pixels: np.ndarray
    wcs: Any
    unit: str
    path: str | None
    hdu: Any
    plane: int | None

    @classmethod
    def of(cls, image: Any) -> Self:
        """Take note of a Ginga image, which may be `None`."""
        pixels = None if image is None else image.get_data()
        if not isinstance(pixels, np.ndarray) or pixels.ndim != 2 or not pixels.size:
            raise magain.InputError("This channel shows no monochrome image. Open one first.")
        plane = None
        if indices := getattr(image, "naxispath", None):
            plane = int(np.ravel_multi_index(indices[::-1], image.get_mddata().shape[:-2]))
        return cls(
            pixels=pixels,
            wcs=getattr(getattr(image, "wcs", None), "wcs", None),
            unit=str(image.get_header().get("BUNIT", "")),
            path=image.get("path", None),
            hdu=image.get("idx", None),
            plane=plane,
        )

    def frame(self) -> NDData:
        """Return the frame as its file has it, errors and mask included, or else as displayed."""
        if not self.path:
            return self._as_displayed()
        try:
            frame = magain.read_frame(self.path, hdu=self._hdu_number(), plane=self.plane)
        except magain.InputError as error:
            reason = str(error)
        else:
            if self._has_pixels_of(frame):
                return frame
            reason = f"They differ from those in {self.path}."
        warnings.warn(
            f"The displayed pixels are fitted without their file's errors and mask. {reason}",
            magain.MagainWarning,
            stacklevel=1,
        )
        return self._as_displayed()

    def _hdu_number(self) -> Any:
        """Ginga goes by Astropy's names, such as PRIMARY, which the file itself may not hold."""
        try:
            with fits.open(self.path) as hdus:
                return hdus.index_of(self.hdu)
        except (OSError, KeyError):
            return self.hdu  # read_frame will say what is wrong

    def _has_pixels_of(self, frame: NDData) -> bool:
        if frame.data.shape != self.pixels.shape:
            return False
        # Ginga may have scaled integers in single precision.
        precision = 1e-6 * np.abs(frame.data).max(where=~frame.mask, initial=0)
        same = np.isclose(self.pixels, frame.data, rtol=0, atol=precision)
        return bool(np.all(same | frame.mask))

    def _as_displayed(self) -> NDData:
        wcs = self.wcs
        if isinstance(wcs, WCS):
            wcs = wcs.celestial if wcs.has_celestial else None
        unit = u.Unit(self.unit, parse_strict="silent")
        return NDData(
            self.pixels,
            wcs=wcs if isinstance(wcs, BaseLowLevelWCS) else None,
            unit=None if isinstance(unit, u.UnrecognizedUnit) else unit,
        )
