"""The options on the scene: its area, and what is known of galaxies, background and offset."""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import Any

import magain
from magain.cli import values
from magain.cli.arguments import FRAME, SOURCES
from magain.cli.messages import command_line_messages

#: The flag that sets each Python argument.
FLAGS = {"components": "--sersic", "background": "--background", "fit_offset": "--no-offset"}
FLAGS |= {name: f"--{name}" for name in ("region", "target", "size", "sources")}


def add_area(parser: argparse.ArgumentParser) -> None:
    """Declare the options that choose what to fit."""
    group = parser.add_mutually_exclusive_group()
    group.add_argument(
        "--region", metavar="FILE", help="DS9 regions: fit those included, mask those excluded"
    )
    group.add_argument(
        "--target",
        metavar="POSITION",
        help="fit a square around 150.119,2.206deg or 10:00:28.6,+02:12:21 (ICRS), or around "
        "512,300pix (0-based, in the reference image)",
    )
    parser.add_argument(
        "--size",
        metavar="SIDE",
        help="of that square, in pixels or such as 12arcsec (default: 64)",
    )


def area(args: argparse.Namespace) -> dict[str, Any]:
    """Return the call's arguments for those."""
    if args.target is None:
        if args.size is not None:
            raise magain.InputError("--size needs --target.")
        return {"region": args.region}
    given = {"target": values.position(args.target)}
    if args.size is not None:
        given["size"] = values.quantity(args.size.removesuffix("pix"), "--size")
    return given


def add_arguments(parser: argparse.ArgumentParser) -> argparse._ArgumentGroup:
    """Declare the options, and return their group."""
    group = parser.add_argument_group("what is known")
    group.add_argument(
        "--sersic",
        metavar=("X", "Y"),
        nargs=2,
        type=float,
        action="append",
        default=[],
        help="fit a Sersic galaxy that starts at this 0-based pixel; repeat it for more",
    )
    group.add_argument(
        "--background",
        metavar="HOW",
        help="free (default), flat (one fitted level), or held fixed at a number, at a FITS image "
        "or at the background of an earlier result.fits",
    )
    return group


def read_sources(args: argparse.Namespace, before_warning: Callable[[], None]) -> Any:
    """Read ``--sources``, if it was given."""
    if args.sources is None:
        return None
    with command_line_messages(SOURCES.flags, before_warning):
        return magain.read_sources(args.sources, **SOURCES.given(args))


def arguments(args: argparse.Namespace, reference: str) -> dict[str, Any]:
    """Return the call's arguments that the user has set; ``reference`` is that image's file."""
    from astropy.modeling.models import Sersic2D

    given: dict[str, Any] = {}
    if args.sersic:
        # An amplitude and an ellipticity of 0 are started from the data.
        given["components"] = [
            Sersic2D(amplitude=0, r_eff=5, n=2, x_0=x, y_0=y, ellip=0) for x, y in args.sersic
        ]
    if args.background is not None:
        given["background"] = _background(args, reference)
    return given


def _background(args: argparse.Namespace, reference: str) -> Any:
    text = args.background
    if text in ("free", "flat"):
        return text
    if not Path(text).is_file():
        try:
            return values.quantity(text, "--background")
        except magain.InputError:
            raise magain.InputError(
                f"--background must be free, flat, a number or an existing file, not '{text}'."
            ) from None
    if _is_result(text):
        return magain.MCSResult.read(text).background
    try:
        is_off = FRAME.given(args).get("pixel_area") is False  # it must stay like the frame
        image = magain.read_frame(text, pixel_area=False if is_off else None)
    except magain.InputError as error:
        raise magain.InputError(
            f"--background needs a FITS file with one image, and no options to read it. {error}"
        ) from error
    # Only a part of the reference may reach the fit, which must then be told where this one lies.
    is_part = args.region is not None or args.target is not None
    if is_part and image.shape == magain.read_frame(reference, **FRAME.given(args)).shape:
        image.meta.update(MCSX0=0, MCSY0=0)
    return image


def _is_result(path: str) -> bool:
    from magain.io.fits.file import open_images
    from magain.io.products.layout import FORMAT_CARD

    with open_images(path) as images:
        return FORMAT_CARD in images[0].hdus[0].header
