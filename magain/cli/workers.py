"""The options that say where the work runs."""

import argparse
import logging
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import magain
from magain.cli.messages import report

FLAGS = {"workers": "--workers", "tile_size": "--tile-size"}
_PATIENCE = 10  # seconds, for a scheduler to answer


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the options."""
    group = parser.add_argument_group("large jobs")
    where = group.add_mutually_exclusive_group()
    where.add_argument(
        "--workers", metavar="N", type=int, help="the number of local cores to use (default: all)"
    )
    where.add_argument(
        "--scheduler",
        metavar="ADDRESS",
        help="work on the Dask cluster whose scheduler is at this address, such as tcp://host:8786",
    )
    group.add_argument(
        "--tile-size",
        metavar="PIXELS",
        type=int,
        help="the longest side of a large image's tiles (default: from the PSF's width)",
    )


@contextmanager
def chosen_workers(args: argparse.Namespace) -> Iterator[Any]:
    """Give the deconvolver's ``workers``, and disconnect from a cluster afterwards."""
    if args.scheduler is None:
        if args.workers is not None and args.workers < 1:
            raise magain.InputError(f"--workers must be 1 or more, not {args.workers}.")
        yield args.workers
        return
    with _without_client_log(), _connect(args.scheduler) as client:
        if not client.nthreads():
            report("warning", "The cluster has no workers yet. The run will wait for some.")
        yield client


@contextmanager
def _without_client_log() -> Iterator[None]:
    """Drop the tracebacks that Dask logs when its cluster goes away, which the error tells."""
    log = logging.getLogger("distributed.client")
    was_disabled, log.disabled = log.disabled, True
    try:
        yield
    finally:
        log.disabled = was_disabled


def _connect(address: str) -> Any:
    if not address.strip():
        raise magain.InputError("--scheduler is empty. Give an address such as tcp://host:8786.")
    try:
        from distributed import Client
    except ImportError as error:
        raise magain.InputError(
            "--scheduler needs Dask. Install it with 'pip install distributed', or use --workers."
        ) from error
    try:
        return Client(address, timeout=_PATIENCE, set_as_default=False)
    except (OSError, ValueError) as error:
        raise magain.InputError(
            f"No Dask scheduler answers at '{address}' ({error}). Check that it is running, and "
            "that the address is like tcp://host:8786."
        ) from error
