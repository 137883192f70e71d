"""A progress bar that shows on a terminal and stays out of logs."""

import shutil
import time
from typing import Self, TextIO

_CELLS = 24


class ProgressBar:
    """A ``progress`` callback that redraws one line, and erases it when its ``with`` block ends."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream
        self._started = time.monotonic()
        self._shown = ""

    def __call__(self, fraction: float, stage: str) -> None:
        """Show the share of the work that is done, and the present stage."""
        if not self._stream.isatty():
            return
        minutes, seconds = divmod(int(time.monotonic() - self._started), 60)
        cells = "#" * int(fraction * _CELLS)
        line = f"[{cells:-<{_CELLS}}] {fraction:4.0%} {minutes}:{seconds:02} {stage}"
        # A line that wrapped could not be redrawn.
        self._draw(line[: shutil.get_terminal_size().columns - 1])

    def clear(self) -> None:
        """Erase the bar, so that a message can take its line."""
        self._draw("")

    def _draw(self, line: str) -> None:
        if line != self._shown:
            self._stream.write(f"\r{line:<{len(self._shown)}}\r")
            self._stream.flush()
            self._shown = line

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.clear()
