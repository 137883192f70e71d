"""Run magain or a peer on one scene, and print its figures as one line of JSON."""

import argparse
import contextlib
import json
import os
import resource
import sys
import threading
import time
import warnings
from collections.abc import Callable
from pathlib import Path

import psutil
from astropy.io import fits
from astropy.nddata import CCDData
from astropy.table import Table

from programs import PROGRAMS
from score import score

MAXRSS_BYTES = 1 if sys.platform == "darwin" else 1024


def read_scene(folder: Path, blind: bool, is_peer: bool) -> tuple:
    """Give the frames, PSFs, rough positions and FWHM that every program starts from."""
    frames = [CCDData.read(path) for path in sorted(folder.glob("frame_*.fits"))]
    psfs = [fits.getdata(path).astype(float) for path in sorted(folder.glob("psf_*.fits"))]
    guesses = None if blind else Table.read(folder / "guesses.ecsv")
    about = Table.read(folder / "truth.ecsv").meta
    return frames, psfs if is_peer or about.get("tells_psf", True) else None, guesses, about["fwhm"]


def cpu_seconds() -> float:
    """Count the time of this process, and of its workers that have ended."""
    return sum(os.times()[:4])


def watch_memory(peak: list[int]) -> None:
    """Keep in peak[0] the most that this process and its workers have held together."""
    this = psutil.Process()
    while True:
        with contextlib.suppress(psutil.Error):
            family = [this, *this.children(recursive=True)]
            peak[0] = max(peak[0], sum(each.memory_info().rss for each in family))
        time.sleep(0.25)


def measure(fit: Callable, folder: Path, inputs: tuple) -> dict[str, float]:
    """Time the fit alone: imports and reading the files are left out."""
    peak = [0]
    threading.Thread(target=watch_memory, args=(peak,), daemon=True).start()
    with contextlib.redirect_stdout(sys.stderr):
        start, cpu_start = time.perf_counter(), cpu_seconds()
        answer = fit(*inputs)
        times = {"seconds": time.perf_counter() - start, "cpu": cpu_seconds() - cpu_start}
    own_peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * MAXRSS_BYTES
    return {**times, "MB": max(peak[0], own_peak) // 2**20, **score(folder, *answer)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("program", choices=PROGRAMS)
    parser.add_argument("folder", type=Path, help="as written by scenes.py")
    parser.add_argument("--blind", action="store_true", help="withhold the rough positions")
    parser.add_argument("--workers", type=int, help="for magain (default: all cores)")
    args = parser.parse_args()
    if is_peer := args.program != "magain":
        warnings.simplefilter("ignore")
    fit = PROGRAMS[args.program](*([] if is_peer else [args.workers]))
    print(json.dumps(measure(fit, args.folder, read_scene(args.folder, args.blind, is_peer))))


if __name__ == "__main__":
    main()
