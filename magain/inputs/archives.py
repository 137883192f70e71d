"""What is believed about instruments and their archives. Each fact names its source.

The readers hold the logic. A header that matches no row is read by the cards at the end.
"""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

EVERY_BIT = 2**64 - 1
#: Cards, each with a pattern for the whole of its value.
Mark = Mapping[str, str]


@dataclass(frozen=True)
class Archive:
    """One pipeline's files."""

    name: str = ""
    #: A header that has any one of these is the archive's.
    marks: tuple[Mark, ...] = ()
    bad_bits: int = EVERY_BIT
    #: A pattern for ``file[EXTENSION]`` of its masks. Users make masks of their own as well.
    mask_name: str = r"\[DQ\]"
    #: Whether a mask that has the marks in its own header is one of them, whatever its name.
    masks_are_marked: bool = False
    #: A pattern for the names of files that are called weights but hold variances.
    variance_name: str | None = None
    #: These apply where there is no ``BUNIT`` or ``TIMESYS``.
    unit: str | None = None
    time_scale: str = "UTC"
    #: Whether its flat fields make stars uniform, so that the pixels' area is already allowed for.
    has_star_flats: bool = False
    #: The extension, and some columns, of a catalogue that counts pixels from 1.
    catalog: tuple[str, frozenset[str]] | None = None


def _all_but(*bits: int) -> int:
    return EVERY_BIT ^ sum(bits)


ARCHIVES = (
    # DrizzlePac 3.11's final_bits (pars/hap_pars) keep 16 and 64, the hot and warm pixels that the
    # dark corrects ("ACS Data Quality Flags", STScI). They keep 256 too, but that is saturation.
    Archive("HST ACS", ({"INSTRUME": "ACS"},), _all_but(16, 64)),
    # There they keep 16 and the blobs, 512. By calwf3's wf3dq.h, 64 is a warm pixel, 2048 a
    # corrected zeroth read, and 8192 a cosmic ray that the ramp's fit has left out.
    Archive(
        "HST WFC3/IR", ({"INSTRUME": "WFC3", "DETECTOR": "IR"},), _all_but(16, 64, 512, 2048, 8192)
    ),
    Archive("HST WFC3/UVIS", ({"INSTRUME": "WFC3"},), _all_but(16, 64)),  # as for ACS
    # A repaired warm pixel (WFPC2 Data Handbook, table 3.4).
    Archive("HST WFPC2", ({"INSTRUME": "WFPC2"},), _all_but(1024)),
    # DO_NOT_USE and NON_SCIENCE, as GOOD_BITS in the jwst pipeline's resample step.
    Archive("JWST", ({"TELESCOP": "JWST"},), 1 | 512),
    # The bits are MASK.VALUE in its headers, named in "PS1 Pixel flags in Image Table Data". The
    # variances are from "PS1 Weight image", and TAI from "PS1 DR2 caveats" (all at MAST).
    Archive(
        "Pan-STARRS",
        ({"FPA.TELESCOPE": "PS1"}, {"PSCAMERA": "GPC1"}),
        8575,
        r"\.mask\.",
        masks_are_marked=True,
        variance_name=r"\.wt\.",
        time_scale="TAI",
    ),
    # The cards BIT00 to BIT12 of an mskimg name its bits, and 1 and 11 mark detections.
    Archive(
        "ZTF",
        ({"ORIGIN": "ZWICKY.*"}, {"INSTRUME": "ZTF.*"}, {"BIT01": "1", "BIT11": "11"}),
        6141,
        "mskimg",
        masks_are_marked=True,
    ),
    # 32 is BADPIX_STAR of DES, which NOIRLab's masks do not use. For that and the star flats:
    # "DECam data quality masks" and "DECam Instrumental Signature Removal" (Rubin's forum).
    Archive(
        "DECam", ({"INSTRUME": "DECAM"},), _all_but(32), masks_are_marked=True, has_star_flats=True
    ),
    # "Data model: frame" (SDSS DR16). Only these calibrated frames have NMGY.
    Archive("SDSS", ({"ORIGIN": "SDSS", "NMGY": ".+"},), unit="nanomaggy"),
    # BANZAI's photometry stage adds 1 to the positions in its CAT.
    Archive(
        "LCO",
        ({"ORIGIN": "LCO(GT)?"}, {"RLEVEL": "91"}),
        catalog=("CAT", frozenset({"xwin", "xpeak", "fluxaper1"})),
    ),
)

