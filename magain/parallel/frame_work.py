"""Work on many frames whose long fits go to the workers, with the outcome of a plain loop.

A frame's work is a generator. It yields each long fit, and is sent the fit's result. All else, from
reading to warning, happens in the calling thread while no fit runs, since Python's warning filters
are not safe among threads and another process's warnings would be lost.
"""

import warnings
from collections.abc import Callable, Generator, Iterable, Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Any, TypeVar

from magain.exceptions import MagainWarning, warn_user
from magain.machine.memory import available_memory
from magain.parallel.workers import Workers, stop_if_abandoned
from magain.solver.problem import Progress

Result = TypeVar("Result")
#: Each fit can be pickled, gives no warning, and takes the keywords ``threads`` and ``progress``.
Steps = Generator[Callable[..., Any], Any, Result]

_BYTES_PER_PIXEL = 150  # generously, of a frame with its parsed copies while it is surveyed


def run_one(steps: Steps[Result], workers: Workers, progress: Progress | None = None) -> Result:
    """Do one frame's work, with its fits on the executor if there is one, or else here."""
    outcome: Any = None
    while True:
        try:
            fit = _resume(steps, outcome)
        except StopIteration as stop:
            return stop.value
        if workers.executor is not None:
            if progress:
                progress(0.0, "measuring the PSF")
            ((_, outcome),) = workers.run(_fit_alone, [fit])
            continue
        try:
            outcome = fit(threads=workers.count, progress=progress)
        except Exception as error:
            outcome = error


def run_in_order(
    frames: Iterable[Steps[Result]], workers: Workers, pixels: int, progress: Callable[[float], Any]
) -> Iterator[Result]:
    """Yield each frame's result, after its warnings. Only a few frames are begun at a time.

    ``pixels`` is a frame's usual size, and ``progress`` is told how many frames are done.
    """
    room = available_memory() / (_BYTES_PER_PIXEL * pixels)
    at_once = int(max(min(2 * workers.count, room), 1))
    if workers.is_inline or (at_once == 1 and workers.executor is None):
        for done, steps in enumerate(frames):
            progress(done)
            yield run_one(steps, workers, partial(_report_part, progress, done))
        return
    waiting, done = iter(frames), 0
    while batch := _begin(waiting, at_once):
        progress(done)
        while fitting := [each for each in batch if each.fit is not None]:
            outcomes = {}
            for index, outcome in workers.run(_fit_alone, [each.fit for each in fitting]):
                outcomes[index] = outcome
                progress(done)
            for index, each in enumerate(fitting):
                each.advance(outcomes.pop(index))
        for each in batch:
            yield each.finish()
        done += len(batch)


def noting_warnings(steps: Steps[Result]) -> Steps[tuple[Result, list[str]]]:
    """Do a frame's work, and also return the text of the warnings that it gave."""
    begun = _Begun(steps)
    begun.advance(None)
    while begun.fit is not None:
        try:
            outcome = yield begun.fit
        except Exception as error:
            outcome = error
        begun.advance(outcome)
    said = [str(each.message) for each in begun.caught if each.category is MagainWarning]
    return begun.finish(), said


@dataclass
class _Begun:
    """A frame's work between two fits."""

    steps: Steps[Any]
    #: The fit that it waits for, or else its result or error.
    fit: Callable[..., Any] | None = None
    outcome: Any = None
    caught: list[warnings.WarningMessage] = field(default_factory=list)

    def advance(self, outcome: Any) -> None:
        self.fit = None
        with warnings.catch_warnings(
            record=True, action="always", category=MagainWarning
        ) as caught:
            try:
                self.fit = _resume(self.steps, outcome)
            except StopIteration as stop:
                self.outcome = stop.value
            except Exception as error:
                self.outcome = error
        self.caught += caught

    def finish(self) -> Any:
        for each in self.caught:
            if each.category is MagainWarning:
                warn_user(str(each.message))
            else:
                warnings.warn_explicit(each.message, each.category, each.filename, each.lineno)
        if isinstance(self.outcome, Exception):
            raise self.outcome
        return self.outcome


def _begin(waiting: Iterator[Steps[Any]], most: int) -> list[_Begun]:
    """Take frames up to their first fits. A frame that needs none does not wait for others."""
    batch: list[_Begun] = []
    for steps in waiting:
        batch.append(_Begun(steps))
        batch[-1].advance(None)
        if len(batch) == most or batch[0].fit is None:
            break
    return batch


def _resume(steps: Steps[Any], outcome: Any) -> Callable[..., Any]:
    return steps.throw(outcome) if isinstance(outcome, Exception) else steps.send(outcome)


def _fit_alone(fit: Any) -> Any:
    return fit(threads=1, progress=stop_if_abandoned)


def _report_part(progress: Callable[[float], Any], done: int, fraction: float, _: str) -> None:
    progress(done + fraction)
