"""Run the steps of a benchmark in processes of their own."""

import argparse
import contextlib
import os
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

HERE = Path(__file__).parent


class NoResultError(Exception):
    """A process failed or ran out of time; the message says which."""


def run_python(
    *arguments: object, timeout: float | None = None, **environment: str
) -> tuple[str, float]:
    """Give what a fresh interpreter printed, and the seconds from its start to its end."""
    start = time.perf_counter()
    with subprocess.Popen(
        [sys.executable, *map(str, arguments)],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        env=os.environ | environment,
        start_new_session=True,
    ) as process:
        try:
            output, errors = process.communicate(timeout=timeout)
        except subprocess.TimeoutExpired:
            raise NoResultError("timed out") from None
        finally:
            # Workers left behind would slow whatever is timed next.
            with contextlib.suppress(ProcessLookupError, PermissionError):
                os.killpg(process.pid, signal.SIGKILL)
    if process.returncode:
        last_lines = errors.splitlines()[-5:]
        print(f"exit status {process.returncode}", *last_lines, sep="\n", file=sys.stderr)
        raise NoResultError("failed")
    return output, time.perf_counter() - start


def add_scene_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--seed", type=int, default=1, help="of the scenes (default: 1)")
    parser.add_argument(
        "--folder",
        type=Path,
        default=Path(tempfile.gettempdir()) / f"magain-benchmarks-{os.getuid()}",
        help="where scenes are kept between runs (default: %(default)s)",
    )


def drawn_scene(name: str, seed: int, cache: Path) -> Path:
    """Give a scene's folder, and draw the scene first unless it is there."""
    folder = cache / f"{name}-{seed}"
    if not (folder / "background.fits").exists():  # the last file to be written
        print(f"drawing {name}", file=sys.stderr)
        try:
            run_python(HERE / "scenes.py", name, folder, seed)
        except NoResultError:
            sys.exit(f"Could not draw {name}. {HERE / 'README.rst'} has the scenes and the set-up.")
    return folder
