"""Which of a pipeline's data-quality bits make a pixel unusable."""

import re

import numpy as np
from astropy.io import fits
from scipy import ndimage

from magain.inputs.archives import EVERY_BIT, NAMED_BAD_BITS, find_archive
from magain.io.fits.file import StoredImage, Window
from magain.io.fits.header import merged_header
from magain.io.fits.noise import middle_of, sky_scatter
from magain.io.fits.notes import Notes
from magain.solver.problem import Array

_STAR_LEVEL = 5  # standard deviations, in all nine pixels of a core, which rules out cosmic rays
_MOST_STARS, _LITTLE_SKY = 0.75, 0.5


def flagged_pixels(
    flags: StoredImage,
    bits: Array,
    data: Array,
    window: Window,
    header: fits.Header,
    bad_bits: int | None,
    notes: Notes,
) -> Array:
    """Return the unusable pixels; ``header`` is the frame's, and names the instrument."""
    unusable, whose = _known_bits(flags, header) if bad_bits is None else (bad_bits, "bad_bits")
    unusable &= EVERY_BIT
    flagged = bits & np.uint64(unusable) != 0
    if unusable == EVERY_BIT:
        rule = "is not zero"
    elif unusable >> 63:
        rule = f"has any flag but {_listed(EVERY_BIT ^ unusable)} (by {whose})"
    else:
        rule = f"has any of the flags {_listed(unusable)} (by {whose})"
    notes.add(f"Pixels are masked where {flags} {rule}: {np.count_nonzero(flagged)} of them.")
    if not whose and flagged.any():
        _check_stars(flags, bits, data, window, notes)
    return flagged


def _known_bits(flags: StoredImage, header: fits.Header) -> tuple[int, str]:
    """Return the bad bits, and on whose word; nobody's for an unknown mask."""
    planes = {name: flags.header.get(f"MP_{name}") for name in NAMED_BAD_BITS}
    if planes := {name: bit for name, bit in planes.items() if bit in range(64)}:
        return sum({1 << int(bit) for bit in planes.values()}), f"the names {', '.join(planes)}"
    own = find_archive(merged_header(flags))
    archive = own if own.name else find_archive(header)
    is_pipelines = own.masks_are_marked or re.search(archive.mask_name, str(flags))
    if is_pipelines and archive.bad_bits != EVERY_BIT:
        return archive.bad_bits, f"the rule for {archive.name}"
    return EVERY_BIT, ""


def _listed(bits: int) -> str:
    return ", ".join(str(1 << bit) for bit in range(64) if bits >> bit & 1) or "none"


def _check_stars(
    flags: StoredImage, bits: Array, data: Array, window: Window, notes: Notes
) -> None:
    """Warn of a mask that marks detections, and so would leave nothing to measure."""
    part = middle_of(data.shape)
    bits, blank = bits[part], ~np.isfinite(data[part])
    if (scatter := sky_scatter(data[part], blank)) is None or np.mean(bits != 0) > _LITTLE_SKY:
        return
    light = np.where(blank, 0, data[part] - np.median(data[part][~blank]))
    is_core = ndimage.minimum_filter(light, 3) > _STAR_LEVEL * scatter
    stars = is_core & (light == ndimage.maximum_filter(light, 5))
    y, x = np.nonzero(stars & ndimage.minimum_filter(bits != 0, 3))
    # One star under a plain mask was most likely meant.
    if len(x) <= max(_MOST_STARS * np.count_nonzero(stars), bits.max() == 1):
        return
    usual = sum(1 << n for n in range(64) if np.mean(bits[y, x] >> np.uint64(n) & 1) > _MOST_STARS)
    x_0, y_0 = (window[axis].start + part[axis].start for axis in (1, 0))
    places = ", ".join(f"({x[n] + x_0}, {y[n] + y_0})" for n in np.argsort(-light[y, x])[:3])
    notes.warn(
        f"{flags} hides the bright stars, as at {places}, but not the sky. The flags that they "
        f"share are: {_listed(usual)}. If those mark detections, give the sum of the bad flags "
        "alone with bad_bits=."
    )
