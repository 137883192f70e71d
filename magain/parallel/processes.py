"""Processes that take over the tasks of local threads, which wait for each other's Python.

They are fresh interpreters that never import the user's script, so it needs no main guard.
"""

import os
import pickle
import subprocess
import sys
import threading
import time
import weakref
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from magain.machine.cores import one_blas_thread
from magain.machine.memory import available_memory

_LONG_RUN = 10.0  # seconds since the first result: only then is a process worth its start
_ROOM = 1e9  # bytes that must be free to start one


class Processes:
    """Up to ``most`` processes, which start during a long run and end with this object."""

    def __init__(self, most: int) -> None:
        self._unstarted = 0 if getattr(sys, "frozen", False) else most
        self._lock, self._due = threading.Lock(), float("inf")
        self._idle: list[Any] = []
        self._busy: list[Any] = []

    def run(self, call: Callable[[], Any], check: Callable[[], None]) -> Any:
        """Give the call's result. It runs here if no process is free, or if that fails."""
        check()
        with suppress(Exception):
            if process := self._take():
                try:
                    pickle.dump(call, process.stdin, pickle.HIGHEST_PROTOCOL)
                    process.stdin.flush()
                    result = pickle.load(process.stdout)
                except Exception:
                    _end(process)
                    raise
                finally:
                    self._busy.remove(process)
                self._idle.append(process)
                return result
        check()  # the process may have been interrupted
        result = call()
        self._due = min(self._due, time.monotonic() + _LONG_RUN)
        return result

    def interrupt(self) -> None:
        """End those that are at work."""
        with self._lock:
            for process in self._busy.copy():
                process.kill()

    def _take(self) -> Any:
        with self._lock:
            may_start = self._unstarted and time.monotonic() >= self._due
            if not self._idle and may_start and available_memory() > _ROOM:
                self._unstarted -= 1
                self._idle.append(started := _start())
                weakref.finalize(self, _end, started)
            if not self._idle:
                return None
            self._busy.append(process := self._idle.pop())
            return process


def _start() -> Any:
    return subprocess.Popen(
        [sys.executable, "-P", "-c", f"from {__name__} import serve; serve()"],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        env=os.environ | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))},
    )


def _end(process: Any) -> None:
    with suppress(OSError), process:
        process.kill()


def serve() -> None:
    """Answer calls until one fails, or the parent has gone."""
    answers, sys.stdout = sys.stdout.buffer, sys.stderr
    while True:
        call = pickle.load(sys.stdin.buffer)
        with one_blas_thread():  # only now is BLAS loaded
            pickle.dump(call(), answers, pickle.HIGHEST_PROTOCOL)
        answers.flush()
