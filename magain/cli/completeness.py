"""``magain completeness``: an artificial-star test of an image on disk."""

import argparse
import sys
from contextlib import ExitStack
from typing import Any

import magain
from magain.cli import scene, workers
from magain.cli.arguments import FRAME, METHOD, PSF, SOURCES, Option, OptionGroup
from magain.cli.deconvolve import method_settings, read_single
from magain.cli.messages import command_line_messages, say
from magain.cli.output import add_output_arguments, prepare_output, protect_inputs, with_files
from magain.cli.pictures import COMPLETENESS_PICTURE, write_pictures
from magain.cli.progress import ProgressBar
from magain.machine.atomic import atomic_path

_PRODUCTS = "artificial_stars.ecsv", "completeness.ecsv"
_STEPS = 11
_STARS = OptionGroup(
    "the stars",
    Option("--count", "N", "how many to add in all (default: 1000)", type=int),
    Option("--seed", "N", "of their places and their noise (default: 0)", type=int),
)
_FLAGS = {"psf": "--psf", "fluxes": "--fluxes"} | scene.FLAGS | workers.FLAGS | _STARS.flags


def add_parser(subparsers: argparse._SubParsersAction) -> argparse.ArgumentParser:
    """Declare the subcommand and its options."""
    parser = subparsers.add_parser(
        "completeness",
        help="add artificial stars to an image, and see how well they are found",
        usage="%(prog)s IMAGE [--psf FILE] [--magnitudes BRIGHT FAINT] -o FOLDER [options]",
        description="Add stars to an image, a few at a time, and search for them as 'magain "
        f"deconvolve' would with the same options. Writes {', '.join(_PRODUCTS)} and "
        f"{COMPLETENESS_PICTURE} into FOLDER. The test cannot reveal an error in the PSF itself.",
        allow_abbrev=False,
    )
    parser.add_argument("images", metavar="IMAGE", nargs=1, help="a FITS image")
    parser.add_argument("--psf", metavar="FILE", help="the PSF, in FITS (default: measure it)")
    parser.add_argument("--sources", metavar="FILE", help="known sources; more are searched for")
    scene.add_area(parser)
    span = parser.add_mutually_exclusive_group()
    text = f"the ends of {_STEPS} steps (default: 2 to 200 times a faint star's error)"
    span.add_argument("--fluxes", metavar="FLUX", nargs=2, type=float, help=text)
    span.add_argument("--magnitudes", metavar="MAG", nargs=2, type=float, help="the same, in mag")
    add_output_arguments(parser)
    scene.add_arguments(parser)
    workers.add_arguments(parser)
    for group in _STARS, FRAME, PSF, SOURCES, METHOD:
        group.add_to(parser)
    return parser


def run(args: argparse.Namespace) -> None:
    """Read, test, write and report."""
    from magain.visualization.completeness import by_flux

    PSF.refuse_without("psf", args)
    SOURCES.refuse_without("sources", args)
    call = {"fluxes": _fluxes(args), "tile_size": args.tile_size, **scene.area(args)}
    paths = prepare_output(args.output, _PRODUCTS, overwrite=args.overwrite)
    pictures = prepare_output(args.output, [COMPLETENESS_PICTURE], overwrite=args.overwrite)
    protect_inputs(vars(args).values(), paths + pictures)
    with workers.chosen_workers(args) as chosen, ProgressBar(sys.stderr) as bar:
        with command_line_messages(PSF.flags, bar.clear):
            psf = magain.read_psf(args.psf, **PSF.given(args)) if args.psf else None
        call["sources"] = scene.read_sources(args, bar.clear)
        with command_line_messages(FRAME.flags | METHOD.flags | _FLAGS, bar.clear):
            call |= scene.arguments(args, args.images[0])
            stars = magain.MCSDeconvolver(psf, **method_settings(args)).artificial_stars(
                read_single(args), workers=chosen, progress=bar, **call, **_STARS.given(args)
            )
    summary = by_flux(stars)
    with ExitStack() as both:
        for table, path in zip((stars, summary), paths, strict=True):
            table.write(both.enter_context(atomic_path(str(path), overwrite=args.overwrite)))
    paths += write_pictures(summary, pictures, overwrite=args.overwrite)
    say("\n".join([*summary.pformat(max_lines=-1, max_width=-1), with_files([], paths)]))


def _fluxes(args: argparse.Namespace) -> Any:
    import astropy.units as u
    import numpy as np

    if args.magnitudes is not None:
        if not np.isfinite(args.magnitudes).all():
            raise magain.InputError("--magnitudes must be two finite numbers.")
        return np.linspace(args.magnitudes[0], args.magnitudes[1], _STEPS) * u.mag
    if args.fluxes is not None and not all(0 < each < np.inf for each in args.fluxes):
        raise magain.InputError("--fluxes must be two positive, finite numbers.")
    return args.fluxes and np.geomspace(args.fluxes[0], args.fluxes[1], _STEPS)
