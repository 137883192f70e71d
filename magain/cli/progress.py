"""Progress with the time left: a bar on a terminal, and a rare plain line in a log."""

import shutil
import time
from collections import deque
from collections.abc import Callable
from typing import Self, TextIO

from magain.cli.messages import say

_CELLS = 24
_LOG_EVERY = 60.0  # seconds
_LEAST_WATCHED = 5.0  # seconds, before the time left is guessed


class ProgressBar:
    """A ``progress`` callback that redraws one line, and erases it when its ``with`` block ends."""

    def __init__(self, stream: TextIO, clock: Callable[[], float] = time.monotonic) -> None:
        self._stream, self._clock = stream, clock
        self._started = clock()
        self._shown = ""
        self._logged = 0.0
        #: Seconds since the start, and the fraction that was then reached.
        self._history: deque[tuple[float, float]] = deque()

    def __call__(self, fraction: float, stage: str) -> None:
        """Show the share of the work that is done, and the present stage."""
        elapsed = self._clock() - self._started
        left = self._time_left(elapsed, fraction)
        times = _as_clock(elapsed) + ("" if left is None else f", about {_as_clock(left)} left:")
        if self._stream.isatty():
            cells = "#" * int(fraction * _CELLS)
            line = f"[{cells:-<{_CELLS}}] {fraction:4.0%} {times} {stage}"
            # A line that wrapped could not be redrawn.
            self._draw(line[: shutil.get_terminal_size().columns - 1])
        elif elapsed >= self._logged + _LOG_EVERY:
            self._logged = elapsed
            say(f"magain: {fraction:.0%} after {times} {stage}", self._stream)

    def clear(self) -> None:
        """Erase the bar, so that a message can take its line."""
        self._draw("")

    def _time_left(self, elapsed: float, fraction: float) -> float | None:
        """Go by the recent pace, since compiling is slow and resuming is quick."""
        history = self._history
        if not history or fraction != history[-1][1]:
            history.append((elapsed, fraction))
        latest = history[-1][0]
        while len(history) > 2 and latest - history[1][0] >= max(latest / 3, _LEAST_WATCHED):
            history.popleft()
        then, before = history[0]
        if elapsed - then < _LEAST_WATCHED or not before < fraction < 1:
            return None
        return (1 - fraction) * (elapsed - then) / (fraction - before)

    def _draw(self, line: str) -> None:
        if line != self._shown:
            self._stream.write(f"\r{line:<{len(self._shown)}}\r")
            self._stream.flush()
            self._shown = line

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.clear()


def _as_clock(seconds: float) -> str:
    minutes, seconds = divmod(round(seconds), 60)
    hours, minutes = divmod(minutes, 60)
    return f"{hours}:{minutes:02}:{seconds:02}" if hours else f"{minutes}:{seconds:02}"
