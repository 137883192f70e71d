"""The options that stand for arguments of the readers and of the classes.

One that is not given is not passed on, so the defaults are those of the Python API.
"""

import argparse
from typing import Any

import magain
from magain.cli import values


class Option:
    """A command-line flag, the Python argument that it sets, and what argparse needs to know."""

    def __init__(self, flag: str, metavar: str | None, help: str, name: str = "", **how: Any):
        self.flag = flag
        self.dest = flag.removeprefix("--").replace("-", "_")
        self.name = name or self.dest
        self.how = {"help": help, **({"metavar": metavar} if metavar else {}), **how}


class OptionGroup:
    """The options of one function."""

    def __init__(self, title: str, *options: Option) -> None:
        self._title, self._options = title, options
        #: The flag that sets each Python argument.
        self.flags = {option.name: option.flag for option in options}

    def add_to(self, parser: argparse.ArgumentParser) -> None:
        """Declare the options."""
        group = parser.add_argument_group(self._title, argument_default=argparse.SUPPRESS)
        for option in self._options:
            group.add_argument(option.flag, **option.how)

    def given(self, args: argparse.Namespace) -> dict[str, Any]:
        """Return the keyword arguments that the user has set."""
        return {each.name: getattr(args, each.dest) for each in self._options if each.dest in args}

    def refuse_without(self, file: str, args: argparse.Namespace) -> None:
        """Refuse options on how to read a file that was not named."""
        if not getattr(args, file) and (unused := self.given(args)):
            raise magain.InputError(f"{self.flags[next(iter(unused))]} needs --{file}.")


FRAME = OptionGroup(
    "reading the image",
    Option("--hdu", "HDU", "the image's extension, such as 1, SCI or SCI,2", type=values.hdu),
    Option("--plane", "N", "the plane of a cube, from 0", type=int),
    Option("--error", "FILE", "a map of standard deviations"),
    Option("--variance", "FILE", "a map of variances"),
    Option("--weight", "FILE", "a map of inverse variances"),
    Option("--mask", "FILE", "a map that is not zero at bad pixels"),
    Option("--unit", "UNIT", "the pixels' unit, in place of BUNIT, such as adu or MJy/sr"),
    Option("--saturation", "LEVEL", "mask the pixels from this value up", type=float),
    Option(
        "--bad-bits",
        "SUM",
        "the sum of the mask's flags that spoil a pixel, such as 6141 or 0x17fd (default: the "
        "archive's, or all)",
        type=values.bits,
    ),
    Option(
        "--pixel-area",
        None,
        "multiply the pixels by their area on the sky (default: if the header shows a distorted, "
        "flat-fielded image)",
        action=argparse.BooleanOptionalAction,
    ),
)

PSF = OptionGroup(
    "reading the PSF",
    Option("--psf-hdu", "HDU", "the PSF's extension", "hdu", type=values.hdu),
    Option("--psf-plane", "N", "the plane of a cube of PSFs, from 0", "plane", type=int),
    Option(
        "--psf-oversampling",
        "N",
        "the PSF's samples along a pixel of the image, whole or not (default: the header's, or 1)",
        "oversampling",
        type=float,
    ),
    Option(
        "--psf-integrate",
        None,
        "sum the samples over a pixel, as an optical model needs (default: for STPSF and Tiny Tim)",
        "integrate",
        action=argparse.BooleanOptionalAction,
    ),
)


def _list_options(flag: str) -> OptionGroup:
    group = OptionGroup(
        f"reading {flag}",
        Option(f"{flag}-encoding", "NAME", "a text list's encoding, such as cp1251", "encoding"),
        Option(
            f"{flag}-origin",
            None,
            "the number of the first pixel (default: 0, but 1 for SExtractor's and BANZAI's)",
            "origin",
            type=int,
            choices=(0, 1),
        ),
    )
    group.flags["sources"] = flag
    return group


SOURCES = _list_options("--sources")
STARS = _list_options("--stars")

_GAIN = Option("--gain", "GAIN", "electrons per count, or per count/s, if there is no noise map")

BUILDER = OptionGroup(
    "the method",
    Option("--oversampling", "N", "the PSF's samples along a pixel (default: 2)", type=int),
    _GAIN,
)

METHOD = OptionGroup(
    "the method",
    Option("--oversampling", "N", "fine pixels along a pixel of the image (default: 2)", type=int),
    Option(
        "--resolution",
        "FWHM",
        "of the result, in fine pixels or as an angle such as 0.1arcsec (default: 2)",
    ),
    Option(
        "--smoothing",
        "RULE",
        "of the background: evidence (default), chi2, local_chi2, a number, or a FITS map on the "
        "fine grid",
        type=values.number_or_word,
    ),
    Option(
        "--refine-psf",
        None,
        "correct the PSF if the data reject it (default: yes)",
        action=argparse.BooleanOptionalAction,
    ),
    Option(
        "--psf-error",
        "FRACTION",
        "the PSF's remaining error: fit (default), or a number from 0 to 1",
        type=values.number_or_word,
    ),
    Option(
        "--noise-correlation",
        None,
        "allow for correlated noise (default), or take the pixels as independent",
        choices=("fit", "none"),
    ),
    Option("--threshold", "SIGMA", "what the search asks of a source (default: 4)", type=float),
    _GAIN,
    Option(
        "--zero-point",
        "MAG",
        "the magnitude of a unit flux, or one for each band as in g=25.3,r=25.1; adds magnitudes",
        type=values.zero_point,
    ),
    Option("--positive", None, "keep the background from going negative", action="store_true"),
    Option("--covariance", None, "save the covariance of neighbours' fluxes", action="store_true"),
    Option("--draws", "N", "save this many scenes drawn from the posterior", type=int),
)
