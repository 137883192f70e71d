"""The bits of a ``flags`` column of a catalogue or of light curves."""

from enum import IntFlag
from typing import Self

__all__ = ["SourceFlag"]


class SourceFlag(IntFlag):
    """What is doubtful about a source; 0 means nothing.

    Bits below 65536 mean what they do in `photutils.psf.PSFPhotometry`.

    Examples
    --------
    >>> from magain.flags import SourceFlag
    >>> [flag.name for flag in SourceFlag(6)]
    ['OUTSIDE_IMAGE', 'NEGATIVE_FLUX']
    >>> SourceFlag(4).description
    'The flux is zero or negative.'
    """

    _description: str

    def __new__(cls, bit: int, description: str = "") -> Self:
        """Keep each bit's description beside its value."""
        flag = int.__new__(cls, bit)
        flag._value_ = bit
        flag._description = description
        return flag

    INCOMPLETE_CORE = 1, "Some pixels of the core are masked or beyond the image's edge."
    OUTSIDE_IMAGE = 2, "The position is outside the image."
    NEGATIVE_FLUX = 4, "The flux is zero or negative."
    NOT_CONVERGED = 8, "The source was still moving when the fit stopped."
    NO_COVARIANCE = 16, "The data do not constrain the source, so an error is not finite."
    NO_OVERLAP = 64, "Not fitted: the given position is more than a FWHM off the image."
    FULLY_MASKED = 128, "Not fitted: every pixel near the given position is masked."
    NON_FINITE_POSITION = 512, "Not fitted: the position is NaN, infinite or missing."
    # photutils is still adding bits, so magain's own leave it room.
    DUPLICATE = 1 << 16, "Not fitted: an earlier row has the same position."
    LOW_SIGNIFICANCE = 1 << 17, "The flux is less than three times its error."
    MOVED_FAR = 1 << 18, "The source ended more than a FWHM from its given position."
    POOR_FIT = 1 << 19, "The residuals in the core are well above the noise."
    OUTLIER_IN_CORE = 1 << 20, "Pixels of the core were left out as cosmic rays or bad pixels."
    UNCERTAIN_PSF = 1 << 21, "The PSF was measured from the frame, which constrains it poorly."
    FRAME_SKIPPED = 1 << 22, "Not fitted: the frame is unreadable, empty, masked or off target."
    ABSENT = 1 << 23, "Not fitted: the source was declared absent."
    MAYBE_EXTENDED = 1 << 24, "A galaxy, or a pair too close to part, would fit nearly as well."
    TILE_FAILED = 1 << 25, "The fit of the source's tile, or of one close to it, failed."
    SATURATED = 1 << 26, "The core is clipped or missing, so the flux comes from the wings."
    MAYBE_DEFECT = 1 << 27, "A hot pixel or a cosmic ray would explain the light nearly as well."

    @property
    def description(self) -> str:
        """A sentence for each bit that is set."""
        return " ".join(flag._description for flag in self)
