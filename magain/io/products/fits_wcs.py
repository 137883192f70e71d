"""A WCS as header cards and lookup tables, in a file that holds several."""

import warnings
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.utils.exceptions import AstropyWarning
from astropy.wcs import WCS, WCSHDO_P17, WCSHDO_all
from astropy.wcs.wcs import WCSHDO_SIP

from magain.exceptions import warn_user
from magain.inputs.sky import find_sky_mapping
from magain.io.products.fitted_wcs import fit_wcs, largest_error

#: The card that states a fitted WCS's accuracy.
ERROR_CARD = "WCSERROR"
#: The cards that point to a distortion's lookup tables.
_LOOKUP_CARDS = "DP1.EXTVER", "DP2.EXTVER", "D2IM1.EXTVER", "D2IM2.EXTVER"
_EXACT, _NOTICEABLE = 1e-5, 0.01  # pixels


class WCSStore:
    """Gives each WCS its cards, and collects the lookup tables that they point to."""

    def __init__(self) -> None:
        self.tables: list[fits.ImageHDU] = []
        self._last_version = 0
        self._headers: dict[tuple[int, tuple[int, int]], fits.Header] = {}

    def cards(self, wcs: Any, shape: tuple[int, int]) -> fits.Header:
        """Return the cards for an image of this shape. Images with one WCS share its tables."""
        key = id(wcs), shape
        if key not in self._headers:
            self._headers[key] = self._add(_storable(wcs, shape))
        return self._headers[key].copy()

    def _add(self, hdus: fits.HDUList | None) -> fits.Header:
        if hdus is None:
            return fits.Header()
        header, tables = hdus[0].header.copy(strip=True), hdus[1:]
        for card in _LOOKUP_CARDS:
            if card in header:
                header[card] += self._last_version
        for table in tables:
            table.ver += self._last_version
            self.tables.append(table)
        self._last_version = max((table.ver for table in self.tables), default=0)
        return header


def read_wcs(header: fits.Header, hdus: fits.HDUList) -> WCS | None:
    """Return the WCS that `WCSStore` put in this header, if any."""
    if "WCSAXES" not in header:
        return None
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", AstropyWarning)  # on dates that WCSLIB completes
        return WCS(header, hdus)


def _storable(wcs: Any, shape: tuple[int, int]) -> fits.HDUList | None:
    if wcs is None:
        return None
    is_celestial = find_sky_mapping(wcs, shape) is not None
    if isinstance(wcs, WCS) and not wcs.wcs.tab:
        hdus = _to_hdus(wcs)
        # Cards cannot say all that a WCS object can, such as a SIP centre apart from CRPIX.
        # And DS9 ignores those that WCSLIB writes for a plate solution.
        header = hdus[0].header
        if not is_celestial or (
            "CQDIS1" not in header and largest_error(wcs, read_wcs(header, hdus), shape) < _EXACT
        ):
            return hdus
    if not is_celestial or (fit := fit_wcs(wcs, shape)) is None:
        warn_user(
            "The frame's WCS is not a FITS WCS, and none could be fitted to it, so the images are "
            "written without one. The catalogue keeps any sky positions."
        )
        return None
    fitted, error = fit
    if error > _NOTICEABLE:
        warn_user(
            f"FITS cannot hold the frame's WCS, and the one fitted to it is off by up to "
            f"{error:.2g} pixels. The catalogue's sky positions come from the exact one."
        )
    hdus = _to_hdus(fitted)
    state_error(hdus[0].header, error)
    return hdus


def state_error(header: fits.Header, error: float) -> None:
    """Say that the header's WCS is a fit, and how good."""
    header[ERROR_CARD] = float(f"{error:.3g}"), "[pixel] largest error of this fitted WCS"


def _to_hdus(wcs: WCS) -> fits.HDUList:
    hdus = wcs.deepcopy().to_fits(relax=WCSHDO_all | WCSHDO_SIP | WCSHDO_P17)
    header = hdus[0].header
    if wcs.has_celestial and "CQDIS1" not in header:
        # Astropy writes PC and CDELT. SIP and TPV are defined with CD, and beside a CDELT of 1
        # DS9 8.4 puts the regions on a CAR projection hundreds of pixels off.
        scales = [header.pop(f"CDELT{i}", 1.0) for i in (1, 2)]
        for i, j in np.ndindex(2, 2):
            element = header.pop(f"PC{i + 1}_{j + 1}", float(i == j))
            header[f"CD{i + 1}_{j + 1}"] = scales[i] * element
    return hdus
