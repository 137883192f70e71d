"""``magain psf``: from an image on disk to its PSF."""

import argparse
import sys

import magain
from magain.cli import values
from magain.cli.arguments import BUILDER, FRAME, STARS
from magain.cli.messages import command_line_messages, say
from magain.cli.output import (
    add_output_arguments,
    prepare_output,
    protect_inputs,
    with_files,
    write_products,
)
from magain.cli.pictures import PSF_PICTURE, write_pictures
from magain.cli.progress import ProgressBar
from magain.visualization.summary import summarise_psf

_PRODUCT = "psf.fits"
_CALL_FLAGS = {name: f"--{name}" for name in ("stars", "region")}
_DESCRIPTION = f"""\
Measure an image's PSF from its own stars.
Writes {_PRODUCT} into FOLDER: the PSF, the stars used or rejected, and their residuals.
{PSF_PICTURE} shows them."""
_EXAMPLES = """\
examples:
  Measure a PSF, and deconvolve a part of the image with it:
    magain psf image.fits -o out
    magain deconvolve image.fits --psf out/psf.fits --region lens.reg -o out

  Use the stars that you list, and sample the PSF more finely:
    magain psf image.fits --stars stars.reg --oversampling 4 -o out
"""


def add_parser(subparsers: argparse._SubParsersAction) -> argparse.ArgumentParser:
    """Declare the subcommand and its options."""
    parser = subparsers.add_parser(
        "psf",
        help="measure an image's PSF from its stars",
        usage="%(prog)s IMAGE [--stars FILE] [--region FILE] -o FOLDER [options]",
        description=_DESCRIPTION,
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    parser.add_argument("image", metavar="IMAGE", help="a FITS image, plain or compressed")
    parser.add_argument(
        "--stars", metavar="FILE", help="the candidates: a table, or DS9 regions (default: search)"
    )
    parser.add_argument(
        "--region", metavar="FILE", help="DS9 regions: use those included, mask those excluded"
    )
    add_output_arguments(parser)
    for group in FRAME, STARS, BUILDER:
        group.add_to(parser)
    return parser


def run(args: argparse.Namespace) -> None:
    """Read, measure, write and report."""
    STARS.refuse_without("stars", args)
    paths = prepare_output(args.output, [_PRODUCT], overwrite=args.overwrite)
    pictures = prepare_output(args.output, [PSF_PICTURE], overwrite=args.overwrite)
    protect_inputs(vars(args).values(), paths + pictures)
    settings = BUILDER.given(args)
    if "gain" in settings:
        settings["gain"] = values.quantity(settings["gain"], "--gain")

    with ProgressBar(sys.stderr) as bar:
        bar(0, "reading")
        stars = None
        if args.stars is not None:
            with command_line_messages(STARS.flags, bar.clear):
                stars = magain.read_sources(args.stars, **STARS.given(args))
        with command_line_messages(FRAME.flags | BUILDER.flags | _CALL_FLAGS, bar.clear):
            builder = magain.MCSPSFBuilder(**settings)
            frame = magain.read_frame(args.image, region=args.region, **FRAME.given(args))
            bar(0, "starting (a first run also compiles)")
            result = builder(frame, stars=stars, region=args.region, progress=bar)
            write_products(result, paths, overwrite=args.overwrite)
    paths += write_pictures(result, pictures, overwrite=args.overwrite)
    say(with_files(summarise_psf(result), paths))
