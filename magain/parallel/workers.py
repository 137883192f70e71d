"""Where independent fits run: on local threads, on an executor, or on a Dask cluster."""

import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import (
    FIRST_COMPLETED,
    BrokenExecutor,
    CancelledError,
    Executor,
    Future,
    wait,
)
from concurrent.futures import ThreadPoolExecutor as ThreadPool
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import islice
from typing import Any, TypeVar

from magain.exceptions import InputError, MagainError
from magain.inputs.arrays import is_whole
from magain.machine.cores import available_cores, one_blas_thread
from magain.parallel.processes import Processes

Task = TypeVar("Task")
Result = TypeVar("Result")

_PATIENCE = 2.0  # seconds between looks at whether a cluster is still there
_this_thread = threading.local()


@dataclass(frozen=True)
class Workers:
    """A number of local cores, or the user's executor, which is never shut down."""

    #: How many tasks can run at once.
    count: int = 1
    executor: Executor | None = None
    #: The Dask client behind the executor, whose cluster may grow during a run.
    client: Any = None

    @property
    def is_inline(self) -> bool:
        """Whether tasks run one by one in the calling thread."""
        return self.executor is None and self.count == 1

    def run(
        self, function: Callable[[Task], Result], tasks: Iterable[Task]
    ) -> Iterator[tuple[int, Result | Exception]]:
        """Yield each task's index with its result, or with what it raised, as they finish.

        Tasks are taken only as there is room for them, and those still waiting are cancelled when
        the consumer stops. A task should not warn, since another process would not pass that on.
        """
        if self.is_inline:
            for index, task in enumerate(tasks):
                yield index, _outcome(partial(function, task))
            return
        waiting = enumerate(tasks)
        pending: dict[Future[Result], int] = {}
        with ExitStack() as stack:
            stack.enter_context(one_blas_thread())
            executor = self.executor or _local_threads(self.count, self._processes, stack)
            stack.callback(lambda: [future.cancel() for future in pending])
            while True:
                try:
                    for index, task in islice(waiting, max(self._room() - len(pending), 0)):
                        # Bound to the function, a task is not searched by Dask for its own objects.
                        call = partial(function, task)
                        if self.executor is None:
                            call = partial(self._processes.run, call, stop_if_abandoned)
                        pending[_submit(executor, call)] = index
                except Exception:
                    if self._cluster_is_there():
                        raise
                    yield from _finished_or_lost(pending)
                if not pending:
                    return
                done = wait(pending, self.client and _PATIENCE, FIRST_COMPLETED).done
                for future in sorted(done, key=pending.__getitem__):
                    outcome = _outcome(future.result)
                    if isinstance(outcome, Exception) and not self._cluster_is_there():
                        yield from _finished_or_lost(pending)
                    yield pending.pop(future), outcome

    @cached_property
    def _processes(self) -> Processes:
        return Processes(self.count - 1)  # one thread has this interpreter to itself

    def _cluster_is_there(self) -> bool:
        """Tell a task's failure from that of its cluster, which would fail every other too."""
        if self.client is None:
            return True
        with suppress(Exception):
            return self.client.status == "running" and self.client.nthreads() is not None
        return False

    def _room(self) -> int:
        """Count the tasks to keep in flight: enough that no worker waits for its next."""
        return 2 * (self.count if self.client is None else _cluster_threads(self.client))


SERIAL = Workers()


def parse_workers(workers: Any) -> Workers:
    """Accept `None` for all cores, a number of cores, an executor, or a Dask client."""
    if workers is None:
        return Workers(available_cores())
    if isinstance(workers, Workers):
        return workers
    if is_whole(workers) and workers > 0:
        return Workers(int(workers))
    if isinstance(workers, Executor):
        # Executors have no public way to tell their size.
        return Workers(getattr(workers, "_max_workers", 0) or available_cores(), workers)
    if hasattr(workers, "get_executor") and hasattr(workers, "nthreads"):
        if workers.status != "running" or workers.asynchronous:
            raise InputError(
                "The Dask client is closed or asynchronous. Pass a connected, blocking one as "
                "`workers`."
            )
        return Workers(_cluster_threads(workers), workers.get_executor(pure=False), workers)
    raise InputError(
        "workers must be a whole number from 1 up, a concurrent.futures executor or a Dask "
        f"client, not {workers!r}."
    )


def stop_if_abandoned(*_: object) -> None:
    """End a task on a local thread if its run was stopped. It serves as a fit's ``progress``."""
    abandoned = getattr(_this_thread, "abandoned", None)
    if abandoned is not None and abandoned.is_set():
        raise CancelledError


def _local_threads(count: int, processes: Processes, stack: ExitStack) -> Executor:
    """Start threads that end with ``stack``, as do their tasks in the processes."""
    abandoned = threading.Event()
    tell = partial(setattr, _this_thread, "abandoned", abandoned)
    pool = stack.enter_context(ThreadPool(count, "magain", tell))
    stack.callback(processes.interrupt)
    stack.callback(abandoned.set)
    return pool


def _finished_or_lost(pending: dict[Future[Result], int]) -> Iterator[tuple[int, Result]]:
    """Hand over the results that arrived before the cluster went away, and then end the run."""
    for future, index in pending.items():
        if future.done() and not future.cancelled() and future.exception() is None:
            yield index, future.result()
    raise MagainError(
        "The Dask cluster has gone away. Finished tiles are kept in the checkpoint, if there is "
        "one: start a cluster and repeat the run to resume."
    ) from None


def _cluster_threads(client: Any) -> int:
    return max(sum(client.nthreads().values()), 1)


def _submit(executor: Executor, call: Callable[[], Result]) -> Future[Result]:
    try:
        return executor.submit(call)
    except BrokenExecutor as error:  # one of its processes died; what is finished still counts
        failed: Future[Result] = Future()
        failed.set_exception(error)
        return failed
    except RuntimeError as error:
        raise InputError(
            f"The executor takes no more work ({error}). Pass one that is running as `workers`."
        ) from error


def _outcome(call: Callable[[], Result]) -> Result | Exception:
    try:
        return call()
    except Exception as error:
        return error
