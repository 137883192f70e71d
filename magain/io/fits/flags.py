"""Which of a pipeline's data-quality bits make a pixel unusable."""

import numpy as np
from astropy.io import fits

from magain.io.fits.file import StoredImage, Window
from magain.io.fits.notes import Notes
from magain.solver.problem import Array

_EVERY_BIT = 2**64 - 1
#: DO_NOT_USE and NON_SCIENCE. Jumps and saturation that spare part of the ramp leave a good rate.
_JWST = 1 | 512
#: Hubble's flags that leave a good value. For CCDs: a warm pixel, which the dark corrects.
_HST_HARMLESS = {"ACS": 64, "WFC3": 64, "WFPC2": 1024}
#: A blob, signal in the zeroth read, and a cosmic ray that the ramp fit has removed.
_WFC3_IR_HARMLESS = 512 | 2048 | 8192
#: Rubin's and HSC's masks name their bits, and also mark harmless things such as detections.
_RUBIN_PLANES = "BAD", "SAT", "INTRP", "CR", "NO_DATA", "UNMASKEDNAN"


def flagged_pixels(
    flags: StoredImage, plane: int, window: Window, header: fits.Header, notes: Notes
) -> Array:
    """Return the unusable pixels; ``header`` is the frame's, and names the instrument."""
    unusable, rule = _unusable_bits(flags, header)
    flagged = flags.bits(plane, window) & np.uint64(unusable) != 0
    notes.add(f"Pixels are masked where {flags} {rule}: {np.count_nonzero(flagged)} of them.")
    return flagged


def _unusable_bits(flags: StoredImage, header: fits.Header) -> tuple[int, str]:
    planes = {name: flags.header.get(f"MP_{name}") for name in _RUBIN_PLANES}
    if planes := {name: bit for name, bit in planes.items() if bit in range(64)}:
        return sum({1 << int(bit) for bit in planes.values()}), f"has any of {', '.join(planes)}"

    # A mask that the user made is plain zeros and ones, whichever telescope took the frame.
    if flags.name == "DQ":
        telescope, instrument, detector = (
            str(header.get(key, "")).strip().upper() for key in ("TELESCOP", "INSTRUME", "DETECTOR")
        )
        if telescope == "JWST":
            return _JWST, "has DO_NOT_USE or NON_SCIENCE"
        if harmless := _HST_HARMLESS.get(instrument):
            if (instrument, detector) == ("WFC3", "IR"):
                harmless |= _WFC3_IR_HARMLESS
            bits = ", ".join(str(1 << bit) for bit in range(16) if harmless >> bit & 1)
            return _EVERY_BIT ^ harmless, f"has any flag but {bits}"
    return _EVERY_BIT, "is not zero"
