"""``magain deconvolve``: from an image on disk to a folder of products."""

import argparse
import sys
from pathlib import Path
from typing import Any

import magain
from magain.cli import values
from magain.cli.arguments import FRAME, METHOD, PSF, SOURCES
from magain.cli.messages import command_line_messages
from magain.cli.output import add_output_arguments, prepare_output, protect_inputs, write_products
from magain.cli.progress import ProgressBar
from magain.cli.summary import summarise

_PRODUCTS = ("result.fits", "catalog.ecsv", "catalog.vot", "sources.reg")
_CALL_FLAGS = {name: f"--{name}" for name in ("psf", "sources", "search", "region")}
_DESCRIPTION = f"""\
Split an image into point sources and a background, at a finer resolution.
Writes {", ".join(_PRODUCTS)} into FOLDER."""
_EXAMPLES = """\
examples:
  Measure the PSF of a pipeline's image, then find and measure its sources:
    magain deconvolve image.fits -o out

  Measure the sources that you list, in one part of the second chip:
    magain deconvolve flt.fits --hdu SCI,2 --psf psf.fits \\
        --sources stars.csv --region lens.reg -o out

  Use separate weight and mask files, and get magnitudes:
    magain deconvolve image.fits.fz --weight weight.fits.fz \\
        --mask mask.fits.fz --psf psf.fits --zero-point 25.3 -o out

  Fit the objective of Magain, Courbin & Sohy (1998) with nothing added:
    magain deconvolve image.fits --psf psf.fits --smoothing chi2 \\
        --no-refine-psf --psf-error 0 --noise-correlation none -o out
"""


def add_parser(subparsers: argparse._SubParsersAction) -> argparse.ArgumentParser:
    """Declare the subcommand and its options."""
    parser = subparsers.add_parser(
        "deconvolve",
        help="deconvolve an image, and write its catalogue and images",
        usage="%(prog)s IMAGE [--psf FILE] [--sources FILE] [--region FILE] -o FOLDER [options]",
        description=_DESCRIPTION,
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,  # a script's abbreviation would break when an option is added
    )
    parser.add_argument("image", metavar="IMAGE", help="a FITS image, plain or compressed")
    parser.add_argument(
        "--psf",
        metavar="FILE",
        help="a FITS image of the PSF, or a grid of them (default: measure it)",
    )
    parser.add_argument(
        "--sources",
        metavar="FILE",
        help="fit exactly these: a table, or DS9 regions (default: search for sources)",
    )
    parser.add_argument("--search", action="store_true", help="search for more than --sources")
    parser.add_argument(
        "--region", metavar="FILE", help="DS9 regions: fit those included, mask those excluded"
    )
    add_output_arguments(parser)
    for group in FRAME, PSF, SOURCES, METHOD:
        group.add_to(parser)
    return parser


def run(args: argparse.Namespace) -> None:
    """Read, deconvolve, write and report."""
    PSF.refuse_without("psf", args)
    SOURCES.refuse_without("sources", args)
    paths = prepare_output(args.output, _PRODUCTS, overwrite=args.overwrite)
    protect_inputs(vars(args).values(), paths)

    with ProgressBar(sys.stderr) as bar:
        bar(0, "reading")
        psf = None
        if args.psf is not None:
            with command_line_messages(PSF.flags, bar.clear):
                psf = magain.read_psf(args.psf, **PSF.given(args))
        with command_line_messages(METHOD.flags, bar.clear):
            deconvolver = magain.MCSDeconvolver(psf, **_settings(args))
        sources = None
        if args.sources is not None:
            with command_line_messages(SOURCES.flags, bar.clear):
                sources = magain.read_sources(args.sources, **SOURCES.given(args))
        with command_line_messages(FRAME.flags | METHOD.flags | _CALL_FLAGS, bar.clear):
            frame = magain.read_frame(args.image, region=args.region, **FRAME.given(args))
            bar(0, "starting (a first run also compiles)")
            result = deconvolver(
                frame, sources=sources, search=args.search, region=args.region, progress=bar
            )
            bar(1, "writing")
            write_products(result, paths, overwrite=args.overwrite)
    print(summarise(result, paths, psf_was_given=psf is not None))


def _settings(args: argparse.Namespace) -> dict[str, Any]:
    """Return the deconvolver's arguments. Those that need Astropy are parsed only now."""
    settings = METHOD.given(args)
    for name in settings.keys() & {"resolution", "gain"}:
        settings[name] = values.quantity(settings[name], METHOD.flags[name])
    if settings.get("noise_correlation") == "none":
        settings["noise_correlation"] = None
    smoothing = settings.get("smoothing")
    if isinstance(smoothing, str) and Path(smoothing).suffix:
        weights = magain.read_frame(smoothing)
        settings["smoothing"] = weights if str(weights.unit) else weights.data
    return settings
