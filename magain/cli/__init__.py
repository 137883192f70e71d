"""The ``magain`` command.

Each subcommand is a module with ``add_parser(subparsers)`` and ``run(args)``. It imports the
numerical packages inside ``run``, so that ``--help`` answers at once.
"""

import argparse
import signal
import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import NoReturn

import magain
from magain.cli import completeness, deconvolve, demo, psf
from magain.cli.messages import report
from magain.visualization.printable import printable

__all__ = ["main"]

_SUBCOMMANDS = (deconvolve, psf, completeness, demo)


class _Parser(argparse.ArgumentParser):
    """Reports a usage error in one line, like every other error."""

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {printable(message)} (see '{self.prog} --help')\n")


class _Terminated(KeyboardInterrupt):
    """A batch queue's or a container's request to stop, which is cleared up as Ctrl-C is."""


@contextmanager
def _terminating_gently() -> Iterator[None]:
    """Take over SIGTERM, unless the program that calls `main` has its own use for it."""

    def stop(*_: object) -> NoReturn:
        signal.signal(signal.SIGTERM, signal.SIG_IGN)  # another must not cut the clearing up short
        raise _Terminated

    is_free = signal.getsignal(signal.SIGTERM) == signal.SIG_DFL
    if not is_free or threading.current_thread() is not threading.main_thread():
        yield
        return
    signal.signal(signal.SIGTERM, stop)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line.

    Parameters
    ----------
    argv : sequence of str, optional
        The arguments after the program's name. The default is those of this process.

    Returns
    -------
    int
        The exit status.
    """
    args = _build_parser().parse_args(argv)
    try:
        with _terminating_gently():
            args.run(args)
    except (magain.MagainError, OSError) as error:
        report("error", error)
        return 1
    except MemoryError:
        report("error", "Out of memory. Fit a part with --region, or lower --oversampling.")
        return 1
    except _Terminated:
        print("magain: terminated", file=sys.stderr)
        return 128 + signal.SIGTERM
    except KeyboardInterrupt:
        print("magain: interrupted", file=sys.stderr)
        return 128 + signal.SIGINT
    return 0


def _build_parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="magain", description=magain.__doc__)
    parser.add_argument("--version", action="version", version=f"magain {magain.__version__}")
    subparsers = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for subcommand in _SUBCOMMANDS:
        subcommand.add_parser(subparsers).set_defaults(run=subcommand.run)
    return parser
