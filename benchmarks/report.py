"""Write figures, and the machine that gave them, as reStructuredText."""

import math
import os
import platform
import re
from collections.abc import Sequence
from importlib import metadata
from pathlib import Path

import psutil


def number(value: float | None) -> str:
    """Keep three significant digits, with no exponent."""
    if value is None or not math.isfinite(value):
        return "n/a"
    return f"{value:.0f}" if abs(value) >= 100 else f"{value:.3g}"


def table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    """Lay out a simple table. A row may end early."""
    lines = [[*row, *[""] * (len(header) - len(row))] for row in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    rule = "  ".join("=" * width for width in widths)
    head, *body = ("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)
    return "\n".join([rule, head, rule, *body, rule, ""])


def processor() -> str:
    info = Path("/proc/cpuinfo")
    named = info.exists() and re.search(r"model name\s*: (.+)", info.read_text())
    return named[1] if named else platform.processor() or platform.machine()


def version(package: str) -> str:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return "not installed"


def machine(*more_packages: str) -> str:
    """List the hardware, how busy it is now, and the versions."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    memory = psutil.virtual_memory().total / 2**30
    packages = ("magain", "numpy", "scipy", "numba", "astropy", "galsim", *more_packages)
    versions = ", ".join(f"{name} {version(name)}" for name in packages)
    return (
        f":Hardware: {processor()}, {cores} cores, {memory:.0f} GB, {platform.system()}\n"
        f":Load at the start: {os.getloadavg()[0]:.1f}\n"
        f":Versions: Python {platform.python_version()}, {versions}\n"
    )
