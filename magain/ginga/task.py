"""Work that runs off the GUI thread, and reports back on it."""

import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import magain

Progress = Callable[[float, str], None]

# The warning filters belong to the process, so the tasks of different channels take turns.
_TURN = threading.Lock()


class _CancelledError(Exception):
    """Raised from the progress callback, to unwind the work."""


class Task:
    """One piece of work. All callbacks run on the GUI thread, and ``on_end`` always comes last."""

    def __init__(
        self,
        shell: Any,
        *,
        on_progress: Progress,
        on_message: Callable[[str], None],
        on_end: Callable[[str], None],
    ) -> None:
        self._shell = shell
        self._on_progress, self._on_message, self._on_end = on_progress, on_message, on_end
        self._cancelled = threading.Event()

    def start(self, work: Callable[[Progress], Any], on_result: Callable[[Any], None]) -> None:
        """Call ``work(progress)`` on another thread, and hand on what it returns."""
        self._shell.nongui_do(self._run, work, on_result)

    def cancel(self) -> None:
        """Stop the work when it next reports its progress."""
        self._cancelled.set()

    def _run(self, work: Callable[[Progress], Any], on_result: Callable[[Any], None]) -> None:
        try:
            with self._own_turn(), self._warnings_as_messages():
                result = work(self._report)
        except Exception as error:
            self._shell.gui_do(self._stop, error)
        else:
            self._shell.gui_do(self._deliver, on_result, result)

    def _deliver(self, on_result: Callable[[Any], None], result: Any) -> None:
        try:
            on_result(result)
        except Exception as error:
            self._stop(error)
        else:
            self._on_end("Done")

    def _stop(self, error: Exception) -> None:
        if isinstance(error, _CancelledError):
            self._on_end("Cancelled")
            return
        if isinstance(error, magain.MagainError | OSError):
            self._on_message(f"Error: {error}")
        else:
            self._shell.logger.error("The Magain plugin failed", exc_info=error)
            self._on_message(f"Error: {error!r}. Ginga's log has the traceback.")
        self._on_end("Failed")

    def _report(self, fraction: float, stage: str) -> None:
        if self._cancelled.is_set() or self._shell.ev_quit.is_set():
            raise _CancelledError
        self._shell.gui_do(self._on_progress, fraction, stage)

    @contextmanager
    def _own_turn(self) -> Iterator[None]:
        while not _TURN.acquire(timeout=0.2):
            self._report(0, "waiting for another fit")
        try:
            yield
        finally:
            _TURN.release()

    @contextmanager
    def _warnings_as_messages(self) -> Iterator[None]:
        seen, thread = set(), threading.current_thread()
        ours, show_elsewhere = magain.MagainWarning, warnings.showwarning

        def show(message: Any, category: type[Warning], *args: Any, **kwargs: Any) -> None:
            if not issubclass(category, ours) and threading.current_thread() is not thread:
                show_elsewhere(message, category, *args, **kwargs)
            elif str(message) not in seen:
                seen.add(str(message))
                self._shell.gui_do(self._on_message, f"Warning: {message}")

        with warnings.catch_warnings(action="always", category=ours):
            warnings.showwarning = show
            yield
