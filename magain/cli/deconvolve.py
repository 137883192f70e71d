"""``magain deconvolve``: from images on disk to a folder of products."""

import argparse
import sys
from functools import partial
from itertools import cycle
from pathlib import Path
from typing import Any

import magain
from magain.cli import scene, values, workers
from magain.cli.arguments import FRAME, METHOD, PSF, SOURCES
from magain.cli.bands import (
    band_curves_in,
    frame_count,
    read_planes,
    repeats_a_band,
    settle_bands,
    write_band_curves,
)
from magain.cli.binning import BINNED, bin_days, write_binned
from magain.cli.messages import command_line_messages, report, respell, say
from magain.cli.output import (
    EXTENDED,
    LIGHT_CURVES,
    add_output_arguments,
    prepare_output,
    protect_inputs,
    with_files,
    write_products,
)
from magain.cli.pictures import (
    COLOURS_PICTURE,
    LIGHT_CURVES_PICTURE,
    OVERVIEW,
    SERIES_PICTURE,
    write_pictures,
)
from magain.cli.progress import ProgressBar
from magain.cli.resume import FRAMES, TILES, fit_or_resume, remove_tiles
from magain.visualization.summary import summarise

_PSF_SURROUNDINGS = 512  # the side, in pixels, in which a region's PSF is measured
_PRODUCTS = ("result.fits", "catalog.ecsv", "catalog.vot", "sources.reg", *EXTENDED)
_SERIES_FILES = (*LIGHT_CURVES, BINNED, LIGHT_CURVES_PICTURE, SERIES_PICTURE, COLOURS_PICTURE)
_SERIES_OPTIONS = "bands", "flux_scale", "reference", "comparison", "bin"
_CALL_OPTIONS = "psf", "search", *_SERIES_OPTIONS
_CALL_FLAGS = {name: f"--{name.replace('_', '-')}" for name in _CALL_OPTIONS}
_CALL_FLAGS |= scene.FLAGS | workers.FLAGS
_NO_STARS = (
    "There are no comparison stars, so clouds would bias the colours. "
    "Give --flux-scale fit to measure the transparency on the sources, or none for a clear sky."
)
_DESCRIPTION = f"""\
Split an image into point sources and a background, at a finer resolution.
Writes into FOLDER {OVERVIEW} and
{", ".join(_PRODUCTS)}.
Several images are fitted with one scene, and add light_curves.ecsv, .vot and .png,
and {SERIES_PICTURE}. With --bands they add {COLOURS_PICTURE}, and light curves only if --variable:
the reference's band in light_curves.ecsv, and each band in light_curves_<label>.ecsv.
A large image is fitted in tiles; after an interruption, the same command resumes.
With --overwrite, only the images of a series that are new or changed are calibrated."""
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

  Get the light curves of the sources around a target, corrected for clouds:
    magain deconvolve night*.fits --variable --target 10:00:28.6,+02:12:21 \\
        --size 12arcsec -o out

  Fit three filters together, and get colours:
    magain deconvolve g.fits r.fits i.fits --bands header -o out

  Fit the objective of Magain, Courbin & Sohy (1998) with nothing added:
    magain deconvolve image.fits --psf psf.fits --smoothing chi2 \\
        --no-refine-psf --psf-error 0 --noise-correlation none -o out
