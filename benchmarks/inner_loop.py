"""Time one conjugate-gradient iteration against its FFTs alone, and print an RST table.

The iteration is one product with the background's normal matrix and one with the preconditioner,
both as a real fit last used them. The vector updates between the two are left out.
"""

import argparse
import math
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np

from magain.solver.inference.preconditioner import Preconditioner
from magain.solver.inference.system import BackgroundSystem
from magain.solver.numerics.grid import Grid
from processes import add_scene_options, drawn_scene
from programs import run_magain
from report import machine, number, table
from run import read_scene


def copied(call: partial) -> partial:
    """Give a call arrays of its own, since it may overwrite them."""
    arguments = (each.copy("K") if isinstance(each, np.ndarray) else each for each in call.args)
    return partial(call.func, *arguments, **call.keywords)


@contextmanager
def watching(owner: type, name: str, note: Callable[[partial], object]) -> Iterator[None]:
    """Hand each call of a method to ``note``, in a form that can be repeated."""
    method = getattr(owner, name)

    def watched(*args: object, **keywords: object) -> object:
        note(copied(partial(method, *args, **keywords)))
        return method(*args, **keywords)

    with mock.patch.object(owner, name, watched):
        yield


def last_iteration(fit: Callable, scene: Path) -> list[partial]:
    """Fit a scene, and give the last product and preconditioning on its largest grid."""
    last: dict[Callable, partial] = {}

    def keep(call: partial) -> None:
        if call.args[1].size >= last.get(call.func, call).args[1].size:
            last[call.func] = call

    with watching(BackgroundSystem, "__call__", keep), watching(Preconditioner, "__call__", keep):
        fit(*read_scene(scene, blind=False))
    if len(last) < 2:
        sys.exit(f"{scene.name} was not iterated in this process. Choose a scene of one tile.")
    return list(last.values())


def transforms_of(calls: list[partial]) -> list[partial]:
    transforms: list[partial] = []
    with watching(Grid, "spectrum", transforms.append), watching(Grid, "image", transforms.append):
        for call in calls:
            copied(call)()
    return transforms


def seconds_for(calls: list[partial]) -> float:
    total = 0.0
    for call in map(copied, calls):
        start = time.perf_counter()
        call()
        total += time.perf_counter() - start
    return total


def cells(iteration: list[partial], repeats: int) -> list[str]:
    transforms = transforms_of(iteration)
    grid = transforms[0].args[0]
    count = sum(math.prod(call.args[1].shape[:-2]) for call in transforms)
    # Taking turns lets a change in the machine's load touch both alike.
    times = [(seconds_for(iteration), seconds_for(transforms)) for _ in range(repeats)]
    whole, alone = 1000 * np.median(times, axis=0)
    return ["×".join(map(str, grid.shape)), str(count), *map(number, (whole, alone, whole / alone))]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--scenes", nargs="+", default=["nebula", "wide256"], help="default: nebula wide256"
    )
    parser.add_argument("--repeats", type=int, default=100, help="for the median (default: 100)")
    add_scene_options(parser)
    args = parser.parse_args()
    if args.repeats < 1:
        parser.error("--repeats must be at least 1")
    print(machine())
    scenes = {name: drawn_scene(name, args.seed, args.folder) for name in args.scenes}
    fit = run_magain()
    rows = [
        [name, *cells(last_iteration(fit, scene), args.repeats)] for name, scene in scenes.items()
    ]
    print(table(("Scene", "Grid", "FFTs", "Iteration, ms", "FFTs alone, ms", "Ratio"), rows))


if __name__ == "__main__":
    main()
