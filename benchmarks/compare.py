"""Compare magain with STARRED, photutils and crowdsource, and print the figures as RST tables."""

import argparse
import json
import os
import sys
import tempfile
from importlib.util import find_spec
from pathlib import Path

# Nothing heavy is imported here: on Linux a child's peak memory starts from its parent's.
from processes import HERE, NoResultError, add_scene_options, drawn_scene, run_python
from report import machine, number, table

#: What each peer must import before it can fit.
PEERS = {
    "starred": "starred.deconvolution.deconvolution",
    "photutils": "photutils.psf",
    "crowdsource": "crowdsource.crowdsource_base",
}
# STARRED needs positions, crowdsource takes none, and only STARRED fits frames together.
SMALL_FRAME = {"given": ("starred", "photutils"), "blind": ("photutils", "crowdsource")}
STAR_FIELD = {"blind": ("photutils", "crowdsource")}
UNTIDY = ("untidy_sharp", "untidy", "untidy_soft")
#: These are fitted in tiles, so magain also runs with one worker, and with two unless that is all.
TILED = ("wide", "ccd1024", "ccd")
#: For each scene, the peers that are run with rough positions given, and with none.
CASES = {
    "cloverleaf": SMALL_FRAME,
    "nebula": SMALL_FRAME,
    "pairs": SMALL_FRAME,
    "cluster": SMALL_FRAME,
    "crowded": STAR_FIELD,
    "undersampled": STAR_FIELD,
    "wide256": STAR_FIELD,
    "wide": {"blind": ("crowdsource",)},
    "wide3200": {"blind": ("crowdsource",)},
    **{name: {"blind": ("crowdsource",)} for name in (*UNTIDY, "ccd1024", "ccd")},
    "monitoring": {"given": ("starred",)},
    "monitoring500": {"given": ("starred",)},
}
USUAL_SCENES = ("cloverleaf", "nebula", "crowded", "wide256", "wide", "monitoring", *UNTIDY, "ccd")
QUICK_SCENES, QUICK_PEERS = ("cloverleaf", "nebula"), ("photutils", "crowdsource")
ACCURACY = ("found", "spurious", "flux/limit", "xy/limit", "curve/limit", "background/noise")

#: A run's figures, or why there are none.
Outcome = dict[str, float] | str


def is_installed(program: str) -> bool:
    return find_spec(program) is not None


def run_once(
    program: str, scene: Path, positions: str, timeout: float, compiled: Path, *options: str
) -> Outcome:
    if not is_installed(program):
        return "not installed"
    print(f"{scene.name}, {positions}: {program}", file=sys.stderr)
    arguments = [HERE / "run.py", program, scene, *(["--blind"] if positions == "blind" else [])]
    try:
        output, seconds = run_python(
            *arguments, *options, timeout=timeout, NUMBA_CACHE_DIR=str(compiled)
        )
    except NoResultError as reason:
        return str(reason)
    return json.loads(output.splitlines()[-1]) | {"process": seconds}


def run_compiled(scene: Path, positions: str, timeout: float, compiled: Path) -> Outcome:
    """Run magain, and run it again if it had kernels to compile."""

    def kernels() -> dict[Path, int]:
        return {path: path.stat().st_mtime_ns for path in compiled.rglob("*.nbc")}

    before = kernels()
    outcome = run_once("magain", scene, positions, timeout, compiled)
    if isinstance(outcome, str) or kernels() == before:
        return outcome
    return run_once("magain", scene, positions, timeout, compiled)


def cells(outcome: Outcome, reference: Outcome) -> list[str]:
    """Give a run's costs, each beside its ratio to magain's, and then its accuracy."""
    if isinstance(outcome, str):
        return [outcome]
    costs = [
        number(outcome[name])
        if outcome is reference or isinstance(reference, str)
        else f"{number(outcome[name])} ({number(outcome[name] / reference[name])}×)"
        for name in ("seconds", "cpu", "process", "MB")
    ]
    return costs + [number(outcome.get(name)) for name in ACCURACY]


def comparison(args: argparse.Namespace, compiled: Path) -> str:
    rows = []
    for name in args.scenes:
        scene = drawn_scene(name, args.seed, args.folder)
        for positions, peers in CASES[name].items():
            case = (scene, positions, args.timeout, compiled)
            outcomes = {}
            if not rows and not args.quick:
                outcomes["magain, first run"] = run_once("magain", *case)
            outcomes["magain"] = run_compiled(*case)
            if name in TILED:
                outcomes["magain, one worker"] = run_once("magain", *case, "--workers=1")
            if name in TILED and os.cpu_count() != 2:
                outcomes["magain, two workers"] = run_once("magain", *case, "--workers=2")
            outcomes |= {peer: run_once(peer, *case) for peer in peers if peer in args.peers}
            rows += [
                [name, positions, program, *cells(outcome, outcomes["magain"])]
                for program, outcome in outcomes.items()
            ]
    costs = "Fit, s", "CPU, s", "Process, s", "MB"
    return table(("Scene", "Positions", "Program", *costs, *ACCURACY), rows)


def start_up(args: argparse.Namespace) -> str:
    commands = [
        ("magain", "python -c pass", ["-c", "pass"]),
        ("magain", "magain --help", ["-m", "magain", "--help"]),
    ]
    imports = [("magain", "import magain"), ("magain", "from magain import MCSDeconvolver")]
    imports += [(peer, f"import {PEERS[peer]}") for peer in args.peers]
    commands += [(program, line, ["-c", line]) for program, line in imports]
    rows = []
    for program, label, arguments in commands:
        cell = "not installed"
        if is_installed(program):
            tries = range(1 if args.quick else 3)
            try:
                cell = number(min(run_python(*arguments, timeout=args.timeout)[1] for _ in tries))
            except NoResultError as reason:
                cell = str(reason)
        rows.append([f"``{label}``", cell])
    return table(("Start-up", "Seconds"), rows)


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--scenes", nargs="+", choices=CASES, metavar="SCENE", help="of %(choices)s"
    )
    parser.add_argument("--peers", nargs="*", choices=PEERS, metavar="PEER", help="of %(choices)s")
    parser.add_argument(
        "--quick", action="store_true", help="two small scenes, without STARRED or the first run"
    )
    parser.add_argument(
        "--timeout", type=float, default=1800, help="seconds for each process (default: 1800)"
    )
    add_scene_options(parser)
    args = parser.parse_args()
    if not 0 < args.timeout < float("inf"):
        parser.error("--timeout must be a positive number of seconds")
    if not is_installed("magain"):
        parser.error(f"magain is not installed; {HERE / 'README.rst'} has the set-up")
    args.scenes = args.scenes or (QUICK_SCENES if args.quick else USUAL_SCENES)
    if args.peers is None:
        args.peers = QUICK_PEERS if args.quick else tuple(PEERS)
    return args


def main() -> None:
    args = parse_arguments()
    print(machine("photutils", "starred-astro", "jax", "crowdsourcephoto"), end="")
    print(f":Seed: {args.seed}\n:Time limit: {args.timeout:g} s for each process\n")
    print("In brackets is the ratio to magain in this run: below 1, the peer wins.\n", flush=True)
    with tempfile.TemporaryDirectory() as empty:
        print(comparison(args, args.folder / "compiled" if args.quick else Path(empty)), flush=True)
    print(start_up(args))


if __name__ == "__main__":
    main()
