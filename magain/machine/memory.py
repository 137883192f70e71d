"""How much more memory this process can have."""

import math
import os
import re
from collections.abc import Iterator
from pathlib import Path, PurePosixPath


def available_memory(root: Path = Path("/")) -> float:
    """Return bytes, swap included; infinite where the system does not tell."""
    return min([_free_memory(root), *_group_limits(root), *_process_room(root)])


def _free_memory(root: Path) -> float:
    kilobytes = dict(re.findall(r"^(\w+):\s+(\d+) kB", _read(root / "proc/meminfo"), re.MULTILINE))
    if "MemAvailable" in kilobytes:
        return 1024 * (int(kilobytes["MemAvailable"]) + int(kilobytes.get("SwapFree", 0)))
    try:  # without Linux's estimate, all that is installed
        installed = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError, OSError):
        return math.inf
    return installed if installed > 0 else math.inf


def _process_room(root: Path) -> Iterator[int]:
    """Yield what is left under the limits that ``ulimit -v`` and ``ulimit -d`` set."""
    limits, status = (_read(root / "proc/self" / name) for name in ("limits", "status"))
    for name, usage in ("address space", "VmSize"), ("data size", "VmData"):
        if limit := re.search(rf"^Max {name} +(\d+)", limits, re.MULTILINE):
            used = re.search(rf"^{usage}:\s+(\d+) kB", status, re.MULTILINE)
            yield max(int(limit[1]) - (1024 * int(used[1]) if used else 0), 0)


def _group_limits(root: Path) -> Iterator[int]:
    """Yield the limits that a container or a batch queue sets, in either version of cgroups."""
    groups = re.findall(r"^\d+:(memory|):/(.*)$", _read(root / "proc/self/cgroup"), re.MULTILINE)
    for controller, group in groups:
        name = "memory.limit_in_bytes" if controller else "memory.max"
        for folder in PurePosixPath(group), *PurePosixPath(group).parents:
            limit = _read(root / "sys/fs/cgroup" / controller / folder / name).strip()
            if limit.isdigit():
                yield int(limit)


def _read(path: Path) -> str:
    try:
        return path.read_text(errors="replace")
    except OSError:
        return ""