"""


def add_parser(subparsers: argparse._SubParsersAction) -> argparse.ArgumentParser:
    """Declare the subcommand and its options."""
    parser = subparsers.add_parser(
        "deconvolve",
        help="deconvolve images, and write the catalogue, images and light curves",
        usage="%(prog)s IMAGE... [--psf FILE...] [--sources FILE] -o FOLDER [options]",
        description=_DESCRIPTION,
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,  # a script's abbreviation would break when an option is added
    )
    parser.set_defaults(usage_error=parser.error)
    parser.add_argument(
        "images", metavar="IMAGE", nargs="*", help="FITS images of one field, plain or compressed"
    )
    parser.add_argument(
        "--psf",
        metavar="FILE",
        nargs="+",
        default=[],
        help="a FITS image of the PSF, or a grid of them; one file, or one for each image "
        "(default: measure it)",
    )
    parser.add_argument(
        "--sources",
        metavar="FILE",
        help="fit exactly these: a table, or DS9 regions (default: search for sources)",
    )
    parser.add_argument("--search", action="store_true", help="search for more than --sources")
    scene.add_area(parser)
    add_output_arguments(parser)
    scene.add_arguments(parser).add_argument(
        "--no-offset",
        action="store_true",
        help="fit no common shift to the positions that --sources fixes: forced photometry",
    )
    series = parser.add_argument_group("several images")
    series.add_argument(
        "--variable", action="store_true", help="give each source its own flux in each image"
    )
    series.add_argument(
        "--bands",
        metavar="LABEL",
        nargs="+",
        help="fit several filters together: header, or labels such as g,r,r for the images or for "
        "the planes of one cube",
    )
    series.add_argument(
        "--reference",
        metavar="IMAGE",
        help="the image whose pixels and unit the result uses, by name or by number from 0 "
        "(default: the first)",
    )
    series.add_argument(
        "--flux-scale",
        metavar="HOW",
        help="each image's transparency: stars (from the whole image's; the default with --target "
        "or --region, unless each image is a band of its own), fit (from the constant sources that "
        "are fitted), none (1; the default otherwise), or numbers such as 1,0.8,0.95",
    )
    series.add_argument(
        "--comparison",
        metavar="FILE",
        help="the comparison stars, listed as for --sources; a column mag sets the zero point "
        "(default: each image's best)",
    )
    series.add_argument(
        "--bin",
        metavar="WIDTH",
        help=f"also write {BINNED}, with means over each night or a time such as 10min",
    )
    workers.add_arguments(parser)
    for group in FRAME, PSF, SOURCES, METHOD:
        group.add_to(parser)
    return parser


def run(args: argparse.Namespace) -> None:
    """Read, deconvolve, write and report."""
    _check_combinations(args)
    area = scene.area(args)
    is_series = len(args.images) > 1 or args.variable or bool(args.bands)
    has_curves = args.variable or (is_series and not args.bands)
    days = None if args.bin is None else bin_days(args.bin)
    names = [*_PRODUCTS, *LIGHT_CURVES] if has_curves else _PRODUCTS
    paths = prepare_output(args.output, names, overwrite=args.overwrite)
    names = [OVERVIEW, LIGHT_CURVES_PICTURE, SERIES_PICTURE] if has_curves else [OVERVIEW]
    names += [COLOURS_PICTURE] if args.bands else []
    pictures = prepare_output(args.output, names, overwrite=args.overwrite)
    binned = prepare_output(args.output, [BINNED] if days else [], overwrite=args.overwrite)
    names = [path.name for path in band_curves_in(args.output) if args.bands and has_curves]
    of_bands = prepare_output(args.output, names, overwrite=args.overwrite)
    protect_inputs(vars(args).values(), paths + binned + of_bands + pictures)
    tiles = args.output / (FRAMES if is_series else TILES)

    with workers.chosen_workers(args) as chosen, ProgressBar(sys.stderr) as bar:
        bar(0, "reading")
        with command_line_messages(PSF.flags, bar.clear):
            psf, unreadable = _read_psfs(args)
        with command_line_messages(METHOD.flags, bar.clear):
            deconvolver = (
                partial(magain.MultiFrameMCSDeconvolver, variable=args.variable)
                if is_series
                else magain.MCSDeconvolver
            )(psf, **method_settings(args))
        sources = scene.read_sources(args, bar.clear)
        with command_line_messages(FRAME.flags | METHOD.flags | _CALL_FLAGS, bar.clear):
            call = _series_arguments(args, unreadable) if is_series else {}
            if (count := frame_count(args)) > len(args.images):
                call |= scene.arguments(args, args.images[0])
                frames = read_planes(call["read"], args.images[0], count)
            else:
                call |= scene.arguments(args, args.images[call.get("reference") or 0])
                frames = args.images if is_series else read_single(args)
            bar(0, "starting (a first run also compiles)")
            fit = partial(
                deconvolver,
                frames,
                sources=sources,
                search=args.search,
                fit_offset=not args.no_offset,
                progress=bar,
                workers=chosen,
                tile_size=args.tile_size,
                **area,
                **call,
            )
            try:
                result = fit_or_resume(fit, tiles, overwrite=args.overwrite)
            except magain.InputError as error:
                needs_stars = args.variable or args.flux_scale or args.comparison
                if needs_stars or not args.bands or "no comparison star" not in str(error):
                    raise
                bar.clear()
                report("warning", _NO_STARS)
                result = fit(flux_scale=None, checkpoint=tiles)
            bar(1, "writing")
            write_products(result, paths, overwrite=args.overwrite)
    remove_tiles(tiles, result)
    if days:
        paths += write_binned(result, days, *binned, overwrite=args.overwrite)
    if has_curves:
        paths += write_band_curves(result, args.output, days, overwrite=args.overwrite)
    paths += write_pictures(result, pictures, overwrite=args.overwrite)
    for path in *(args.output / name for name in _SERIES_FILES), *band_curves_in(args.output):
        if path not in paths and path.exists():
            report("warning", f"{path} is left from an earlier run.")
    say(with_files(summarise(result, psf_was_given=bool(args.psf)), paths))


def _check_combinations(args: argparse.Namespace) -> None:
    settle_bands(args)
    if not args.images:
        # In `--psf psf.fits image.fits`, the option has taken the images too.
        args.psf, args.images = args.psf[:1], args.psf[1:]
    if not args.images:
        args.usage_error("the following arguments are required: IMAGE")
    count = frame_count(args)
    if count > len(args.images) and "plane" in args:
        raise magain.InputError("--plane has no use when --bands labels the planes of a cube.")
    if args.bands and args.bin is not None and not args.variable:
        raise magain.InputError("With --bands, --bin needs --variable.")
    if len(args.psf) not in (0, 1, count):
        raise magain.InputError(
            f"--psf names {len(args.psf)} files for {count} images. Give one, or one for each."
        )
    PSF.refuse_without("psf", args)
    SOURCES.refuse_without("sources", args)
    if args.no_offset and args.sources is None:
        raise magain.InputError("--no-offset needs --sources.")
    for name in _SERIES_OPTIONS:
        if getattr(args, name) is not None and count == 1 and not args.variable:
            raise magain.InputError(f"{_CALL_FLAGS[name]} needs several images.")


def _read_psfs(args: argparse.Namespace) -> tuple[Any, dict[str, str]]:
    """Return no PSF, one or a list, and for each image whose own is unreadable, the reason."""
    if len(args.images) == len(args.psf) == 1 < frame_count(args):
        read: Any = partial(magain.read_psf, **PSF.given(args))
        try:
            return read(args.psf[0]), {}
        except magain.InputError:
            return read_planes(read, args.psf[0], frame_count(args)), {}
    if len(args.psf) < 2:
        return magain.read_psf(args.psf[0], **PSF.given(args)) if args.psf else None, {}
    psfs, unreadable = [], {}
    for image, name in zip(cycle(args.images), args.psf):
        try:
            psfs.append(magain.read_psf(name, **PSF.given(args)))
        except magain.InputError as error:
            psfs.append(None)
            unreadable[image] = respell(str(error), PSF.flags)
    return psfs, unreadable


def read_single(args: argparse.Namespace) -> Any:
    """Return as much of the one image as the fit needs."""
    read = partial(magain.read_frame, args.images[0], **FRAME.given(args))
    frame = read(region=args.region)
    if args.region is None or args.psf:
        return frame
    from regions import PixCoord, RectanglePixelRegion

    (height, width), meta = frame.shape, frame.meta
    centre = PixCoord(meta["MCSX0"] + (width - 1) / 2, meta["MCSY0"] + (height - 1) / 2)
    # Near an edge, all the surroundings lie on one side.
    sides = (max(2 * _PSF_SURROUNDINGS - side, side) for side in (width, height))
    return read(region=RectanglePixelRegion(centre, *sides))


def _series_arguments(args: argparse.Namespace, unreadable: dict[str, str]) -> dict[str, Any]:
    def read(path: str, **options: Any) -> Any:
        if path in unreadable:
            raise magain.InputError(unreadable[path])
        return magain.read_frame(path, **options)

    how = values.flux_scale(args.flux_scale, frame_count(args))
    is_part = args.target is not None or values.includes_a_part(args.region)
    if how is None and is_part and (not args.bands or args.variable or repeats_a_band(args)):
        how = "stars"
    if how == "none" and args.comparison is not None:
        raise magain.InputError("--comparison has no use with --flux-scale none.")
    return {
        "read": partial(read, **FRAME.given(args)),
        "bands": args.bands,
        "flux_scale": None if how == "none" else how,
        "comparison": None if args.comparison is None else magain.read_sources(args.comparison),
        "reference": values.reference(args.reference, args.images, frame_count(args)),
    }


def method_settings(args: argparse.Namespace) -> dict[str, Any]:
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
