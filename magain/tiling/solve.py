"""A large frame's solution, from independent fits of overlapping tiles."""

from collections.abc import Generator, Sequence
from concurrent.futures import BrokenExecutor
from contextlib import closing
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from magain.calibration.stars import find_stars
from magain.exceptions import MagainError, warn_user
from magain.parallel.workers import SERIAL, Workers
from magain.solver.problem import Array, Frame, Progress, Settings, Solution, Start
from magain.tiling.calibration import Calibration, calibrate, hold
from magain.tiling.checkpoint import Checkpoint
from magain.tiling.layout import Layout
from magain.tiling.mosaic import FineMosaic, FrameMosaic, without_shared
from magain.tiling.ownership import SourceList
from magain.tiling.pieces import Cut, Problem, solve_piece

_CALIBRATING = "calibrating the PSF and the noise"


class Tiled(NamedTuple):
    """A solution whose images are NaN where a tile failed, and what became of the tiles."""

    solution: Solution
    #: For each of `Start.given`, whether the solution has it, and whether its tile failed. Those
    #: with neither lie in a tile that has too few pixels to fit.
    fitted: Array
    failed: Array
    notes: tuple[str, ...]


def solve_tiled(
    frames: Sequence[Frame],
    settings: Settings,
    start: Start,
    tile_size: int,
    workers: Workers = SERIAL,
    folder: Path | None = None,
    progress: Progress | None = None,
    origin: tuple[int, int] = (0, 0),
) -> Tiled:
    """Fit one scene to the frames, tile by tile. Messages count pixels from ``origin``."""
    report = progress or (lambda *_: None)
    report(0.0, _CALIBRATING)
    stars = [find_stars(each.data, each.variance) for each in frames]
    problem, layout = Problem(frames, settings, start), Layout.for_frames(frames, stars, tile_size)
    checkpoint = Checkpoint(folder, (problem, layout))
    if (calibrations := checkpoint.load("calibration")) is None:
        calibrations = calibrate(problem, layout, stars, workers, lambda: report(0.0, _CALIBRATING))
        checkpoint.save("calibration", calibrations)
    problem = hold(problem, calibrations)

    whole = _Whole(layout, problem)
    with closing(_outcomes(problem, layout, workers, checkpoint)) as outcomes:
        report(1 / (len(layout) + 1), f"fitting {len(layout)} tiles")
        for done, (tile, cut, outcome) in enumerate(outcomes, 1):
            whole.add(tile, cut, outcome)
            report((done + 1) / (len(layout) + 1), f"{done} of {len(layout)} tiles done")
    tiled = whole.finish(calibrations, origin)
    report(1.0, "done")
    return tiled


def _fit_tile(piece: Problem) -> Solution:
    solution = solve_piece(piece)
    if not (np.isfinite(solution.background).all() and np.isfinite(solution.positions).all()):
        raise FloatingPointError("the fit gave values that are not finite")
    return without_shared(solution)


def _outcomes(
    problem: Problem, layout: Layout, workers: Workers, checkpoint: Checkpoint
) -> Generator[tuple[int, Cut, Solution | Exception | None], None, None]:
    """Yield each tile's solution, or why it failed, or `None` if it has no data."""
    waiting = []
    for tile in range(len(layout)):
        _, cut = problem.cut(layout.window(tile))
        saved = checkpoint.load(f"tile-{tile:05}")
        if cut.frames and saved is None:
            waiting.append((tile, cut))
        else:
            yield tile, cut, saved
    # Pieces are cut again as they are needed, so that only a few are in memory.
    outcomes: Any = workers.run(_fit_tile, (problem.cut(cut.window)[0] for _, cut in waiting))
    with closing(outcomes):
        for index, outcome in outcomes:
            tile, cut = waiting[index]
            if isinstance(outcome, Solution):
                checkpoint.save(f"tile-{tile:05}", outcome)
            yield tile, cut, outcome


class _Whole:
    """The solution while its tiles arrive."""

    def __init__(self, layout: Layout, problem: Problem) -> None:
        self._layout, self._given = layout, problem.start.given
        self._images = FineMosaic(layout, problem.settings.oversampling)
        self._frames = [FrameMosaic(layout, each) for each in problem.frames]
        self._sources = SourceList(layout, problem)
        self._converged: dict[int, bool] = {}
        self._errors: dict[int, Exception] = {}

    def add(self, tile: int, cut: Cut, outcome: Solution | Exception | None) -> None:
        unfitted = set(range(len(self._frames)))
        if isinstance(outcome, Solution):
            self._images.add(tile, cut, outcome)
            self._sources.add(tile, cut, outcome)
            self._converged[tile] = outcome.converged
            merit = 0.01 + np.count_nonzero(outcome.flux > 10 * outcome.flux_error)
            for index, box, fit in zip(cut.frames, cut.boxes, outcome.frames, strict=True):
                self._frames[index].add(tile, cut.window, box, fit, merit)
            unfitted -= set(cut.frames)
        else:
            if outcome is not None:
                self._errors[tile] = outcome.with_traceback(None) if self._errors else outcome
            self._images.add_unfitted(tile, failed=tile in self._errors)
        for index in unfitted:
            self._frames[index].add_unfitted(tile, failed=tile in self._errors)

    def finish(self, calibrations: Sequence[Calibration], origin: tuple[int, int]) -> Tiled:
        if not self._converged:
            error = next(iter(self._errors.values()), None)
            reason = repr(error) if error else "too few pixels are unmasked"
            raise MagainError(f"No tile could be fitted: {reason}.") from error
        sources, fitted = self._sources.finish()
        images: dict[str, Any] = self._images.finish()
        measured = calibrations[0].measured
        solution = Solution(
            **sources,
            **images,
            frames=tuple(map(FrameMosaic.finish, self._frames, calibrations)),
            normalization_error=measured.normalization_error if measured else 0.0,
            converged=all(self._converged.values()),
        )
        failed = np.isin(self._layout.owner(self._given), list(self._errors))
        return Tiled(solution, fitted, failed, self._notes(origin))

    def _notes(self, origin: tuple[int, int]) -> tuple[str, ...]:
        def place(tile: int) -> str:
            first, stop = (corner + origin for corner in self._layout.core(tile))
            return f"x {first[0]}-{stop[0] - 1}, y {first[1]}-{stop[1] - 1}"

        columns, rows = (len(each) - 1 for each in self._layout.edges)
        notes = [f"The frame was fitted in {columns} x {rows} tiles, with one PSF and noise model."]
        if places := "; ".join(place(n) for n in sorted(self._converged) if not self._converged[n]):
            notes.append(f"The fit did not converge in the tiles at {places}.")
        by_cause: dict[str, list[int]] = {}
        for tile, error in sorted(self._errors.items()):
            by_cause.setdefault(f"{type(error).__name__}: {error}", []).append(tile)
        for cause, tiles in by_cause.items():
            is_memory = isinstance(self._errors[tiles[0]], MemoryError | BrokenExecutor)
            notes.append(
                f"The {'tiles' if tiles[1:] else 'tile'} at {'; '.join(map(place, tiles))} failed "
                f"({cause}). That area is masked, and sources in or near it are flagged "
                "TILE_FAILED." + " Fewer workers or smaller tiles need less memory." * is_memory
            )
            warn_user(notes[-1])
        return tuple(notes)
