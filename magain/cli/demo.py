"""``magain demo``: deconvolve a simulated field and compare the result with the truth."""

import argparse
from typing import TYPE_CHECKING

from magain.cli.messages import say
from magain.cli.output import add_output_arguments, prepare_output, write_products
from magain.cli.pictures import OVERVIEW, write_pictures

if TYPE_CHECKING:
    from astropy.table import Table

_PRODUCTS = ("catalog.ecsv", "result.fits")


def add_parser(subparsers: argparse._SubParsersAction) -> argparse.ArgumentParser:
    """Declare the subcommand and its options."""
    parser = subparsers.add_parser(
        "demo",
        help="deconvolve a simulated field and compare it with the truth",
        description="Simulate close pairs of stars on a galaxy, deconvolve them with no starting "
        f"positions, print the catalogue beside the truth, and write {', '.join(_PRODUCTS)} "
        f"and {OVERVIEW}.",
        epilog="example: magain demo -o out",
    )
    add_output_arguments(parser)
    return parser


def run(args: argparse.Namespace) -> None:
    """Simulate, deconvolve, write and report."""
    paths = prepare_output(args.output, _PRODUCTS, overwrite=args.overwrite)
    pictures = prepare_output(args.output, [OVERVIEW], overwrite=args.overwrite)

    from magain import MCSDeconvolver
    from magain.datasets import make_blended_field

    field = make_blended_field()
    ny, nx = field.frame.shape
    say(f"Simulated {len(field.truth)} stars, in close pairs on a galaxy, in {nx} x {ny} pixels.")
    say("Deconvolving with no starting positions (a first run also compiles)...")
    result = MCSDeconvolver(field.psf)(field.frame)
    write_products(result, paths, overwrite=args.overwrite)

    comparison = field.compare(result.catalog)
    say(f"\n{_format_table(comparison)}\n")
    n_missed = len(comparison) - len(result.catalog)
    n_false = len(comparison) - len(field.truth)
    say(
        f"Found {len(field.truth) - n_missed} of {len(field.truth)} stars, and {n_false} false. "
        f"Reduced chi-squared: {result.reduced_chi2:.2f}."
    )
    if not result.converged:
        say("The fit did not converge.")
    paths += write_pictures(result, pictures, overwrite=args.overwrite)
    say(f"Wrote {', '.join(map(str, paths[:-1]))} and {paths[-1]}.")


def _format_table(comparison: "Table") -> str:
    """Every row and column, whatever the terminal's size, to a precision that suits the errors."""
    table = comparison.copy()
    for name in table.colnames:
        if name != "id":
            table[name].format = ".0f" if name.startswith("flux") else ".2f"
    return "\n".join(table.pformat(max_lines=-1, max_width=-1))
