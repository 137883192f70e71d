"""The middle of an exposure, from the many ways that headers give its time."""

import re
from contextlib import suppress

from astropy.io import fits
from astropy.time import Time

from magain.inputs.archives import find_archive
from magain.inputs.meta import bundled_time_tables
from magain.io.fits.header import first_positive, number
from magain.io.fits.notes import Notes

_MIDDLE = "MJD-AVG", "DATE-AVG", "EXPMID", "MJD-MID", "MJDMID"
_START = (
    *("MJD-BEG", "EXPSTART", "MJD-STR", "MJDSTART", "DATE-BEG", "MJD-OBS", "MJD_OBS", "MJDOBS"),
    *("DATE-OBS", "DATE_OBS", "DATEOBS", "OBSMJD", "MJD", "MJDATE", "JD-OBS", "OBSJD", "JD"),
)
_END = "MJD-END", "EXPEND", "MJDEND", "DATE-END"
_CLOCK = "TIME-OBS", "TIME_OBS", "UTSTART", "UT-START", "UTC-OBS", "UT", "UTC", "UTIME"
_DURATION = "TELAPSE", "EXPTIME", "XPOSURE", "EXPOSURE", "EXP_TIME", "ITIME"
_SCALES = {"UTC": "utc", "UT": "utc", "UT1": "utc", "GMT": "utc", "IAT": "tai", "TDT": "tt"}
_JD_OF_MJD_ZERO = 2400000.5
_DAY = 86400
#: Marks a card that is already converted, whatever TIMESYS says of the others.
_COMMENT = "[d] Middle of the exposure, in UTC"


def set_mid_exposure(header: fits.Header, notes: Notes) -> None:
    """Set ``MJD-AVG`` in UTC, or leave it out if the time is unknown."""
    if number(header, "MJD-AVG") and header.comments["MJD-AVG"] == _COMMENT:
        return
    mjd = _middle(header)
    header.remove("MJD-AVG", ignore_missing=True, remove_all=True)
    if mjd is None:
        return
    archive, stated = find_archive(header), str(header.get("TIMESYS", "")).strip().upper()
    system = stated or archive.time_scale
    if not stated and system != "UTC":
        notes.add(f"The header's time is taken for {system}, as in all files of {archive.name}.")
    if (scale := _SCALES.get(system, system.lower())) != "utc":
        try:
            with bundled_time_tables():
                mjd = float(Time(mjd, format="mjd", scale=scale).utc.mjd)
        except Exception:  # an unknown scale, or one that has no relation to UTC
            notes.add(f"The time is not used: TIMESYS = {system!r} does not convert to UTC.")
            return
    header["MJD-AVG"] = mjd, _COMMENT


def _middle(header: fits.Header) -> float | None:
    middle, start, end = (_first_time(header, keys) for keys in (_MIDDLE, _START, _END))
    if middle is not None:
        return middle
    if start is not None and end is not None and end >= start:
        return (start + end) / 2
    _, seconds = first_positive(header, _DURATION) or ("", 0.0)
    if start is not None:
        return start + seconds / _DAY / 2
    return None if end is None else end - seconds / _DAY / 2


def _first_time(header: fits.Header, keys: tuple[str, ...]) -> float | None:
    for key in keys:
        mjd = _date(header, key) if key.startswith("DATE") else number(header, key)
        if mjd is not None and mjd > _JD_OF_MJD_ZERO:
            mjd -= _JD_OF_MJD_ZERO
        if mjd is not None and 0 < mjd < 1e5:
            return mjd
    return None


def _date(header: fits.Header, key: str) -> float | None:
    """Return a date's MJD, or `None` without a time of day: midnight would be made up."""
    text = str(header.get(key, "")).strip().rstrip("Z")
    text = re.sub(r"^(\d\d)/(\d\d)/(\d\d)$", r"19\3-\2-\1", text)  # FITS before 1999
    text = re.sub(" +", "T", text.replace("/", "-"))
    if "T" in text:
        candidates = [text]
    elif text and key.endswith("OBS"):
        candidates = [f"{text}T{str(header[clock]).strip()}" for clock in _CLOCK if clock in header]
    else:
        return None
    for candidate in candidates:
        with suppress(ValueError), bundled_time_tables():
            return float(Time(candidate, format="isot").mjd)
    return None