#: Rubin's and HSC's masks name their own bits in cards ``MP_<name>``. These are the bad ones.
NAMED_BAD_BITS = "BAD", "SAT", "INTRP", "CR", "NO_DATA", "UNMASKEDNAN"
#: Pan-STARRS's stacks are stored as asinh magnitudes with these two cards ("PS1 DR2 caveats").
ASINH_CARDS = "BSOFTEN", "BOFFSET"
#: Only proportional to the sky's inverse variance ("Overview of Data Product Types", ESO Phase 3).
RELATIVE_WEIGHTS = ({"PRODCATG": r"ANCILLARY\.WEIGHTMAP"},)
#: DrizzlePac's outputimage.py writes these.
DRIZZLED = {"NDRIZIM": ".+"}, {"D001DATA": ".+"}
#: Also by SWarp and NOIRLab, as their headers show.
RESAMPLED = (
    *DRIZZLED,
    *({"RESAMPT1": "(?!NONE).+"}, {"PROCTYPE": "RESAMPLED|STACKED"}),
)
#: By HST's and JWST's pipelines, BANZAI's flats stage, IRAF and ccdproc, and MaxIm DL. IDCSCALE
#: comes with the distortion of HST's calibrated frames, and stays when the primary header is lost.
FLAT_FIELDED = (
    *({"FLATCORR": "COMPLETE"}, {"IDCSCALE": ".+", "FLATCORR": ""}, {"S_FLAT": "COMPLETE"}),
    *({"L1STATFL": "1"}, {"FLATCOR": "(?!(F|FALSE|NO|0)$).+"}, {"CALSTAT": "[BD]*F.*"}),
)
NOT_FLAT_FIELDED = (
    {"FLATCORR": "OMIT|PERFORM|SKIPPED"},
    {"TELESCOP": "JWST", "S_FLAT": "(SKIPPED)?"},
)
#: Cameras that write EGAIN use GAIN for a setting on an arbitrary scale.
GAIN_CARDS = "EGAIN", "GAIN", "ATODGAIN", "CCDGAIN", "CELL.GAIN", "ESO DET OUT1 CONAD", "GAINA"
SATURATION_CARDS = "SATURATE", "SATLEVEL", "SATURATION", "CELL.SATURATION", "SATURATA", "SATURATB"
#: Each group is one instrument's wheels, which the light passes in turn.
FILTER_CARDS = (
    *(("FILTER", "PUPIL"), ("FILTER1", "FILTER2"), ("FILTNAM1", "FILTNAM2")),
    *(("FILTNAME",), ("FPA.FILTER",), ("BAND",)),
)
#: Pan-STARRS's headers put this after a filter's letter, as in r.00000.
FILTER_SUFFIX = ".00000"


def has_mark(header: Mapping[str, Any], marks: tuple[Mark, ...]) -> bool:
    """Tell whether a header has all the cards of any one mark. A missing card is empty."""
    return any(
        all(
            re.fullmatch(pattern, str(header.get(card, "")).strip().upper())
            for card, pattern in mark.items()
        )
        for mark in marks
    )


def find_archive(header: Mapping[str, Any]) -> Archive:
    """Return the first row that matches, or else a nameless one that assumes nothing."""
    return next((each for each in ARCHIVES if has_mark(header, each.marks)), Archive())
